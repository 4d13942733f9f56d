package salvage_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/fib/fibtest"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	epoch  = time.Unix(1000, 0)
	subnet = prefix("10.0.0.0/16")
	far    = addr("10.0.0.6")
	left   = mesh.Hop{Interface: 1, Address: addr("10.0.0.2")}
	right  = mesh.Hop{Interface: 1, Address: addr("10.0.0.3")}
)

func via(to netip.Addr, hop mesh.Hop) fib.Route {
	return fib.Route{Prefix: netip.PrefixFrom(to, to.BitLen()), Interface: hop.Interface, Gateway: hop.Address}
}

func sourceFor(to netip.Addr) netip.Addr {
	if to.Is6() {
		return addr("fd00::1")
	}
	return addr("10.0.0.1")
}

func packet(origin salvage.Origin, to netip.Addr, number, size int) salvage.Packet {
	payload := binary.BigEndian.AppendUint32(make([]byte, size), uint32(number))
	return salvage.Packet{Origin: origin, Interface: 1, Data: ippacket.NewUDP(netip.AddrPortFrom(sourceFor(to), 1), netip.AddrPortFrom(to, 2), 64, payload)}
}

func numberOf(p salvage.Packet) int { return int(binary.BigEndian.Uint32(p.Data[len(p.Data)-4:])) }

func Example() {
	table := fib.New()
	m := salvage.New(true, table, nil)
	table.Add(via(far, left))
	table.SetTroubled(map[mesh.Hop]veto.State{left: veto.Suspect})
	m.Take(epoch, packet(salvage.Local, far, 1, 0))
	fmt.Println("hold", m.Step(epoch).Holds.Selectors[0].Destination)

	// The manager asks the kernel for the flow's route, and releases the packet when that is over a link that is up.
	for _, question := range table.Questions(epoch) {
		table.Answered(epoch, fib.Answer{Selector: question.Selector, Route: via(far, right)})
	}
	fmt.Println("release", len(m.Step(epoch).Releases))
	// Output:
	// hold 10.0.0.6
	// release 1
}

// rig runs a manager by its own deadlines, and checks its accounts at each step.
type rig struct {
	*salvage.Manager
	t        interface{ Fatalf(string, ...any) }
	now      time.Time
	table    *fib.Table
	fates    map[int]backlog.Fate // of the packets in doubt, by number
	size     int                  // of the payloads that take makes
	hold     []fib.Range
	filter   fib.Holds
	loans    []salvage.Loan
	released []salvage.Release
	times    []time.Duration
	drops    []salvage.Drop
	needs    []salvage.Need
	wanted   []mesh.Hop
	bypasses []fib.Override
}

func newRig(t *testing.T) *rig { return rigFor(t, true) }

func rigFor(t *testing.T, enabled bool) *rig {
	r := &rig{t: t, now: epoch, table: fib.New(), fates: map[int]backlog.Fate{}}
	r.Manager = salvage.New(enabled, r.table, func(_ time.Time, _ mesh.Hop, data []byte) backlog.Fate {
		if fate, known := r.fates[numberOf(salvage.Packet{Data: data})]; known {
			return fate
		}
		return backlog.Lost
	})
	r.add(via(far, left))
	return r
}

func (r *rig) add(route fib.Route) {
	r.table.Add(route)
	r.table.Rerouted(r.now, route.Prefix)
}

func (r *rig) replace(route fib.Route) {
	r.table.Replace(route)
	r.table.Rerouted(r.now, route.Prefix)
}

func (r *rig) delete(route fib.Route) {
	r.table.Delete(route)
	r.table.Rerouted(r.now, route.Prefix)
}

// detour and bypass hold the packets if they are given no hop.
func (r *rig) detour(p netip.Prefix, hop mesh.Hop) {
	r.table.SetOverride(fib.Override{Kind: fib.Detour, Prefix: p, Via: hop, Holds: hop == mesh.Hop{}})
}

func (r *rig) bypass(to netip.Addr, hop mesh.Hop) {
	r.endBypass(to)
	r.bypasses = append(r.bypasses, fib.Override{Kind: fib.Bypass, From: sourceFor(to), Prefix: fib.Host(to), Via: hop, Holds: hop == mesh.Hop{}})
	r.table.SetBypasses(r.bypasses)
}

func (r *rig) endBypass(to netip.Addr) {
	r.bypasses = slices.DeleteFunc(r.bypasses, func(o fib.Override) bool { return o.Prefix == fib.Host(to) })
	r.table.SetBypasses(r.bypasses)
}

