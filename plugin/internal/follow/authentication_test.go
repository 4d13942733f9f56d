package follow

import (
	"net/netip"
	"testing"

	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

func hello(source netip.Addr, authType byte) []byte {
	const ipHeader, ospfHeader, protocol = 20, 24, 9
	packet := ippacket.NewUDP(netip.AddrPortFrom(source, 0), netip.MustParseAddrPort("224.0.0.5:0"), 1, make([]byte, ospfHeader-8))
	packet[protocol], packet[ipHeader], packet[ipHeader+15] = OSPF.Number, 2, authType
	return packet
}

func TestOnlyOurOwnDaemonShowsWhetherItAuthenticates(t *testing.T) {
	own, other := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.66")
	for _, c := range []struct {
		source            netip.Addr
		authType          byte
		authenticated, ok bool
	}{{own, 0, false, true}, {own, 2, true, true}, {other, 0, false, false}, {other, 2, false, false}} {
		if authenticated, ok := (speaker{OSPF, 1}).read(hello(c.source, c.authType), []netip.Addr{own}); authenticated != c.authenticated || ok != c.ok {
			t.Errorf("%+v gives %t, %t", c, authenticated, ok)
		}
	}
}

func FuzzOutgoing(f *testing.F) {
	own := netip.MustParseAddr("10.0.0.1")
	f.Add(hello(own, 2))
	f.Fuzz(func(t *testing.T, packet []byte) {
		overUDP := &Protocol{Number: ippacket.UDP, Port: 3784, Authenticated: OSPF.Authenticated}
		for _, p := range []*Protocol{OSPF, overUDP} {
			if authenticated, ok := (speaker{p, 1}).read(packet, []netip.Addr{own}); authenticated && !ok {
				t.Fatal("a packet of another protocol is authenticated")
			}
		}
	})
}
