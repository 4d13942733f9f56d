package node_test

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/plugin"
)

// profiles has those that ulfrad can run with, as changes to the rig's.
func profiles() map[string]func(*node.Profile) {
	all := map[string]func(*node.Profile){}
	for name, layer := range map[string]node.Layer{"IP": node.IP, "802.11s": node.MeshPoint, "batman-adv": node.Batman} {
		acting := func(p *node.Profile) {
			p.Layer, p.Filters, p.Steers, p.Multipath = layer, layer == node.IP, layer != node.IP, multipath.Detour
		}
		all[name] = acting
		all[name+" with no salvage"] = func(p *node.Profile) { acting(p); p.Salvage, p.Steers = false, false }
		all[name+" observed"] = func(p *node.Profile) { p.Layer, p.Observes, p.Filters, p.Salvage = layer, true, false, false }
	}
	sidecar := func(p *node.Profile) {
		p.HoldWithdrawn, p.Bypass, p.Multipath = true, node.AlwaysBypass, multipath.Detour
	}
	all["bypasses"] = sidecar
	all["no filter"] = func(p *node.Profile) { sidecar(p); *p = p.Without(control.Salvage, errors.New("no queue")) }
	all["copies"] = func(p *node.Profile) { p.Multipath = multipath.Redundant }
	all["balancing"] = func(p *node.Profile) { p.Multipath = multipath.Balance }
	return all
}

// anyInput returns one that a host could give under any profile.
func (r *rig) anyInput(random *rand.Rand) node.Input {
	neighbour, p := left+random.IntN(2), packet(byte(random.IntN(8)))
	digest, _ := receipt.DigestOf(p)
	question := receipt.Message{
		Kind: []receipt.Kind{receipt.Ask, receipt.Trace, receipt.Trial, receipt.Return, receipt.Short}[random.IntN(5)], Hops: 3, Cooperates: true,
		Source: address(1), Destination: address(far), Digests: []receipt.Digest{digest}, Heard: []bool{false},
	}
	seek := bypass.Message{Kind: bypass.Seek, Flow: mesh.Flow{Source: address(7), Destination: address(1)}, ID: random.Uint32()}
	seek.TTL = uint8(64 * random.IntN(2))
	prefix, hops := fib.Host(address(far)), []plugin.Hop{hop(right)}
	inputs := []node.Input{
		r.failed(neighbour, p), r.failed(neighbour, nil), r.acked(neighbour), r.acked(neighbour),
		node.Feedback{Interface: radio, Neighbour: mac(neighbour), Kind: feedback.Failed, Time: r.now, Probe: true, MeshDestination: mac(far)},
		node.Carrier{Interface: radio, Running: random.IntN(8) > 0},
		node.Neighbour{Hop: hop(neighbour), MAC: mac(neighbour), Confirmed: true},
		node.RouteAdded{Route: route(far, neighbour), Replaces: true}, node.RouteDeleted(route(far, neighbour)),
		node.PeerFrame{From: link(neighbour), Data: question.Marshal()}, node.PeerFrame{From: link(neighbour), Data: seek.Marshal()},
		node.Shortfall{From: link(neighbour), Agreed: r.now.Add(-time.Second)},
		node.Order{Order: plugin.Alternates{Prefix: prefix, Hops: hops, Duration: time.Second}},
		node.Order{Order: plugin.Redundant{Prefix: prefix, Hops: hops, Duration: time.Second}},
		node.Order{Order: plugin.Watch{Hop: hop(5), Idle: true, Duration: time.Second}},
		node.Order{Order: plugin.Feedback{Interface: radio, MAC: net.HardwareAddr{2, 0, 0, 0, 0, byte(neighbour)}, Failed: true, Data: p}},
		node.Order{Order: plugin.Claim{Prefix: netip.PrefixFrom(address(0), 24)}},
		node.Handoff{Client: address(far), Neighbour: address(right)},
	}
	return inputs[random.IntN(len(inputs))]
}

// The rig's host and the rig check each step: nothing is asked for that is not open, the accounts balance, and the node comes to rest.
func TestNoPlaneAsksForWhatItsProfileHasNotOpened(t *testing.T) {
	for name, profile := range profiles() {
		t.Run(name, func(t *testing.T) {
			random, r := rand.New(rand.NewPCG(1, 1)), newRig(t, profile)
			r.turn(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: feedback.Trusted, Time: r.now})
			for i := range 1500 {
				r.send(left+random.IntN(2), packet(byte(i%8)))
				r.turn(r.anyInput(random))
				r.wait(time.Duration(random.ExpFloat64() * float64(40*ms)))
			}
			r.Paths(func(int) hwmp.Tables { return hwmp.Tables{} })
			if s := r.Stats(); s.Suspected == 0 || s.DeclaredDown == 0 || len(r.Links(r.now)) == 0 || len(s.DroppedBy) == 0 {
				t.Errorf("%+v", s)
			}
			r.turn(node.Stop{})
			if held := r.Status().Held; held > 0 {
				t.Errorf("%d packets are held after the stop", held)
			}
		})
	}
}

func TestOnlyTheCopyingPlaneTakesAnOrderForCopies(t *testing.T) {
	for name, profile := range profiles() {
		r := newRig(t, profile)
		r.turn(node.Order{Order: plugin.Redundant{Prefix: fib.Host(address(far)), Hops: []plugin.Hop{hop(right)}, Duration: time.Second}})
		if isRefused := strings.Contains(strings.Join(r.effects, ""), "--multipath redundant"); isRefused == (name == "copies") {
			t.Errorf("%s: %q", name, r.effects)
		}
	}
}
