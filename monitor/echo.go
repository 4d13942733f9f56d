package monitor

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/veto"
)

// radio is what is known of an interface.
type radio struct {
	method feedback.Method
	lfn    *veto.Timeout // its own, if it has one
	hello  time.Duration // the interval, under ByHellos
	// distrusted is set when an audit finds that the driver missed a dead
	// neighbour, and lasts until it reports a failed frame again.
	distrusted bool
	lastFailed time.Time // of any probe or poll
	crowding
}

// EchoBudget is how many echoes and polls a node sends in a second, on links that are up.
const EchoBudget = 50

// TrustChange says that an audited driver has lost, or regained, our trust.
type TrustChange struct {
	Interface int
	Trusted   bool
}

// echoes is a link's share of the state.
type echoes struct {
	activeUntil time.Time
	next, poll  time.Time
	proved      time.Time // when the neighbour last answered
	unanswered  time.Time // when the first echo without an answer was sent
	answers     bool
	roundTrip   time.Duration // the slowest of late
	polled      time.Time     // when the poll that awaits its status was sent
	awaited     awaitedPolls
	doubtedAck  time.Time     // the last
	firstAck    time.Time     // of two that are needed
	slowest     time.Duration // of the polls, lately
	slowAt      time.Time
	lastPoll    time.Time
	logged      time.Time // when the log last showed its traffic
	onDemand    bool      // so it is probed only when Follow says
	lastEcho    time.Time
	heard       time.Time     // when any frame last came from the neighbour
	doubted     time.Time     // its first failure since the neighbour was last proved
	fewRetries  time.Time     // when the radio last said that it had
	least       time.Duration // the pause between its echoes, on a wire
	isHurried   bool          // its audit is, since its ulfrad has stopped answering
	budget      rate.Bucket   // on a crowded radio
	cost        rate.Median   // the usual time that a poll or an echo takes
}

func (e *echoes) took(d time.Duration) { e.cost.Add(d, echoInterval/costShare/4) }

// reported takes the status of a frame, which may be a poll's.
func (l *link) reported(now time.Time, acked bool) {
	if e := &l.echo; !e.polled.IsZero() {
		if acked {
			l.radio.sample(now, now.Sub(e.polled))
		}
		e.took(now.Sub(e.polled))
		e.noteSlow(now, now.Sub(e.polled))
		e.polled = time.Time{}
	}
}

func (m *Monitor) radio(iface int) *radio {
	if m.radios[iface] == nil {
		m.radios[iface] = &radio{hello: feedback.DefaultHelloInterval}
	}
	return m.radios[iface]
}

func (r *radio) echoing() bool {
	return r.distrusted || r.method == feedback.Echoed || r.method == feedback.EchoedOnly || r.isWire()
}

func (r *radio) isWire() bool { return r.method == feedback.EchoedWire }

func (r *radio) polling() bool { return r.method == feedback.Polled && !r.distrusted }

func (m *Monitor) setTrust(l *link, trusted bool) {
	if l.radio.distrusted == trusted {
		l.radio.distrusted = !trusted
		m.work.Trust = append(m.work.Trust, TrustChange{l.Interface, trusted})
	}
}

// Active records that the hop has just carried traffic.
func (m *Monitor) Active(now time.Time, hop mesh.Hop) { m.Carried(now, m.LinkOf(hop)) }

// Carried records that a link has.
func (m *Monitor) Carried(now time.Time, key mesh.Link) {
	l := m.byLink[key]
	if l == nil || l.radio.method == feedback.Trusted {
		return
	}
	l.echo.activeUntil, l.echo.onDemand = now.Add(activeFor), now.Sub(l.echo.logged) < 2*activeFor
	switch {
	case l.radio.method == feedback.ByHellos:
		l.wake(now)
	case l.echo.next.IsZero() && l.State == veto.Up:
		l.echo.next = now
		if l.echo.onDemand {
			l.echo.next = now.Add(auditInterval)
		}
	}
}