// use reports flows of this node's own, as a poll of the kernel's filter would.
func (r *rig) use(destinations ...netip.Addr) {
	var flows []fib.Traffic
	for _, to := range destinations {
		hop, _ := r.table.NextHop(to)
		flows = append(flows, fib.Traffic{Selector: fib.Selector{Destination: to, Source: sourceFor(to)}, Via: hop})
	}
	r.table.SetTraffic(flows)
}

// step goes on until the kernel has answered every question, as the node's loop does.
func (r *rig) step() {
	r.note(r.Step(r.now))
	for fibtest.Answer(r.now, r.table) {
		r.note(r.Step(r.now))
	}
}

func (r *rig) note(work salvage.Work) {
	if work.UnroutedChanged {
		r.hold = work.Unrouted
	}
	r.filter, r.loans = work.Holds, append(r.loans, work.Loans...)
	for range work.Releases {
		r.times = append(r.times, r.now.Sub(epoch))
	}
	r.released, r.drops = append(r.released, work.Releases...), append(r.drops, work.Drops...)
	r.needs, r.wanted = append(r.needs, work.Needs...), append(r.wanted, work.Wanted...)
	a := r.Accounts()
	var dropped uint64
	for _, n := range a.Dropped {
		dropped += n
	}
	if a.Taken != a.Released+dropped+uint64(a.Held) || a.Released != uint64(len(r.released)) || dropped != uint64(len(r.drops)) {
		r.t.Fatalf("accounts %+v, after %d releases and %d drops", a, len(r.released), len(r.drops))
	}
	if a.Held > salvage.MaxPackets || a.HeldBytes > salvage.MaxBytes {
		r.t.Fatalf("the cache is past its limits: %+v", a)
	}
}

func (r *rig) take(origin salvage.Origin, numbers ...int) {
	for _, n := range numbers {
		r.Take(r.now, packet(origin, far, n, r.size))
		r.step()
	}
}

func (r *rig) takeSegment(number int) {
	from, to := netip.AddrPortFrom(sourceFor(far), 1), netip.AddrPortFrom(far, 2)
	r.Take(r.now, salvage.Packet{Origin: salvage.Local, Interface: 1, Data: ippacket.NewTCP(from, to, 0, binary.BigEndian.AppendUint32(nil, uint32(number)))})
	r.step()
}

func (r *rig) link(hop mesh.Hop, state veto.State) {
	troubled := map[mesh.Hop]veto.State{}
	if state != veto.Up {
		troubled[hop] = state
	}
	r.table.SetTroubled(troubled)
	r.step()
}

func (r *rig) wait(d time.Duration) {
	end := r.now.Add(d)
	for due := r.Deadline(); !due.IsZero() && !due.After(end); due = r.Deadline() {
		if due.After(r.now) {
			r.now = due
		}
		r.step()
	}
	r.now = end
}

// holds reports whether the kernel's filter would queue this node's next packet for an address.
func (r *rig) holds(a netip.Addr) bool {
	hop, inMesh := r.table.NextHop(a)
	if i := slices.IndexFunc(r.bypasses, func(o fib.Override) bool { return o.Prefix == fib.Host(a) }); i >= 0 {
		hop, inMesh = r.bypasses[i].Via, true
	}
	flow := fib.Selector{Destination: a, Source: sourceFor(a)}
	return fib.Contains(r.hold, a) || slices.Contains(r.filter.Selectors, flow) || slices.Contains(r.filter.Destinations, a) ||
		(inMesh && a.IsGlobalUnicast() && slices.Contains(r.filter.Hops, hop))
}

func (r *rig) wantReleased(numbers ...int) {
	var got []int
	for _, release := range r.released {
		got = append(got, numberOf(release.Packet))
	}
	if !slices.Equal(got, numbers) {
		r.t.Fatalf("released %v, want %v", got, numbers)
	}
}

func (r *rig) wantDropped(why backlog.Reason, count int) {
	if got := r.Accounts().Dropped; got[why] != uint64(count) || len(r.drops) != count {
		r.t.Fatalf("dropped %v, want only %d %v", got, count, why)
	}
}

func TestAVetoReleasesInOrderAndPaced(t *testing.T) {
	r := newRig(t)
	r.size = 1400
	r.link(left, veto.Suspect)
	r.take(salvage.Failed, 1)
	r.take(salvage.Local, 3, 4)
	r.take(salvage.Failed, 2) // it was already in the radio's queue
	r.wantReleased()
	r.link(left, veto.Up)
	if !r.holds(far) {
		t.Error("live packets may overtake the backlog")
	}
	r.wait(time.Second)
	r.wantReleased(1, 2, 3, 4)
	if want := []time.Duration{0, 2 * ms, 4 * ms, 6 * ms}; !slices.Equal(r.times, want) || r.holds(far) || len(r.needs) > 0 {
		t.Errorf("released at %v, want %v; hold %v; needs %v", r.times, want, r.hold, r.needs)
	}
}

