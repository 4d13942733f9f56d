package monitor

import (
	"encoding/json"
	"errors"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/veto"
)

// Snapshot is a monitor as it was just after a Step. It is for ulfrad's reports, in which it is JSON.
// There each value has a name, so a later release can read it: one that is missing is zero.
type Snapshot struct {
	at time.Time
	m  *Monitor
}

// Snapshot returns one that later calls do not change.
func (m *Monitor) Snapshot(now time.Time) Snapshot { return Snapshot{now, m.clone()} }

// Restore returns a monitor that goes on from the snapshot, and the time at which that was taken.
func (s Snapshot) Restore(isNextHop func(mesh.Hop) bool) (*Monitor, time.Time) {
	m := New(0, nil)
	if s.m != nil {
		m = s.m.clone()
	}
	m.isNextHop, m.byLink, m.byHop = isNextHop, map[mesh.Link]*link{}, map[mesh.Hop]*link{}
	for _, l := range m.links {
		m.byLink[l.Link] = l
		for _, address := range l.Addresses {
			m.byHop[mesh.Hop{Interface: l.Interface, Address: address}] = l
		}
	}
	return m, s.at
}

// Time returns when it was taken.
func (s Snapshot) Time() time.Time { return s.at }

// Links counts those that it has.
func (s Snapshot) Links() int { return len(s.m.links) }

// clone leaves out the indexes.
func (m *Monitor) clone() *Monitor {
	c := &Monitor{
		lfn: m.lfn, headStart: m.headStart, sparesIdle: m.sparesIdle, probeBudget: m.probeBudget,
		radios: map[int]*radio{}, watches: slices.Clone(m.watches),
	}
	for iface, r := range m.radios {
		*c.radio(iface) = *r
	}
	for _, l := range m.links {
		same := *l
		same.radio, same.Addresses = c.radio(l.Interface), slices.Clone(l.Addresses)
		c.links = append(c.links, &same)
	}
	return c
}

// values are numbers by their names. A time is in nanoseconds after the snapshot's.
type values map[string]int64

// fields points to the numbers of one thing.
type fields struct {
	times     map[string]*time.Time
	durations map[string]*time.Duration
	flags     map[string]*bool
}

func (f fields) save(at time.Time, v values) values {
	for name, t := range f.times {
		if !t.IsZero() {
			v[name] = int64(t.Sub(at))
		}
	}
	for name, d := range f.durations {
		if *d != 0 {
			v[name] = int64(*d)
		}
	}
	for name, set := range f.flags {
		if *set {
			v[name] = 1
		}
	}
	return v
}

func (f fields) load(at time.Time, v values) {
	for name, t := range f.times {
		if after, set := v[name]; set {
			*t = at.Add(time.Duration(after))
		}
	}
	for name, d := range f.durations {
		*d = time.Duration(v[name])
	}
	for name, set := range f.flags {
		*set = v[name] != 0
	}
}

func (m *Monitor) fields() fields {
	return fields{
		map[string]*time.Time{"probe_budget": m.probeBudget.FullAt()},
		map[string]*time.Duration{"lfn": (*time.Duration)(&m.lfn), "head_start": &m.headStart}, map[string]*bool{"spares_idle": &m.sparesIdle},
	}
}

func (r *radio) fields() fields {
	return fields{
		map[string]*time.Time{
			"last_failed": &r.lastFailed, "sampled": &r.sampled, "few_retries": &r.fewRetries,
			"last_troubled": &r.lastTroubled, "nearby_trouble": &r.nearbyTrouble, "excused": &r.excusedAt,
		},
		map[string]*time.Duration{"hello": &r.hello, "quickest": &r.quickest, "excuse": &r.excuse},
		map[string]*bool{"distrusted": &r.distrusted, "crowded": &r.crowded},
	}
}

func (w *watch) fields() fields {
	return fields{times: map[string]*time.Time{"next": &w.next, "until": &w.until}, flags: map[string]*bool{"idle": &w.idle}}
}

func (l *link) fields(verdictDue *time.Time) fields {
	e, q := &l.echo, &l.quality
	f := fields{
		map[string]*time.Time{
			"since": &l.Since, "verdict_due": verdictDue, "failed": &l.failedAt, "dead": &l.deadAt, "recovered": &l.recovered, "touched": &l.touched,
			"last_probe": &l.lastProbe, "next_probe": &l.nextProbe, "turn": &l.turn, "last_heard": &l.lastHeard,
			"active_until": &e.activeUntil, "next_echo": &e.next, "next_poll": &e.poll, "proved": &e.proved, "unanswered": &e.unanswered,
			"polled": &e.polled, "slow": &e.slowAt, "last_poll": &e.lastPoll, "logged": &e.logged, "last_echo": &e.lastEcho,
			"first_ack": &e.firstAck, "doubted_ack": &e.doubtedAck, "heard": &e.heard, "doubted": &e.doubted,
			"few_retries": &e.fewRetries, "crowded_budget": e.budget.FullAt(),
			"suspicions": q.suspicions.FullAt(), "poor_until": &q.poorUntil, "last_fade": &q.at, "marginal_until": &q.marginalUntil,
			"overdue_due": &l.overdue.due, "overdue_until": &l.overdue.until, "overdue_budget": l.overdue.budget.FullAt(),
		},
		map[string]*time.Duration{
			"interval": &l.interval, "chance": &l.hearing.chance, "round_trip": &e.roundTrip, "slowest": &e.slowest, "cost": &e.cost.Value,
			"least_pause": &e.least,
		},
		map[string]*bool{
			"marginal": &l.Marginal, "poor": &l.Poor, "overdue": &l.Overdue, "probed": &l.hearing.probed,
			"answers": &e.answers, "on_demand": &e.onDemand, "sends_hello": &l.sendsHello, "spared": &l.spared,
			"hung": &l.Hung, "hurried": &e.isHurried,
		},
	}
	for i := range e.awaited {
		f.times["awaited_"+strconv.Itoa(i)] = &e.awaited[i]
	}
	return f
}

