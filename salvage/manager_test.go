package salvage_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
	epoch  = time.Unix(1000, 0)
	mesh   = prefix("10.0.0.0/16")
	far    = addr("10.0.0.6")
	left   = salvage.Hop{Interface: 1, Address: addr("10.0.0.2")}
	right  = salvage.Hop{Interface: 1, Address: addr("10.0.0.3")}
)

func via(to netip.Addr, hop salvage.Hop) salvage.Route {
	return salvage.Route{Prefix: netip.PrefixFrom(to, to.BitLen()), Interface: hop.Interface, Gateway: hop.Address}
}

func packet(origin salvage.Origin, to netip.Addr, number, size int) salvage.Packet {
	from := addr("10.0.0.1")
	if to.Is6() {
		from = addr("fd00::1")
	}
	payload := binary.BigEndian.AppendUint32(make([]byte, size), uint32(number))
	return salvage.Packet{Origin: origin, Interface: 1, Data: ippacket.NewUDP(netip.AddrPortFrom(from, 1), netip.AddrPortFrom(to, 2), 64, payload)}
}

func numberOf(p salvage.Packet) int { return int(binary.BigEndian.Uint32(p.Data[len(p.Data)-4:])) }

func Example() {
	m := salvage.New(true)
	m.AddRoute(via(far, left))
	m.SetTroubled(map[salvage.Hop]veto.State{left: veto.Suspect})
	m.Take(epoch, packet(salvage.Failed, far, 1, 0))
	fmt.Println("hold", m.Step(epoch).Hold)
	m.ReplaceRoute(via(far, right))
	fmt.Println("release", len(m.Step(epoch).Releases))
	// Output:
	// hold [{10.0.0.6 10.0.0.6}]
	// release 1
}

// rig runs a manager by its own deadlines, and checks its accounts at each step.
type rig struct {
	*salvage.Manager
	t        interface{ Fatalf(string, ...any) }
	now      time.Time
	hold     []salvage.Range
	released []salvage.Release
	times    []time.Duration
	drops    []salvage.Drop
	needs    []salvage.Need
	wanted   []salvage.Hop
}

func newRig(t *testing.T) *rig {
	r := &rig{Manager: salvage.New(true), t: t, now: epoch}
	r.AddRoute(via(far, left))
	return r
}

func (r *rig) step() {
	work := r.Step(r.now)
	if work.HoldChanged {
		r.hold = work.Hold
	}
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
		r.Take(r.now, packet(origin, far, n, 0))
		r.step()
	}
}