func TestPacketsWaitOutTheVerdictAndTheSearch(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Suspect)
	r.take(salvage.Transit, 1)
	r.link(left, veto.Down)
	r.delete(via(far, left))
	r.take(salvage.Transit, 2)
	r.wantReleased()
	r.add(via(far, right))
	r.take(salvage.Transit, 3)
	r.wait(time.Second)
	r.wantReleased(1, 2, 3)
	if want := []salvage.Need{{Destination: far, Transit: true}, {Destination: far, Ended: true}}; !slices.Equal(r.needs, want) || !slices.Contains(r.wanted, left) {
		t.Errorf("needs %v, wanted %v", r.needs, r.wanted)
	}
}

func TestABacklogDrainsUnderAFlowFasterThanThePace(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Suspect)
	r.take(salvage.Local, make([]int, 50)...)
	r.link(left, veto.Up)
	for i := 0; r.holds(far); i++ {
		r.wait(backlog.Pace / 10)
		if i > 600 {
			t.Fatalf("still %d packets behind", r.Accounts().Held)
		}
		r.take(salvage.Local, i)
	}
}

func TestAPacketThatKeepsFailingIsGivenUp(t *testing.T) {
	r := newRig(t)
	for range backlog.MaxSalvages + 1 {
		r.take(salvage.Failed, 1)
	}
	r.wantReleased(slices.Repeat([]int{1}, backlog.MaxSalvages)...)
	r.wantDropped(backlog.Exhausted, 1)
}

func TestAFrameThatFailsAgainKeepsItsPlace(t *testing.T) {
	r := newRig(t)
	r.size = 1400
	r.link(left, veto.Suspect)
	r.take(salvage.Failed, 1, 2, 3)
	r.link(left, veto.Up)
	r.link(left, veto.Suspect)
	r.take(salvage.Failed, 1)
	r.link(left, veto.Up)
	r.wait(time.Second)
	r.wantReleased(1, 1, 2, 3)
}

func TestLifetimes(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Down)
	r.takeSegment(1)
	r.wait(time.Second)
	r.takeSegment(2)
	r.wait(backlog.DefaultLifetime - time.Second)
	r.wantDropped(backlog.Expired, 1)
	if r.SetLifetime(subnet, time.Second) != nil || r.SetLifetime(prefix("10.0.0.6/32"), time.Minute) != nil || r.SetLifetime(subnet, time.Hour) == nil {
		t.Fatal("SetLifetime must take what is within the limit, and no more")
	}
	r.wait(50 * time.Second)
	r.wantDropped(backlog.Expired, 1)
	r.wait(10 * time.Second)
	r.wantDropped(backlog.Expired, 2)
}

func TestPurgeSparesWhatHasFoundARoute(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Down)
	r.take(salvage.Local, 1, 2)
	r.Take(r.now, packet(salvage.Local, addr("10.0.0.9"), 3, 0))
	r.replace(via(far, right))
	r.Purge(subnet)
	r.step()
	r.wait(time.Second)
	r.wantReleased(1, 2)
	r.wantDropped(backlog.Purged, 1)
}

func TestAOneHopFrameGoesToNoOtherNeighbour(t *testing.T) {
	const ttl, class = 8, 1
	for _, c := range []struct {
		verdict      veto.State
		field, value byte
	}{{veto.Up, ttl, 1}, {veto.Down, ttl, 1}, {veto.Up, class, ippacket.NetworkControl}, {veto.Down, class, ippacket.NetworkControl}} {
		r, verdict := newRig(t), c.verdict
		r.add(fib.Route{Prefix: prefix("10.0.0.1/32"), Kind: fib.Own})
		r.add(fib.Route{Prefix: subnet, Interface: 1})
		r.link(left, veto.Suspect)
		p := packet(salvage.Failed, left.Address, 1, 0)
		p.Data[c.field] = c.value
		r.Take(r.now, p)
		r.step()
		r.link(left, verdict)
		if verdict == veto.Up {
			r.wantReleased(1)
		} else {
			r.wantDropped(backlog.OneHop, 1)
		}
	}
}

