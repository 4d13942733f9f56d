package tap

import (
	"net"
	"net/netip"
	"testing"

	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
)

// A veth offloads checksums, and passes TCP's large packets whole, as a radio's GRO would make them.
func TestWhatBothEndsOfAWireSee(t *testing.T) {
	near, far := labtest.Namespace(t), labtest.Namespace(t)
	labtest.Check(t, near.Wire("e0", far, "e0"), near.Up("e0", "10.0.0.1/24"), far.Up("e0", "10.0.0.2/24"))
	open := func(ns *netns.Namespace) (tap *Tap) {
		labtest.Check(t, ns.Do(func() error {
			iface, err := net.InterfaceByName("e0")
			if err == nil {
				tap, err = Open(iface, Config{HeardBytes: 100})
			}
			return err
		}))
		t.Cleanup(tap.Close)
		return tap
	}
	sender, receiver, to := open(near), open(far), netip.MustParseAddrPort("10.0.0.2:9")
	var listener net.Listener
	var udp, tcp net.Conn
	labtest.Check(t, far.Do(func() (err error) { listener, err = net.Listen("tcp", to.String()); return err }),
		near.Do(func() (err error) { tcp, err = net.Dial("tcp", to.String()); return err }),
		near.Do(func() (err error) { udp, err = net.Dial("udp", to.String()); return err }))
	defer func() { _, _, _ = listener.Close(), tcp.Close(), udp.Close() }()
	_, err := udp.Write(make([]byte, 1000))
	_, err2 := tcp.Write(make([]byte, 5000))
	labtest.Check(t, err, err2)

	var finished, cut, merged bool
	labtest.Eventually(t, "each has seen its packets", func() bool {
		sender.Read(func(p Packet) {
			if h, err := ippacket.Parse(p.Data); err == nil && h.Protocol == ippacket.UDP && p.To.IsUnicast() {
				at, pseudo := ippacket.Offloaded(h, p.Data)
				finished = at > 0 && ippacket.Checksum(append([]byte{byte(pseudo >> 8), byte(pseudo)}, p.Data[h.Offset:]...)) == 0
			}
		})
		receiver.Read(func(p Packet) {
			h, _ := ippacket.ParseStart(p.Data)
			cut = cut || (h.Protocol == ippacket.UDP && len(p.Data) == 100 && !p.To.IsUnicast())
			merged = merged || (h.Protocol == ippacket.TCP && p.Segment > 1000 && h.Length > 2*p.Segment)
		})
		return finished && cut && merged
	})

	for range 2 * Slots {
		_, _ = udp.Write(nil) // every other one reports that the port is closed
		_, _ = udp.Write(nil)
	}
	if count, missed := sender.Read(func(Packet) {}); count != Slots || !missed {
		t.Errorf("after a flood, %d packets and missed %v", count, missed)
	}
}
