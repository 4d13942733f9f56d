package steer

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

func mac(n byte) mesh.MAC { return mesh.MAC{2, 0, 0, 0, 0, n} }

// rig has the wires a and b, with filters on their near ends. Sockets stand in for batman-adv at all four ends.
type rig struct {
	*Steering
	t      *testing.T
	ns     *netns.Namespace
	ifaces map[string]*net.Interface
	ends   map[string]*wire.Wire
	port   *Port
	seen   chan string
	held   chan layer2.Frame
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, ns: labtest.Namespace(t), ifaces: map[string]*net.Interface{}, ends: map[string]*wire.Wire{}, seen: make(chan string, 16), held: make(chan layer2.Frame, 16)}
	labtest.NeedPrograms(t, "tc")
	labtest.Check(t, r.ns.Wire("a", r.ns, "far-a"), r.ns.Wire("b", r.ns, "far-b"))
	for _, name := range []string{"a", "b", "far-a", "far-b"} {
		labtest.Check(t, r.ns.Up(name), r.ns.Do(func() (err error) {
			if r.ifaces[name], err = net.InterfaceByName(name); err == nil {
				r.ends[name], err = wire.Open(r.ifaces[name], batadv.EtherType, true)
			}
			return err
		}))
		end := r.ends[name]
		t.Cleanup(func() { _ = end.Close() })
		go func() {
			_ = wire.Read(end.Conn, 64, func(_ mesh.MAC, b []byte) { r.seen <- fmt.Sprintf("%s %d", name, b[batadv.TTLOffset]) })
		}()
	}
	labtest.Check(t, r.ns.Do(func() (err error) {
		if r.Steering, err = Open([]Interface{{r.ifaces["a"], false}, {r.ifaces["b"], false}}, true, func(err error) { t.Error(err) }); err != nil {
			return err
		}
		if r.port, err = OpenPort(r.ifaces["a"]); err != nil {
			return err
		}
		return r.port.Listen()
	}))
	t.Cleanup(r.port.Close)
	go func() { _ = r.port.Read(func(f layer2.Frame) { r.held <- f }) }()
	return r
}

func (r *rig) link(name string, n byte) mesh.Link {
	return mesh.Link{Interface: r.ifaces[name].Index, MAC: mac(n)}
}

// send renews the lease of any rules, sends a frame, and says where it came out.
func (r *rig) send(from string, to mesh.MAC, originator, ttl byte, rules ...layer2.Rule) (string, layer2.Frame) {
	if rules != nil {
		labtest.Check(r.t, r.Set(layer2.Steering{Rules: rules, Renewed: time.Now()}))
	}
	labtest.Check(r.t, r.ends[from].Send(to, []byte{byte(batadv.Data), 15, ttl, 0, 2, 0, 0, 0, 0, originator}))
	return r.next()
}

func (r *rig) next() (string, layer2.Frame) {
	select {
	case text := <-r.seen:
		return text, layer2.Frame{}
	case f := <-r.held:
		return fmt.Sprint("held, arriving ", f.Arriving), f
	case <-time.After(30 * time.Second):
		return "nowhere", layer2.Frame{}
	}
}

func TestFramesAreHeldSteeredAndFilteredWhileTheLeaseLasts(t *testing.T) {
	r := newRig(t)
	rules := []layer2.Rule{
		{Match: layer2.Match{Link: r.link("a", 2)}},
		{Match: layer2.Match{Link: r.link("a", 2), Originator: mac(8)}, Detour: r.link("a", 3), LeastTTL: 39, Video: true},
		{Match: layer2.Match{Link: r.link("a", 2), Originator: mac(9)}, Detour: r.link("b", 4), LeastTTL: 39},
		{Match: layer2.Match{Link: mesh.Link{Interface: r.ifaces["a"].Index}, Originator: mac(1)}},
	}
	own := mesh.MAC(r.ifaces["a"].HardwareAddr)
	for _, c := range []struct {
		from            string
		to              mesh.MAC
		originator, ttl byte
		want, then      string
	}{
		{"a", mac(3), 7, 50, "far-a 50", ""},
		{"a", mac(2), 7, 50, "held, arriving false", "far-a 50"},
		{"a", mac(2), 8, 50, "far-a 38", ""},
		{"a", mac(2), 8, 38, "held, arriving false", "far-a 38"},
		{"a", mac(2), 9, 39, "far-b 27", ""},
		{"far-a", own, 1, 49, "held, arriving true", "a 49"},
		{"far-a", own, 7, 49, "a 49", ""},
		{"far-a", mac(2), 1, 49, "a 49", ""}, // overheard
	} {
		got, held := r.send(c.from, c.to, c.originator, c.ttl, rules...)
		then := ""
		if held.Data != nil {
			labtest.Check(t, r.port.Send(held))
			then, _ = r.next()
		}
		if got != c.want || then != c.then {
			t.Errorf("%+v: %q, and then %q", c, got, then)
		}
	}
	time.Sleep(layer2.Lease)
	if got, _ := r.send("a", mac(2), 7, 50); got != "far-a 50" {
		t.Errorf("after the lease: %q", got)
	}
}