func TestDeadDestinationsCrowdOutNoLiveOne(t *testing.T) {
	for _, c := range []struct{ destinations, each, size int }{{3, 2000, 1400}, {20, 500, 0}, {2 * salvage.MaxDestinations, 1, 0}} {
		r := newRig(t)
		for d := range c.destinations {
			for range c.each {
				r.Take(r.now, packet(salvage.Local, netip.AddrFrom4([4]byte{10, 9, byte(d >> 8), byte(d)}), 0, c.size))
			}
			r.step()
		}
		r.link(left, veto.Suspect)
		r.take(salvage.Local, 1, 2, 3)
		r.link(left, veto.Up)
		r.wait(10 * ms)
		r.wantReleased(1, 2, 3)
		if r.Accounts().Dropped[backlog.Overflowed] == 0 {
			t.Errorf("%+v met no limit", c)
		}
	}
}

func TestWhichDestinationsAreHeld(t *testing.T) {
	r := newRig(t)
	v6 := mesh.Hop{Interface: 1, Address: addr("fe80::2")}
	if err := r.Claim(subnet); err != nil {
		t.Fatal(err)
	}
	r.table.SetRoutes([]fib.Route{
		{Prefix: prefix("0.0.0.0/0"), Interface: 1, Gateway: left.Address},
		{Prefix: prefix("::/0"), Interface: 1, Gateway: v6.Address},
		{Prefix: prefix("10.0.0.0/24"), Interface: 1},
		{Prefix: prefix("10.0.0.1/32"), Kind: fib.Own},
		{Prefix: prefix("10.0.5.0/24"), Kind: fib.Elsewhere, Interface: 2},
		{Prefix: prefix("10.0.6.0/24"), Kind: fib.Reject},
		{Prefix: prefix("10.0.0.6/32"), Interface: 1, Gateway: left.Address, Metric: 9},
		via(far, right),
	})
	r.table.SetTroubled(map[mesh.Hop]veto.State{left: veto.Suspect, v6: veto.Down})
	r.step()
	for a, want := range map[string]bool{
		"192.0.2.1": true, "2001:db8::1": true, "10.0.0.7": true, "10.0.9.9": true,
		"10.0.0.1": false, "10.0.0.6": false, "10.0.5.1": false, "10.0.6.1": false,
		"127.0.0.1": false, "224.0.0.5": false, "255.255.255.255": false, "fe80::2": false, "ff02::1": false,
	} {
		if r.holds(addr(a)) != want {
			t.Errorf("%s: held is %v", a, !want)
		}
	}
}

func TestWithSalvageOffOnlyASourceHolds(t *testing.T) {
	r := rigFor(t, false)
	r.link(left, veto.Suspect)
	r.take(salvage.Failed, 1)
	if r.holds(far) || r.Accounts().Taken != 0 {
		t.Fatalf("hold %v, accounts %+v", r.hold, r.Accounts())
	}
	r.delete(via(far, left))
	r.take(salvage.Transit, 2)
	r.take(salvage.Local, 3)
	r.add(via(far, right))
	r.step()
	r.wantReleased(3)
	r.wantDropped(backlog.Disabled, 1)
}

func TestFlushLeavesNothing(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Suspect)
	r.take(salvage.Local, 1, 2, 3)
	r.Take(r.now, packet(salvage.Local, addr("fd00::9"), 4, 0))
	r.Take(r.now, salvage.Packet{Data: []byte{0x45}})
	if work := r.Flush(r.now); len(work.Releases) != 3 || len(work.Drops) != 2 || r.Accounts().Held != 0 {
		t.Errorf("%d releases, %d drops, accounts %+v", len(work.Releases), len(work.Drops), r.Accounts())
	}
}

func TestANeedIsRepeatedWhileANeighbourGoesOnSending(t *testing.T) {
	r := newRig(t)
	r.delete(via(far, left))
	for number := range 25 {
		r.take(salvage.Transit, number)
		r.wait(100 * ms)
	}
	if want := slices.Repeat([]salvage.Need{{Destination: far, Transit: true}}, 3); !slices.Equal(r.needs, want) {
		t.Errorf("%v", r.needs)
	}
}

func TestAScanPushesOutNoEstablishedFlow(t *testing.T) {
	r := newRig(t)
	if err := r.Claim(subnet); err != nil {
		t.Fatal(err)
	}
	r.Census(r.now, []netip.Addr{far})
	r.delete(via(far, left))
	r.take(salvage.Local, 1)
	for i := range 2 * salvage.MaxDestinations {
		r.Take(r.now, packet(salvage.Local, netip.AddrFrom4([4]byte{10, 0, byte(1 + i>>8), byte(i)}), 0, 0))
	}
	r.add(via(far, right))
	r.step()
	r.wantReleased(1)
}