func (r *rig) link(hop salvage.Hop, state veto.State) {
	troubled := map[salvage.Hop]veto.State{}
	if state != veto.Up {
		troubled[hop] = state
	}
	r.SetTroubled(troubled)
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

func (r *rig) holds(a netip.Addr) bool {
	return slices.ContainsFunc(r.hold, func(h salvage.Range) bool { return h.First.Compare(a) <= 0 && a.Compare(h.Last) <= 0 })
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

func (r *rig) wantDropped(why salvage.Reason, count int) {
	if got := r.Accounts().Dropped; got[why] != uint64(count) || len(r.drops) != count {
		r.t.Fatalf("dropped %v, want only %d %v", got, count, why)
	}
}

func TestAVetoReleasesInOrderAndPaced(t *testing.T) {
	r := newRig(t)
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
	r.DeleteRoute(via(far, left))
	r.take(salvage.Transit, 2)
	r.wantReleased()
	r.AddRoute(via(far, right))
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
		r.wait(salvage.Pace / 10)
		if i > 600 {
			t.Fatalf("still %d packets behind", r.Accounts().Held)
		}
		r.take(salvage.Local, i)
	}
}

func TestAPacketThatKeepsFailingIsGivenUp(t *testing.T) {
	r := newRig(t)
	for range salvage.MaxSalvages + 1 {
		r.take(salvage.Failed, 1)
	}
	r.wantReleased(slices.Repeat([]int{1}, salvage.MaxSalvages)...)
	r.wantDropped(salvage.Exhausted, 1)
}

func TestAFrameThatFailsAgainKeepsItsPlace(t *testing.T) {
	r := newRig(t)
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
	r.take(salvage.Local, 1)
	r.wait(time.Second)
	r.take(salvage.Local, 2)
	r.wait(salvage.DefaultLifetime - time.Second)
	r.wantDropped(salvage.Expired, 1)
	if r.SetLifetime(mesh, time.Second) != nil || r.SetLifetime(prefix("10.0.0.6/32"), time.Minute) != nil || r.SetLifetime(mesh, time.Hour) == nil {
		t.Fatal("SetLifetime must take what is within the limit, and no more")
	}
	r.wait(50 * time.Second)
	r.wantDropped(salvage.Expired, 1)
	r.wait(10 * time.Second)
	r.wantDropped(salvage.Expired, 2)
}

func TestPurgeSparesWhatHasFoundARoute(t *testing.T) {
	r := newRig(t)
	r.link(left, veto.Down)
	r.take(salvage.Local, 1, 2)
	r.Take(r.now, packet(salvage.Local, addr("10.0.0.9"), 3, 0))
	r.ReplaceRoute(via(far, right))
	r.Purge(mesh)
	r.step()
	r.wait(time.Second)
	r.wantReleased(1, 2)
	r.wantDropped(salvage.Purged, 1)
}

func TestAOneHopFrameGoesToNoOtherNeighbour(t *testing.T) {
	const ttl, class = 8, 1
	for _, c := range []struct {
		verdict      veto.State
		field, value byte
	}{{veto.Up, ttl, 1}, {veto.Down, ttl, 1}, {veto.Up, class, ippacket.NetworkControl}, {veto.Down, class, ippacket.NetworkControl}} {
		r, verdict := newRig(t), c.verdict
		r.AddRoute(salvage.Route{Prefix: prefix("10.0.0.1/32"), Kind: salvage.Own})
		r.AddRoute(salvage.Route{Prefix: mesh, Interface: 1})
		r.link(left, veto.Suspect)
		p := packet(salvage.Failed, left.Address, 1, 0)
		p.Data[c.field] = c.value
		r.Take(r.now, p)
		r.step()
		r.link(left, verdict)
		if verdict == veto.Up {
			r.wantReleased(1)
		} else {
			r.wantDropped(salvage.OneHop, 1)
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
		if r.Accounts().Dropped[salvage.Overflowed] == 0 {
			t.Errorf("%+v met no limit", c)
		}
	}
}

func TestWhichDestinationsAreHeld(t *testing.T) {
	r := newRig(t)
	v6 := salvage.Hop{Interface: 1, Address: addr("fe80::2")}
	if err := r.Claim(mesh); err != nil {
		t.Fatal(err)
	}
	r.SetRoutes([]salvage.Route{
		{Prefix: prefix("0.0.0.0/0"), Interface: 1, Gateway: left.Address},
		{Prefix: prefix("::/0"), Interface: 1, Gateway: v6.Address},
		{Prefix: prefix("10.0.0.0/24"), Interface: 1},
		{Prefix: prefix("10.0.0.1/32"), Kind: salvage.Own},
		{Prefix: prefix("10.0.5.0/24"), Kind: salvage.Elsewhere, Interface: 2},
		{Prefix: prefix("10.0.6.0/24"), Kind: salvage.Reject},
		{Prefix: prefix("10.0.0.6/32"), Interface: 1, Gateway: left.Address, Metric: 9},
		via(far, right),
	})
	r.SetTroubled(map[salvage.Hop]veto.State{left: veto.Suspect, v6: veto.Down})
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
	r := &rig{Manager: salvage.New(false), t: t, now: epoch}
	r.AddRoute(via(far, left))
	r.link(left, veto.Suspect)
	r.take(salvage.Failed, 1)
	if r.holds(far) || r.Accounts().Taken != 0 {
		t.Fatalf("hold %v, accounts %+v", r.hold, r.Accounts())
	}
	r.DeleteRoute(via(far, left))
	r.take(salvage.Transit, 2)
	r.take(salvage.Local, 3)
	r.AddRoute(via(far, right))
	r.step()
	r.wantReleased(3)
	r.wantDropped(salvage.Disabled, 1)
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

func TestReach(t *testing.T) {
	m := salvage.New(true)
	for _, p := range []string{"10.0.1.0/24", "::/0", "10.0.0.0/25", "10.0.3.0/24"} {
		m.AddRoute(salvage.Route{Prefix: prefix(p)})
	}
	m.AddRoute(salvage.Route{Prefix: prefix("0.0.0.0/0"), Kind: salvage.Elsewhere})
	err := m.Claim(prefix("10.0.0.0/24"))
	if want := "[{10.0.0.0 10.0.1.255} {10.0.3.0 10.0.3.255} {:: ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff}]"; err != nil || fmt.Sprint(m.Reach()) != want {
		t.Errorf("got %v, %v; want %v", m.Reach(), err, want)
	}
}

func TestANeedIsRepeatedWhileANeighbourGoesOnSending(t *testing.T) {
	r := newRig(t)
	r.DeleteRoute(via(far, left))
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
	if err := r.Claim(mesh); err != nil {
		t.Fatal(err)
	}
	r.Census([]netip.Addr{far})
	r.DeleteRoute(via(far, left))
	r.take(salvage.Local, 1)
	for i := range 2 * salvage.MaxDestinations {
		r.Take(r.now, packet(salvage.Local, netip.AddrFrom4([4]byte{10, 0, byte(1 + i>>8), byte(i)}), 0, 0))
	}
	r.AddRoute(via(far, right))
	r.step()
	r.wantReleased(1)
}

func TestOurOwnPacketIsSentAgainOnlyIntoTheMesh(t *testing.T) {
	r := newRig(t)
	r.AddRoute(salvage.Route{Prefix: prefix("10.0.0.1/32"), Kind: salvage.Own})
	r.AddRoute(salvage.Route{Prefix: prefix("192.168.7.0/24"), Kind: salvage.Elsewhere, Interface: 2})
	r.AddRoute(salvage.Route{Prefix: prefix("0.0.0.0/0"), Interface: 1, Gateway: left.Address})
	for number, to := range []netip.Addr{addr("10.0.0.1"), addr("192.168.7.2"), addr("224.0.0.1"), far} {
		r.Take(r.now, packet(salvage.Transit, to, number, 0))
		r.step()
	}
	r.wantReleased(3)
	r.wantDropped(salvage.Refused, 3)
	if r.released[0].Origin != salvage.Failed || r.Accounts().FailedFrames != 0 {
		t.Errorf("%+v, %+v", r.released[0], r.Accounts())
	}
}
