package spot

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
)

// This file answers the neighbours' checks.

// Duty says whether a node should forward a flow.
type Duty uint8

// The duties.
const (
	Undecided Duty = iota // the kernel has yet to name its route
	Excused               // it ends here, leaves the mesh, is held, or has no way
	Bound
)

// answerLimit is for all neighbours together.
var answerLimit = rate.PerSecond(100)

// maxWaiting is how many checks may wait for a route.
const maxWaiting = 32

func (c *Checker) takeCheck(now time.Time, from mesh.Link, m Message) {
	if !c.answers.Allow(now, answerLimit) {
		return
	}
	s := Sighting{From: from, Came: now, Check: m}
	for i, flow := range m.Flows {
		s.EndsHere[i] = slices.Contains(c.config.OwnAddresses(), flow.Destination)
	}
	c.work.Sightings = append(c.work.Sightings, s)
}

// Sighted takes what the logs have shown of a check.
func (c *Checker) Sighted(s Sighting) {
	if len(c.waiting) < maxWaiting {
		c.waiting = append(c.waiting, s)
	}
}

// answer reports false while the check is to wait for a route.
func (c *Checker) answer(now time.Time, s Sighting) bool {
	m := Message{Kind: Answer, ID: s.Check.ID, Size: s.Largest, Fates: make([]Fate, len(s.Check.Flows))}
	for i, flow := range s.Check.Flows {
		switch {
		case s.SentOn[i]:
			m.Fates[i] = Forwarded
		case s.Heard[i] > 0:
			duty := c.config.DutyTo(now, s.From, flow)
			if duty == Undecided && now.Sub(s.Came) < routeWait {
				return false
			} else if duty == Bound {
				m.Fates[i] = Stopped
			}
		}
	}
	if slices.Contains(m.Fates, Forwarded) {
		c.refusesUntil = time.Time{}
	} else if hasStoppedCanary(s.Check.Flows, m.Fates) {
		c.refusesUntil = now.Add(refuseFor)
	}
	c.work.Sends = append(c.work.Sends, Outgoing{To: s.From, Message: m})
	return true
}

func hasStoppedCanary(flows []mesh.Flow, fates []Fate) bool {
	for i, flow := range flows {
		if isCanary(flow) && fates[i] == Stopped {
			return true
		}
	}
	return false
}

// Refuses reports whether this node has lately been found to forward nothing.
func (c *Checker) Refuses() bool { return !c.refusesUntil.IsZero() }
