package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/trend"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// A link with a fault may still carry some traffic, and may be the only way. So it is not declared down: it is weighed as the
// worst of links, and its flows leave it as they leave one that recedes. This file also names the faults of links that are down.

// faults is the watch's part in that.
type faults struct {
	avoided     map[mesh.Link]bool
	refuses     bool        // this node forwards nothing, so no way is to lead through it
	changed     []mesh.Link // since the links were last weighed
	postMortems []postMortem
	found       map[control.Fault]uint64
}

func newFaults() faults {
	f := faults{avoided: map[mesh.Link]bool{}, found: map[control.Fault]uint64{}}
	for _, fault := range control.Faults {
		f.found[fault] = 0
	}
	return f
}

// postMortem looks for frames from a neighbour whose link is down.
type postMortem struct {
	mesh.Link
	declared  time.Time
	looks     int
	wasHeard  bool // at the last look
	deafLooks int  // at which it was heard, and then did not answer
}

// outlook returns what is made of a link that is up.
func (w *watch) outlook(link mesh.Link) trend.Outlook {
	if w.faults.avoided[link] || w.faults.refuses {
		return trend.Outlook{Cost: mesh.MaxCost, Receding: w.faults.avoided[link]}
	}
	return w.trends.Of(link)
}

func (w *watch) setAvoided(now time.Time, link mesh.Link, avoided bool) {
	if avoided == w.faults.avoided[link] {
		return
	}
	delete(w.faults.avoided, link)
	if avoided {
		w.faults.avoided[link] = true
	}
	w.faults.changed = append(w.faults.changed, link)
	w.trends.isFresh, w.stepAt = true, now
}

func (w *watch) setRefuses(now time.Time, refuses bool) {
	if refuses == w.faults.refuses {
		return
	}
	for _, row := range w.links.Rows() {
		w.faults.changed = append(w.faults.changed, row.Link)
	}
	w.faults.refuses, w.trends.isFresh, w.stepAt = refuses, true, now
}

// setFinding tells the history and the watchers of a change. The zero finding is none.
func (w *watch) setFinding(now time.Time, link mesh.Link, neighbour control.Neighbour, finding control.Finding) {
	switch {
	case finding == w.history.FindingOf(link):
	case finding.Fault != "":
		w.faults.found[finding.Fault]++
		w.history.Found(now, link, neighbour, finding)
		w.report(control.Event{Time: now, Kind: control.Found, Neighbour: neighbour, Finding: finding})
	default:
		record := w.history.Mended(now, link)
		w.report(control.Event{Time: now, Kind: control.Mended, Neighbour: neighbour, Finding: record.Finding, After: record.BackAfter})
	}
}

func (w *watch) takeUplink(now time.Time, u Uplink) {
	var finding control.Finding
	if u.Dead {
		finding.Fault = control.DeadUplink
	}
	w.setFinding(now, mesh.Link{}, control.Neighbour{Interface: u.Name}, finding)
}

// noteNewMAC takes an entry of the kernel's before the monitor does.
func (w *watch) noteNewMAC(now time.Time, entry Neighbour) {
	old, link := w.links.LinkOf(entry.Hop), mesh.Link{Interface: entry.Hop.Interface, MAC: entry.MAC}
	if old != (mesh.Link{}) && old != link && entry.MAC.IsUnicast() && (w.table.IsNextHop(entry.Hop) || w.isDown(old)) {
		neighbour := w.describeHop(entry.Hop)
		neighbour.MAC = entry.MAC.String()
		w.setFinding(now, link, neighbour, control.Finding{Fault: control.NewMAC})
	}
}

// nameFailures takes the monitor's verdicts. Collisions too can fail a link's probes or its echoes for seconds,
// so it names only what a later probe shows again, and calls a link one-way only after two, on a radio that is not crowded.
func (w *watch) nameFailures(now time.Time, events []monitor.Event) {
	for _, e := range events {
		i := slices.IndexFunc(w.faults.postMortems, func(p postMortem) bool { return p.Link == e.Link })
		isLookedAt := e.Verdict == veto.StillDown && i >= 0 && w.faults.postMortems[i].looks > 0
		var finding control.Finding
		switch {
		case e.Verdict == veto.Declared:
			// Some frames of a weak link arrive by chance.
			isSound := !e.Marginal && !e.Poor && !w.trends.Of(e.Link).Receding
			if e.Hung || (e.Was == veto.Suspect && w.isLogged(e.Interface) && isSound) {
				w.faults.postMortems = append(w.faults.postMortems, postMortem{Link: e.Link, declared: now})
			}
		case isLookedAt && e.Hung:
			finding.Fault = control.Hung
		case isLookedAt && w.faults.postMortems[i].wasHeard && !w.links.IsCrowded(e.Interface):
			p := &w.faults.postMortems[i]
			p.wasHeard, p.deafLooks = false, p.deafLooks+1
			if p.deafLooks < 2 {
				continue
			}
			finding.Fault = control.OneWay
		case e.Verdict != veto.Recovered && !e.Forgotten:
			continue
		}
		if e.Verdict != veto.Declared {
			w.faults.postMortems = slices.DeleteFunc(w.faults.postMortems, func(p postMortem) bool { return p.Link == e.Link })
		}
		w.setFinding(now, e.Link, w.describeRow(e.Row), finding)
	}
}

func (p postMortem) due() time.Time {
	if p.looks == len(postMortemLooks) {
		return time.Time{}
	}
	return p.declared.Add(postMortemLooks[p.looks])
}

func (w *watch) nextPostMortem() (at time.Time) {
	for _, p := range w.faults.postMortems {
		at = deadline.Earliest(at, p.due())
	}
	return at
}

func (w *watch) lookForDownLinks(now time.Time) {
	for i, p := range w.faults.postMortems {
		if !deadline.Due(p.due(), now) {
			continue
		}
		w.faults.postMortems[i].looks++
		if row, _ := w.links.Row(p.Link); row.Hung {
			w.links.WantedLink(now, p.Link)
		} else {
			w.readings.Hearings = append(w.readings.Hearings, p.Link)
		}
	}
}

// takeHearing has a down link probed, if its neighbour has been heard since the verdict.
func (w *watch) takeHearing(now time.Time, h Hearing) {
	for i, p := range w.faults.postMortems {
		if p.Link == h.Link && h.At.After(p.declared) && now.Sub(h.At) < heardLately {
			w.faults.postMortems[i].wasHeard = true
			w.links.WantedLink(now, h.Link)
		}
	}
}
