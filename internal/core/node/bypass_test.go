package node_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
)

func bypassing(p *node.Profile) { p.HoldWithdrawn, p.Bypass = true, node.AlwaysBypass }

var ownFlow = mesh.Flow{Source: address(1), Destination: address(far)}

func from(neighbour int, m interface{ Marshal() []byte }) node.Input {
	return node.PeerFrame{From: link(neighbour), Data: m.Marshal()}
}

// logging returns a node that logs its packets, has sent one by left, and whose daemon has a route by right too.
func logging(t *testing.T, change func(*node.Profile), first []byte) *rig {
	r := newRig(t, change)
	r.turn(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: feedback.Trusted, Time: r.now}, node.RouteAdded{Route: route(right, right)}, node.Forwarding{{Interface: radio}})
	r.send(left, first)
	r.wait(5 * time.Second)
	r.effects, r.receipts = nil, nil
	return r
}

// bypassed returns a node whose link to left is down, and whose packets for far go round it.
func bypassed(t *testing.T) *rig {
	r := logging(t, bypassing, packet(0))
	r.turn(r.failed(left, packet(1)))
	r.wait(120 * ms)
	r.effects = nil
	r.turn(from(right, bypass.Message{Kind: bypass.Found, Flow: ownFlow, ID: r.lastSent.ID, Sequence: 1}))
	return r
}

func TestABypassIsThereBeforeItsPackets(t *testing.T) {
	bypassed(t).want("routes [bypass to 9]", "release 1", "hold []")
}

func TestPacketsThatMissedTheHoldFollowANewRouteOrABypass(t *testing.T) {
	for name, way := range map[string]func(*rig) node.Input{
		"a route": func(*rig) node.Input { return node.RouteAdded{Route: route(far, right)} },
		"a bypass": func(r *rig) node.Input {
			return from(right, bypass.Message{Kind: bypass.Found, Flow: ownFlow, ID: r.lastSent.ID, Sequence: 1})
		},
	} {
		for waited, want := range map[time.Duration]bool{100 * ms: true, 1500 * ms: false} {
			r := logging(t, bypassing, packet(0))
			r.turn(node.RouteAdded{Route: fib.Route{Prefix: netip.MustParsePrefix("10.0.0.0/24"), Interface: radio}}, r.failed(left, packet(1)))
			r.turn(node.RouteDeleted(route(far, left)))
			for range waited / (100 * ms) {
				r.turn(queued(2))
				r.wait(100 * ms)
			}
			r.turn(way(r))
			if slices.Contains(r.effects, "strays for 9 go to 3") != want {
				t.Errorf("%s after %v: %q", name, waited, r.effects)
			}
		}
	}
}

// othersSeek is for a flow that does not pass this node.
var othersSeek = bypass.Message{
	Kind: bypass.Seek, Flow: mesh.Flow{Source: address(7), Destination: address(8)}, ID: 7, Goal: bypass.Goal{Samples: receipt.Samples{TTL: 64}},
}

func TestABypassIsThereBeforeNeighboursHearOfIt(t *testing.T) {
	r := logging(t, bypassing, packet(0))
	r.turn(from(left, othersSeek))
	r.wait(5 * ms)
	r.turn(from(right, bypass.Message{Kind: bypass.Found, Flow: othersSeek.Flow, ID: othersSeek.ID, Sequence: 1}))
	r.want("tell neighbours seek", "routes [bypass to 8]", "tell neighbours found")
}

func TestALostBypassHoldsItsPackets(t *testing.T) {
	r := bypassed(t)
	r.effects = nil
	r.turn(from(right, bypass.Message{Kind: bypass.Lost}))
	r.want("hold [9]")
}

func TestWhoTakesNoPartInABypass(t *testing.T) {
	const stranger = 5
	for name, c := range map[string]struct {
		change func(*node.Profile)
		seeker int
		first  node.Input
		passes bool
	}{
		"the control":                      {bypassing, left, node.Logs{}, true},
		"a stranger's neighbour":           {bypassing, stranger, node.Neighbour{Hop: hop(stranger), MAC: mac(stranger), Confirmed: true}, false},
		"a node that refuses transit":      {func(p *node.Profile) { bypassing(p); p.RefusesTransit = true }, left, node.Logs{}, false},
		"a node that would not forward":    {bypassing, left, node.Forwarding{}, false},
		"beside a daemon that has keys":    {func(p *node.Profile) { bypassing(p); p.Bypass = node.BypassIfSafe }, left, node.Authenticated(true), false},
		"unless its own frames are sealed": {func(p *node.Profile) { bypassing(p); p.Bypass = node.BypassIfSafe }, left, node.Sealed(true), true},
	} {
		r := logging(t, c.change, packet(0))
		r.turn(c.first, from(c.seeker, othersSeek))
		r.wait(5 * ms)
		if slices.Contains(r.effects, "tell neighbours seek") != c.passes {
			t.Errorf("%s: %q", name, r.effects)
		}
	}
}

func TestOnlyAKnownNeighboursTracesAreRelayed(t *testing.T) {
	const stranger = 5
	for sender, want := range map[int]int{right: 1, stranger: 0} {
		r := logging(t, bypassing, packet(0))
		trace := receipt.Message{Kind: receipt.Trace, ID: 1, Hops: 8, Source: address(7), Destination: address(far), Digests: make([]receipt.Digest, 10), Heard: make([]bool, 10)}
		r.turn(from(left, receipt.Message{Kind: receipt.Ask, Cooperates: true, Digests: trace.Digests}), from(sender, trace))
		for range 3 {
			r.turn(node.Logs{{Interface: radio}})
			r.wait(5 * ms)
		}
		if traces := slices.DeleteFunc(r.receipts, func(o receipt.Outgoing) bool { return o.Kind != receipt.Trace }); len(traces) != want {
			t.Errorf("for node %d it sends %d traces", sender, len(traces))
		}
	}
}