// Logged is Carried for a link whose traffic the log shows, with the time at which its neighbour was last heard.
// Such a link gets no regular polls or echoes.
func (m *Monitor) Logged(now time.Time, key mesh.Link, heard time.Time) {
	if l := m.byLink[key]; l != nil {
		l.echo.logged, l.echo.heard = now, heard
		l.heardWhileSuspect(heard, m.timeout(l))
		if !l.echo.isDoubted(now) {
			l.echo.proved = deadline.Latest(l.echo.proved, heard)
		}
		m.Carried(now, key)
	}
}

// Follow has a poll or an echo follow the packets that such a link has just been given.
// It then fails at about the time that the first of them does.
func (m *Monitor) Follow(now time.Time, key mesh.Link) {
	l := m.byLink[key]
	if l == nil || l.echo.next.IsZero() {
		return
	}
	e, soon := &l.echo, now.Add(followDelay)
	if e.isDoubted(now) {
		return // its recheck is due
	}
	if l.radio.crowded {
		trial := e.budget
		soon = deadline.Latest(soon, trial.Reserve(now, crowdedLimit))
	}
	switch {
	case l.radio.polling() && e.polled.IsZero():
		e.poll = deadline.Earliest(e.poll, deadline.Latest(soon, e.lastPoll.Add(max(e.interval()/3, echoInterval/2))))
	case l.radio.polling():
		e.poll = deadline.Earliest(e.poll, deadline.Latest(soon, e.lastPoll.Add(max(e.interval(), probeTimeout)))) // the last has had no status
	case l.radio.echoing() && (e.answers || e.lastEcho.IsZero()):
		e.next = deadline.Earliest(e.next, deadline.Latest(soon, e.lastEcho.Add(e.interval())))
	}
}

// restart begins afresh after a verdict.
// Meanwhile the veto's probes did the asking, and a driver that has just reported a failure needs no audit.
func (e *echoes) restart(now time.Time, state veto.State, r *radio) {
	e.next, e.poll, e.unanswered = (time.Time{}), (time.Time{}), (time.Time{})
	e.isHurried = false
	if state == veto.Up && now.Before(e.activeUntil) && r.method != feedback.ByHellos {
		e.next, e.poll = now.Add(auditInterval), now.Add(e.interval())
		if r.echoing() {
			e.next = e.poll
		}
	}
}

// unproven is the time from which packets may be lost, on a link whose probes find its failures.
func (e *echoes) unproven(now time.Time) time.Time {
	return now.Add(-min(now.Sub(e.proved), activeFor) - probeLead)
}

func (m *Monitor) answered(now time.Time, l *link) {
	e := &l.echo
	e.answers, e.isHurried, l.Hung = true, false, false
	if e.unanswered.IsZero() {
		return
	}
	if l.radio.echoing() {
		e.took(now.Sub(e.unanswered))
	}
	if !l.radio.polling() && l.State == veto.Up {
		l.sampleEcho(now)
	}
	e.roundTrip, e.unanswered = max(now.Sub(e.unanswered), e.roundTrip*7/8), time.Time{}
	if l.radio.isWire() {
		e.least = l.wirePause()
		e.next = deadline.Earliest(e.next, now.Add(e.interval()))
	}
	if !l.radio.echoing() || e.onDemand {
		e.next = now.Add(max(auditInterval, 2*m.echoSpacing()))
	}
	if !l.radio.echoing() && l.radio.crowded {
		e.next = now.Add(crowdedAudit)
	}
}

// Confirmed records that the neighbour's daemon has answered a message, which proves the link as an echo does.
func (m *Monitor) Confirmed(now time.Time, key mesh.Link) {
	l := m.byLink[key]
	if l == nil {
		return
	}
	l.echo.isHurried, l.Hung = false, false
	if e := &l.echo; l.radio.echoing() && e.answers && !e.next.IsZero() {
		e.next, e.unanswered = now.Add(e.interval()), time.Time{}
		if e.onDemand {
			e.next = now.Add(auditInterval)
		}
	} else if !l.radio.echoing() {
		e.unanswered = time.Time{} // an audit's answer may be stuck in the neighbour's ordinary queue
	}
	m.alive(now, l)
}

