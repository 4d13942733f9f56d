package uplink

import (
	"net/netip"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

func to(host byte, protocol uint8, needsAnswer bool) Packet {
	return Packet{Flow{netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 51, 100, host}), 443), protocol}, needsAnswer}
}

func TestAnUplinkIsDeadOnlyWhenAnswersThatAreDueHaveStopped(t *testing.T) {
	data, ack, voice, video := to(1, ippacket.TCP, true), to(1, ippacket.TCP, false), to(2, ippacket.UDP, false), to(3, ippacket.UDP, false)
	for name, c := range map[string]struct {
		before, stillIn, out []Packet
		want                 bool
	}{
		"a connection stalls":             {before: []Packet{ack}, out: []Packet{data}, want: true},
		"a call falls silent":             {before: []Packet{voice}, out: []Packet{voice}, want: true},
		"three new hosts do not answer":   {out: []Packet{to(7, ippacket.TCP, true), to(8, ippacket.TCP, true), to(9, ippacket.TCP, true)}, want: true},
		"one new host is off":             {before: []Packet{ack}, out: []Packet{to(9, ippacket.TCP, true)}},
		"one of two hosts goes off":       {before: []Packet{ack, voice}, stillIn: []Packet{voice}, out: []Packet{data, voice}},
		"a download ends beside a stream": {before: []Packet{data}, out: []Packet{video, ack}},
		"all flows end":                   {before: []Packet{data, voice}},
	} {
		var j Judge
		now := time.Unix(1000, 0)
		readings := func(count int, incoming, outgoing []Packet) bool {
			for range count {
				now = now.Add(Interval)
				j.Take(now, incoming, outgoing)
			}
			return j.IsDead()
		}
		readings(4, c.before, nil)
		if readings(3, c.stillIn, c.out) || readings(4, c.stillIn, c.out) != c.want || readings(300, c.stillIn, c.out) != c.want {
			t.Errorf("%s: %+v", name, j)
		}
		if readings(125, nil, nil) {
			t.Errorf("%s: the verdict outlasts all traffic", name)
		}
	}
}

func FuzzRead(f *testing.F) {
	here, there := netip.MustParseAddrPort("192.0.2.1:5000"), netip.MustParseAddrPort("198.51.100.1:443")
	f.Add(ippacket.NewTCP(here, there, 1, []byte("x")))
	f.Add(ippacket.NewUDP(here, there, 64, nil))
	f.Fuzz(func(t *testing.T, start []byte) {
		if p, counts := Read(start, false); counts && !p.Remote.Addr().IsGlobalUnicast() {
			t.Errorf("%+v", p)
		}
	})
}
