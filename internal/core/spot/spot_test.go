package spot

import (
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

var (
	sender, relay, far = mesh.MAC{2, 1}, mesh.MAC{2, 2}, mesh.MAC{2, 3}
	own, server        = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.3")
)

// pair is a sender and its relay, with a flow of 50 large packets a second.
type pair struct {
	now      time.Time
	checkers map[mesh.MAC]*Checker
	logs     map[mesh.MAC]*tally.Log
	crosses  func(size int) bool
	forwards func(packet []byte) (sent []byte)
	duty     Duty
	checks   int
}

func relayed(packet []byte) []byte {
	packet = slices.Clone(packet)
	packet[8]--
	return packet
}

func newPair() *pair {
	p := &pair{now: time.Unix(1000, 0), crosses: func(int) bool { return true }, forwards: relayed, duty: Bound}
	p.checkers, p.logs = map[mesh.MAC]*Checker{}, map[mesh.MAC]*tally.Log{sender: {}, relay: {}}
	never := func(mesh.Link) bool { return false }
	for end, addresses := range map[mesh.MAC][]netip.Addr{sender: {own}, relay: nil} {
		p.checkers[end] = New(Config{
			MayCheck: func(mesh.Link) bool { return true }, IsProbed: never, IsCrowded: never,
			OwnAddresses: func() []netip.Addr { return addresses }, AddressesOf: func(mesh.Link) []netip.Addr { return nil },
			DutyTo: func(time.Time, mesh.Link, mesh.Flow) Duty { return p.duty },
		})
	}
	return p
}

func (p *pair) send(packet []byte) {
	p.logs[sender].Sent(p.now, tally.Frame{Neighbour: relay, EtherType: dot11.IPv4, Payload: packet})
	p.checkers[sender].Carried(p.now, mesh.Link{MAC: relay}, p.now)
	if !p.crosses(len(packet)) {
		return
	}
	p.logs[relay].Heard(p.now, tally.Frame{Neighbour: sender, EtherType: dot11.IPv4, Payload: packet})
	if sent := p.forwards(packet); sent != nil {
		p.logs[relay].Sent(p.now, tally.Frame{Neighbour: far, EtherType: dot11.IPv4, Payload: sent})
	}
}

func (p *pair) step(end mesh.MAC) {
	c, log := p.checkers[end], p.logs[end]
	work := c.Step(p.now)
	for _, s := range work.Samples {
		c.Sampled(p.now, s.Take(log))
	}
	for _, s := range work.Sightings {
		c.Sighted(s.Look(log, []Log{log}))
	}
	for _, canary := range work.Canaries {
		p.send(canary.Packet)
	}
	for _, m := range work.Sends {
		if m.Kind == Check {
			p.checks++
		}
		if p.crosses(m.PadTo) {
			p.checkers[m.To.MAC].Receive(p.now, mesh.Link{MAC: end}, m.Message)
		}
	}
}

func (p *pair) run(d time.Duration) control.Fault {
	for tick := range int(d / time.Millisecond) {
		p.now = p.now.Add(time.Millisecond)
		if tick%20 == 0 {
			p.send(ippacket.NewUDP(netip.AddrPortFrom(own, 1), netip.AddrPortFrom(server, 2), 64, make([]byte, 1400)))
		}
		p.step(sender)
		p.step(relay)
	}
	finding, _ := p.checkers[sender].Verdict(mesh.Link{MAC: relay})
	return finding.Fault
}

func TestOnlyAFaultIsFoundAndItEndsByItself(t *testing.T) {
	isCanary := func(packet []byte) bool { return len(packet) < 100 }
	for name, c := range map[string]struct {
		spoil func(*pair)
		want  control.Fault
	}{
		"healthy":          {func(*pair) {}, ""},
		"large frames":     {func(p *pair) { p.crosses = func(size int) bool { return size <= 1400 } }, control.LargeFrames},
		"forwards nothing": {func(p *pair) { p.forwards = func([]byte) []byte { return nil } }, control.NoForwarding},
		"has no route":     {func(p *pair) { p.forwards, p.duty = func([]byte) []byte { return nil }, Excused }, ""},
		"a queue drops the flow, and not a check of its size": {func(p *pair) {
			p.crosses = func(size int) bool { return size != 1428 || p.now.UnixMilli()%20 != 1 }
		}, ""},
		"refuses one flow": {func(p *pair) {
			p.forwards = func(packet []byte) []byte { return map[bool][]byte{true: relayed(packet)}[isCanary(packet)] }
		}, ""},
		"masquerades": {func(p *pair) {
			p.forwards = func(packet []byte) []byte { return slices.Replace(relayed(packet), 15, 16, 2) }
		}, ""},
	} {
		p := newPair()
		p.run(2 * time.Second)
		c.spoil(p)
		p.run(700 * time.Millisecond)
		if _, isAvoided := p.checkers[sender].Verdict(mesh.Link{MAC: relay}); isAvoided != (c.want != "") {
			t.Errorf("%s: avoided %t", name, isAvoided)
		}
		p.checks = 0
		if got := p.run(20 * time.Second); got != c.want || p.checks > 20*5 || p.checkers[relay].Refuses() != (got == control.NoForwarding) {
			t.Errorf("%s: later %q, after %d checks", name, got, p.checks)
		}
		healthy := newPair()
		p.crosses, p.forwards = healthy.crosses, healthy.forwards
		if got := p.run(time.Second); got != "" || p.checkers[relay].Refuses() {
			t.Errorf("%s: %q stays", name, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Message{Kind: Check, ID: 7, Span: time.Second, Size: 1400, Flows: []mesh.Flow{{Source: own, Destination: server}}}.Marshal())
	f.Add(Message{Kind: Answer, ID: 7, Fates: []Fate{Forwarded, Stopped}}.Marshal())
	f.Fuzz(func(t *testing.T, payload []byte) {
		m, err := Parse(payload)
		if err != nil {
			return
		}
		if again, err := Parse(m.Marshal()); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v reads back as %+v: %v", m, again, err)
		}
		p := newPair()
		p.run(50 * time.Millisecond)
		p.checkers[relay].Receive(p.now, mesh.Link{MAC: sender}, m)
		p.checkers[sender].Receive(p.now, mesh.Link{MAC: relay}, m)
		p.run(5 * time.Millisecond)
	})
}
