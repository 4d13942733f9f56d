package fib

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A copy of the routing table cannot say what the kernel does with a packet: policy rules, other
// tables, source prefixes and hashes all have their say. So a node asks, for each flow in trouble.

// AnswerLife is how long the kernel's answer is acted on. Rules and nexthop objects change with no word to us.
const AnswerLife = 250 * time.Millisecond

// Limits on what is remembered.
const (
	MaxAnswers = 1024
	// answerMemory is how long an answer that nobody wants is kept.
	answerMemory = 3 * time.Second
	maxChanges   = 256
)

// Selector is what the kernel's rules can tell a flow's packets by, before they are routed.
type Selector struct {
	Destination, Source netip.Addr
	In                  int // the interface that they come in by, or zero for this node's own
	Mark                uint32
	// Ports is set only while the table is split. Neither the filter nor the flows in use have it.
	Ports Ports
}

// Ends returns the two addresses.
func (s Selector) Ends() mesh.Flow { return mesh.Flow{Source: s.Source, Destination: s.Destination} }

// Ports tell apart the flows between two addresses.
type Ports struct {
	Protocol, Class uint8
	Both            [4]byte
}

// PortsOf returns those of a packet, or none unless the table is split.
func (t *Table) PortsOf(h ippacket.Header, packet []byte) (p Ports) {
	if !t.split {
		return p
	}
	if (h.Protocol == ippacket.TCP || h.Protocol == ippacket.UDP) && !h.LaterFragment && h.Length >= h.Offset+4 {
		p.Both = [4]byte(packet[h.Offset:])
	}
	p.Protocol, p.Class = h.Protocol, h.Class&^3
	return p
}

// SetSplit says whether the kernel may route two flows between the same addresses differently: by their ports, class or user.
func (t *Table) SetSplit(split bool) { t.split = split }

// Question asks how the kernel would route a flow now.
type Question struct {
	Selector
	Packet []byte // one of its packets, if there is one: rules and hashes may look at its ports
	User   uint32 // who sent a local one
	IsCopy bool   // it is sent from a raw socket, and so shows no protocol or ports
}

// Answer has the route, with the one next hop that the flow takes. It is the zero Route if the kernel would refuse the flow.
type Answer struct {
	Selector
	Route Route
	// Firewalled is set if a firewall or NAT might treat a forwarded packet differently on another interface.
	Firewalled bool
}

type answer struct {
	Answer
	given, wanted  time.Time // given is zero until the first answer
	stale, pending bool
	sawPacket      bool // the question had one
}

type change struct {
	prefix netip.Prefix
	at     time.Time
}

// Ask makes sure that an answer is on its way, unless the last one is younger than life and no route has changed since.
// It reports whether one is.
func (t *Table) Ask(now time.Time, q Question, life time.Duration) (awaited bool) {
	a := t.answers[q.Selector]
	if a == nil {
		if len(t.answers) >= MaxAnswers {
			return false
		}
		a = &answer{stale: true}
		t.answers[q.Selector] = a
	}
	a.wanted, a.stale = now, a.stale || now.Sub(a.given) >= life || (q.Packet != nil && !a.sawPacket)
	if a.stale && !a.pending {
		a.pending, a.sawPacket, t.questions = true, q.Packet != nil, append(t.questions, q)
	}
	return a.pending
}

// Answer returns the kernel's last, overrides aside.
func (t *Table) Answer(s Selector) Route {
	if a := t.answers[s]; a != nil {
		return a.Route
	}
	return Route{}
}

// Questions returns those since the last call. Each must be answered before the next step.
func (t *Table) Questions(now time.Time) (questions []Question) {
	if len(t.answers) > MaxAnswers/2 || now.Sub(t.swept) >= answerMemory {
		t.swept = now
		memory := answerMemory
		if len(t.answers) > MaxAnswers/2 {
			memory = AnswerLife
		}
		maps.DeleteFunc(t.answers, func(_ Selector, a *answer) bool { return !a.pending && now.Sub(a.wanted) > memory })
	}
	questions, t.questions = t.questions, nil
	return questions
}

// Answered takes the kernel's answer.
func (t *Table) Answered(now time.Time, given Answer) {
	a := t.answers[given.Selector]
	if a == nil {
		return
	}
	if a.Route != given.Route || a.given.IsZero() {
		t.version++
	}
	if a.Route != given.Route && !a.given.IsZero() {
		t.noteChange(now, Host(given.Destination))
	}
	a.Answer = given
	a.given = now
	a.stale = false
	a.pending = false
	t.followAnswer(given)
}

// Rerouted says that the kernel's routes inside a prefix have changed.
func (t *Table) Rerouted(now time.Time, prefix netip.Prefix) {
	t.noteChange(now, prefix)
	t.doubt(prefix)
}

func (t *Table) doubt(prefix netip.Prefix) {
	for selector, a := range t.answers {
		if !a.stale && prefix.Contains(selector.Destination) {
			a.stale = true
			t.version++
		}
	}
}

func (t *Table) noteChange(now time.Time, prefix netip.Prefix) {
	if len(t.changes) >= maxChanges {
		t.forgotten, t.changes = t.changes[0].at, t.changes[1:]
	}
	t.changes = append(t.changes, change{prefix, now})
}

// ReroutedSince reports whether a route that could be the destination's may have changed since a time.
func (t *Table) ReroutedSince(destination netip.Addr, since time.Time) bool {
	for i := len(t.changes) - 1; i >= 0 && !t.changes[i].at.Before(since); i-- {
		if t.changes[i].prefix.Contains(destination) {
			return true
		}
	}
	return !t.forgotten.Before(since)
}

// Version changes whenever a flow's decision may have.
func (t *Table) Version() uint64 { return t.version }

// LastResorts returns the routes that the flows to a destination would take, were no override to hold them.
func (t *Table) LastResorts(destination netip.Addr) (routes []Route) {
	routes = append(routes, t.RouteFor(destination))
	for selector, a := range t.answers {
		if selector.Destination == destination && !a.stale {
			routes = append(routes, a.Route)
		}
	}
	return slices.DeleteFunc(routes, func(r Route) bool { return !r.Prefix.IsValid() || r.Kind == Reject })
}