// Unanswering says that a neighbour's ulfrad has stopped answering over a link whose frames seem to be acknowledged.
// An audit then shows at once whether its whole host has hung.
func (m *Monitor) Unanswering(now time.Time, key mesh.Link) {
	l := m.byLink[key]
	if l == nil || l.State != veto.Up || l.radio.echoing() || l.radio.crowded || !l.echo.answers || l.echo.next.IsZero() {
		return
	}
	l.echo.isHurried, l.echo.next, l.echo.unanswered = true, now, time.Time{}
}

// echoSpacing is the least pause between one link's echoes that keeps all within the budget.
func (m *Monitor) echoSpacing() (spacing time.Duration) {
	for _, l := range m.links {
		if !l.echo.next.IsZero() {
			spacing += time.Second / EchoBudget
		}
	}
	return spacing
}

func (m *Monitor) runEchoes(now time.Time, l *link) {
	e := &l.echo
	if !l.radio.polling() || e.next.IsZero() {
		e.poll = time.Time{}
	} else if deadline.Due(e.poll, now) || (e.poll.IsZero() && !e.onDemand) {
		e.polled, e.lastPoll, e.poll = now, now, now.Add(max(e.interval(), 2*m.echoSpacing())) // half the budget is left for the audit
		l.overdue.due = deadline.Earliest(l.overdue.due, now.Add(e.patience(now)))
		e.budget.Allow(now, crowdedLimit)
		if e.onDemand {
			e.poll = time.Time{}
		} else if l.radio.crowded {
			e.poll = deadline.Latest(e.poll, now.Add(crowdedPause))
		}
		m.work.Probes = append(m.work.Probes, Probe{l.Link, slices.Clone(l.Addresses), false})
	}
	if !deadline.Due(e.next, now) {
		return
	}
	pause := max(auditRetry, 2*m.echoSpacing())
	if l.radio.crowded {
		pause = max(pause, crowdedPause)
	}
	patience := max(auditPatience, 5*pause)
	if l.radio.echoing() {
		// A slow answer is a busy link, and not a dead one.
		if !l.radio.crowded {
			pause = max(e.interval(), m.echoSpacing())
		}
		patience = max(pause, min(3*e.roundTrip, auditPatience))
		if !e.answers && l.radio.method != feedback.EchoedOnly {
			patience = max(patience, auditRetry)
		}
		if !e.answers && l.radio.isWire() { // the first answer is to show the round trip, so no second echo may be on its way
			pause, patience = auditPatience, auditPatience
		}
	} else if e.isHurried = e.isHurried && (e.unanswered.IsZero() || e.heard.Before(e.unanswered)); e.isHurried {
		pause, patience = probeTimeout, hurriedPatience+3*e.roundTrip
	}
	switch {
	case now.After(e.activeUntil):
		e.next, e.poll, e.unanswered = time.Time{}, time.Time{}, time.Time{}
	case e.unanswered.IsZero() || now.Sub(e.unanswered) < patience:
		e.next, e.lastEcho = now.Add(pause), now
		if l.radio.echoing() {
			e.budget.Allow(now, crowdedLimit)
		}
		if e.unanswered.IsZero() {
			e.unanswered = now
		}
		m.work.Probes = append(m.work.Probes, Probe{l.Link, slices.Clone(l.Addresses), true})
	case !e.answers && l.radio.method != feedback.EchoedOnly:
		e.next, e.unanswered = now.Add(auditMute), time.Time{}
		if l.radio.echoing() {
			// It may ignore echoes, or be dead, and nothing else would show which.
			e.next = now.Add(auditInterval)
			for _, address := range l.Addresses[:min(len(l.Addresses), 1)] {
				m.work.Unverified = append(m.work.Unverified, mesh.Hop{Interface: l.Interface, Address: address})
			}
		}
	default:
		if !l.radio.echoing() {
			l.Hung = true
			m.setTrust(l, false)
		}
		m.failed(now, l, e.unproven(now))
	}
}
