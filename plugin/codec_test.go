package plugin

import (
	"errors"
	"net"
	"net/netip"
	"reflect"
	"testing"
	"time"
)

var (
	address = netip.MustParseAddr("10.0.0.2")
	prefix  = netip.MustParsePrefix("10.0.0.0/24")
	samples = []message{
		hello{Version, 7}, bye{}, Purge{prefix}, Lifetime{netip.MustParsePrefix("fd00::/8"), time.Second}, Claim{prefix, false}, Unclaim{prefix, true},
		Release{prefix}, Watch{Hop{Interface: 3, Address: address}, true, time.Minute}, Packet{7, Hop{Interface: 3, Address: address}, make([]byte, MaxPacket)}, Return{7, []byte{1}}, Return{ID: 7},
		Feedback{3, net.HardwareAddr{2, 0, 0, 0, 0, 2}, true, []byte{1}},
		Alternates{prefix, []Hop{{Interface: 3, Address: address}, {Interface: 4, Address: netip.MustParseAddr("fe80::2")}}, time.Second}, Alternates{Prefix: prefix},
		Redundant{prefix, prefix, []Hop{{Interface: 3, Address: address}}, time.Second}, Redundant{Prefix: prefix},
		stateBegin{7}, stateEnd{}, refusal{reason: "no"}, refusal{"why", Claim{Prefix: netip.MustParsePrefix("10.0.0.0/8")}}, Need{address, true, false}, Used{[]netip.Addr{address}},
		Link{3, net.HardwareAddr{2, 0, 0, 0, 0, 2}, []netip.Addr{address, netip.MustParseAddr("fe80::2")}, Suspect, 200 * time.Millisecond, true, true, []netip.Addr{address}, 3, true, true},
		Quality{3, net.HardwareAddr{2, 0, 0, 0, 0, 2}, -70, 24_000, 50, 7}, PurgeQueue{3, net.HardwareAddr{2, 0, 0, 0, 0, 2}, 2},
	}
)

func TestEveryMessageSurvivesTheWire(t *testing.T) {
	for _, m := range samples {
		b, err := marshal(m)
		if got, err2 := unmarshal(b); err != nil || err2 != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%#v came back as %#v: %v, %v", m, got, err, err2)
		}
		for cut := range len(b) {
			if _, err := unmarshal(b[:cut]); !errors.Is(err, errMalformed) {
				t.Errorf("%#v cut to %d bytes gives %v", m, cut, err)
			}
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	for _, m := range samples {
		b, _ := marshal(m)
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := unmarshal(data)
		if _, isText := m.(refusal); err != nil || isText {
			return
		}
		b, err := marshal(m)
		if again, err2 := unmarshal(b); err != nil || err2 != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%#v came back as %#v: %v, %v", m, again, err, err2)
		}
	})
}