type savedMonitor struct {
	At      time.Time      `json:"at"`
	Values  values         `json:"values"`
	Radios  map[int]values `json:"interfaces"`
	Links   []savedLink    `json:"links"`
	Watches []savedLink    `json:"watches,omitempty"`
}

type savedLink struct {
	Interface int             `json:"interface"`
	MAC       string          `json:"mac,omitempty"`
	Addresses []netip.Addr    `json:"addresses,omitempty"`
	Fades     []time.Duration `json:"fades_ns,omitempty"`
	Values    values          `json:"values"`
}

// MarshalJSON implements json.Marshaler.
func (s Snapshot) MarshalJSON() ([]byte, error) {
	saved := savedMonitor{At: s.at.UTC(), Values: s.m.fields().save(s.at, values{}), Radios: map[int]values{}}
	for iface, r := range s.m.radios {
		saved.Radios[iface] = r.fields().save(s.at, values{"method": int64(r.method), "slow_share": int64(math.Float64bits(r.slowShare))})
		if r.lfn != nil {
			saved.Radios[iface]["lfn"] = int64(*r.lfn)
		}
	}
	for _, l := range s.m.links {
		v := values{"state": int64(l.State), "reprieves": int64(l.hearing.reprieves), "fade_share": int64(math.Float64bits(l.quality.share))}
		saved.Links = append(saved.Links,
			savedLink{l.Interface, l.MAC.String(), l.Addresses, l.history.Fades(), l.fields(new(l.timer.Deadline())).save(s.at, v)})
	}
	for _, w := range s.m.watches {
		saved.Watches = append(saved.Watches,
			savedLink{Interface: w.hop.Interface, Addresses: []netip.Addr{w.hop.Address}, Values: w.fields().save(s.at, values{})})
	}
	return json.Marshal(saved)
}

var errSnapshot = errors.New("the table of links is one that no monitor could have had")

// UnmarshalJSON implements json.Unmarshaler.
func (s *Snapshot) UnmarshalJSON(text []byte) error {
	var saved savedMonitor
	if err := json.Unmarshal(text, &saved); err != nil {
		return err
	}
	if len(saved.Links) > MaxLinks || len(saved.Watches) > MaxLinks || len(saved.Radios) > MaxLinks {
		return errSnapshot
	}
	s.at, s.m = saved.At, New(0, nil)
	s.m.fields().load(s.at, saved.Values)
	for iface, v := range saved.Radios {
		r := s.m.radio(iface)
		r.fields().load(s.at, v)
		r.method, r.slowShare = feedback.Method(v["method"]), math.Float64frombits(uint64(v["slow_share"]))
		if lfn, own := v["lfn"]; own {
			r.lfn = new(veto.Timeout(lfn))
		}
	}
	for _, row := range saved.Watches {
		if len(row.Addresses) != 1 {
			return errSnapshot
		}
		w := watch{hop: mesh.Hop{Interface: row.Interface, Address: row.Addresses[0]}}
		w.fields().load(s.at, row.Values)
		s.m.watches = append(s.m.watches, w)
	}
	for _, row := range saved.Links {
		if err := s.loadLink(row); err != nil {
			return err
		}
	}
	return nil
}

func (s *Snapshot) loadLink(row savedLink) error {
	mac, err := net.ParseMAC(row.MAC)
	state := row.Values["state"]
	if err != nil || len(mac) != len(mesh.MAC{}) || len(row.Addresses) > MaxAddresses || state < 0 || state > int64(veto.Down) {
		return errSnapshot
	}
	l := &link{
		Row:   Row{Link: mesh.Link{Interface: row.Interface, MAC: mesh.MAC(mac)}, Addresses: row.Addresses, State: veto.State(state)},
		radio: s.m.radio(row.Interface),
	}
	var verdictDue time.Time
	l.fields(&verdictDue).load(s.at, row.Values)
	l.hearing.reprieves, l.quality.share = int(row.Values["reprieves"]), math.Float64frombits(uint64(row.Values["fade_share"]))
	for _, lasted := range row.Fades {
		l.history.Add(lasted)
	}
	if l.State == veto.Down {
		l.timer.Lost()
	}
	if l.State != veto.Up && !verdictDue.IsZero() {
		l.timer.Failed(verdictDue.Add(-time.Second), time.Second)
	}
	s.m.links = append(s.m.links, l)
	return nil
}