func TestOriginatorMessagesAreCopiedBothWays(t *testing.T) {
	r := newRig(t)
	for from, want := range map[string][]string{"a": {"far-a 49", "held, arriving false"}, "far-a": {"a 49", "held, arriving true"}} {
		labtest.Check(t, r.ends[from].Send(mesh.Broadcast, []byte{byte(batadv.OGM2), 15, 49}))
		first, _ := r.next()
		second, _ := r.next()
		if got := slices.Sorted(slices.Values([]string{first, second})); !slices.Equal(got, want) {
			t.Errorf("from %s: %q", from, got)
		}
	}
}

func (r *rig) tc(line string) string {
	output, err := r.ns.Run("tc", strings.Fields(line)...)
	labtest.Check(r.t, err)
	return output
}

// withoutTCX makes the kernel seem older than 6.6.
func withoutTCX(t *testing.T) {
	link = func(int, int, uint32) (int, error) { return -1, unix.EINVAL }
	t.Cleanup(func() { link = bpfload.Link })
}

func TestOnAnOlderKernelOnlyWhatIsOursIsRemovedAndItIsPutBack(t *testing.T) {
	withoutTCX(t)
	r := newRig(t)
	tc := r.tc
	tc("qdisc del dev a clsact")
	tc("filter add dev b egress priority 9 u32 match u8 0 0")
	var mended bool
	labtest.Check(t, r.ns.Do(func() (err error) { mended, err = r.Mend(); return err }))
	if !mended || !strings.Contains(tc("filter show dev a ingress"), steeringFilter.name) {
		t.Error("the filters were not put back")
	}
	labtest.Check(t, r.ns.Do(Sweep))
	if left := tc("qdisc show dev a") + tc("filter show dev b egress") + tc("filter show dev b ingress"); strings.Contains(left, "clsact") || strings.Contains(left, steeringFilter.name) || !strings.Contains(left, "u32") {
		t.Error(left)
	}
}

func TestOnAnOlderKernelAnInterfaceWithSQMOrAWireStopsNoOther(t *testing.T) {
	withoutTCX(t)
	r := newRig(t)
	labtest.Check(t, r.ns.Do(r.Close))
	r.tc("qdisc add dev far-a ingress")
	before := r.tc("qdisc show")
	var skipped string
	open := func(interfaces ...Interface) error {
		return r.ns.Do(func() (err error) {
			r.Steering, err = Open(interfaces, true, func(cause error) { skipped += cause.Error() })
			return err
		})
	}
	shaped, wired := Interface{r.ifaces["far-a"], false}, Interface{r.ifaces["b"], true}
	if err := open(shaped, wired); err == nil || !strings.Contains(err.Error(), "far-a: it has an ingress qdisc") || r.tc("qdisc show") != before {
		t.Errorf("%v\n%s", err, r.tc("qdisc show"))
	}
	labtest.Check(t, open(shaped, wired, Interface{r.ifaces["a"], false}))
	if !strings.Contains(skipped, "far-a: ") || !strings.Contains(skipped, "b: before") || !strings.Contains(r.tc("filter show dev a egress"), steeringFilter.name) || strings.Contains(r.tc("qdisc show dev b"), "clsact") {
		t.Errorf("%s\n%s", skipped, r.tc("qdisc show"))
	}
}
