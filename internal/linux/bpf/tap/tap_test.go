package tap

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

type opener func(*net.Interface, tally.Config) (Log, error)

func forBoth(t *testing.T, test func(*testing.T, opener)) {
	t.Run("in the kernel", func(t *testing.T) { test(t, OpenInKernel) })
	t.Run("in the daemon", func(t *testing.T) { test(t, OpenInDaemon) })
}

// end is one of a veth pair, with its log.
type end struct {
	Log
	*netns.Namespace
	mac    mesh.MAC
	sender *wire.Wire

	mu    sync.Mutex
	bells []tally.Bell
}

func newWire(t *testing.T, open opener, c tally.Config) (near, far *end) {
	near, far = &end{Namespace: labtest.Namespace(t)}, &end{Namespace: labtest.Namespace(t)}
	labtest.Check(t, near.Wire("e0", far.Namespace, "e0"))
	for _, e := range []*end{near, far} {
		_ = e.Sysctl("ipv6/conf/e0/disable_ipv6", "1") // a kernel without IPv6 is as quiet
		labtest.Check(t, e.Netlink.LinkSetMTU(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "e0"}}, 4000), e.Up("e0"), e.Do(func() error {
			iface, err := net.InterfaceByName("e0")
			if err == nil {
				e.mac = mesh.MAC(iface.HardwareAddr)
				e.sender, err = wire.OpenSender(iface, dot11.IPv4)
			}
			if err == nil {
				e.Log, err = open(iface, c)
			}
			return err
		}))
		var listening sync.WaitGroup
		listening.Go(func() { e.Listen(e.ring) })
		t.Cleanup(func() {
			e.Stop()
			listening.Wait()
			e.Log.Close()
			_ = e.sender.Close()
		})
		if _, _, missed := e.read(); !missed {
			t.Error("the first reading vouches for the time before it")
		}
	}
	labtest.Eventually(t, "the wire carries frames", func() bool {
		_ = near.sender.SendAs(dot11.Ulfra, far.mac, []byte("hello")) // it is tried again
		return !far.Counts(near.mac).Heard.IsZero()
	})
	return near, far
}

func (e *end) ring(b tally.Bell) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.bells = append(e.bells, b)
}

func (e *end) rung() int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return len(e.bells)
}

func keep(packets *[]tally.Packet) func(tally.Packet) {
	return func(p tally.Packet) {
		p.At, p.Data = time.Time{}, bytes.Clone(p.Data)
		*packets = append(*packets, p)
	}
}

func (e *end) read() (heard, sent []tally.Packet, missed bool) {
	missed = !e.Read(keep(&heard), keep(&sent)).IsZero()
	return heard, sent, missed
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func drawPacket(random *rand.Rand) (uint16, []byte) {
	payload := make([]byte, pick(random, 0, 3, 17, 100, 131, 140, 1400, 1987, 2100))
	for i := range payload {
		payload[i] = byte(random.Uint32())
	}
	to := netip.AddrPortFrom(netip.MustParseAddr(pick(random, "10.0.0.2", "10.0.0.3", "169.254.1.1", "224.0.0.5", "fd00::2", "fd00::3", "fe80::1", "ff02::1")), pick[uint16](random, 9, 9, 9, tally.AODVPort))
	p, ttl, class := ippacket.NewUDP(to, to, 64, payload), pick[byte](random, 1, 64, 64, 255), pick[byte](random, 0, 0, 0xb8, 0xc0, 0xc2)
	protocol := pick[byte](random, ippacket.UDP, ippacket.UDP, ippacket.TCP, ippacket.ICMPv6)
	if to.Addr().Is6() {
		p[0], p[1], p[6], p[7] = 0x60|class>>4, class<<4, protocol, ttl
		return dot11.IPv6, p
	}
	p[1], p[4], p[8], p[9] = class, byte(random.Uint32()), ttl, protocol
	return dot11.IPv4, p
}

func drawFrame(random *rand.Rand, batman bool) (uint16, []byte) {
	etherType, packet := drawPacket(random)
	etherType = pick(random, etherType, etherType, etherType, etherType, dot11.ARP, 0x88cc)
	if random.IntN(10) == 0 {
		batman = !batman
	}
	if !batman {
		return etherType, packet
	}
	kind := pick(random, batadv.Data, batadv.Data, batadv.Fragment, batadv.FourAddress, batadv.LastUnicast, batadv.OGM)
	header := []byte{byte(kind), batadv.Version, 50, 0, 2, 0, 0, 0, 0, 9}
	if kind == batadv.FourAddress {
		header = append(header, 2, 0, 0, 0, 0, 1, pick[byte](random, 1, 2), 0)
	}
	header = append(header, pick[byte](random, 2, 2, 2, 1), 0, 0, 0, 0, 8, 2, 0, 0, 0, 0, 7)
	header = append(header, pick(random, nil, []byte{0x81, 0, 0, 5})...)
	return batadv.EtherType, append(binary.BigEndian.AppendUint16(header, etherType), packet...)
}

// The far end is sent tallies that are late, early, final or wrong.
func TestTheLogKeepsTheRulesOfItsModel(t *testing.T) {
	forBoth(t, func(t *testing.T, open opener) {
		for seed, c := range []tally.Config{{}, {Batman: true}, {Bridged: true}} {
			near, far := newWire(t, open, c)
			random, now := rand.New(rand.NewPCG(uint64(seed), 0)), time.Now()
			sender, receiver := &tally.Log{Config: c}, &tally.Log{Config: c}
			rings, shorts := 0, 0
			hear := func(etherType uint16, payload []byte) {
				labtest.Check(t, near.sender.SendAs(etherType, far.mac, payload))
				if receiver.Heard(now, tally.Frame{Neighbour: near.mac, EtherType: etherType, Payload: payload}) {
					shorts++
				}
			}
			for range 50 {
				var frames []tally.Frame
				tallies := []tally.Tally{sender.Counts(far.mac).Tally(now, false)}
				for range 40 { // a socket has room for so many
					f := tally.Frame{Neighbour: far.mac}
					f.EtherType, f.Payload = drawFrame(random, c.Batman)
					if sender.Sent(now, f) {
						rings++
					}
					frames, tallies = append(frames, f), append(tallies, sender.Counts(far.mac).Tally(now, false))
				}
				for i, f := range frames {
					if sent := tallies[min(max(i+pick(random, 0, 0, 0, -3, 3), 0), len(frames))]; random.IntN(4) == 0 {
						sent.Stage, sent.Sum[0] = pick(random, tally.Running, tally.Running, tally.Running, tally.Running, tally.Final, tally.Afresh, 0), sent.Sum[0]^pick[byte](random, 0, 0, 0, 0, 0, 0, 0, 1)
						hear(dot11.Ulfra, sent.Poll())
					}
					hear(f.EtherType, f.Payload)
				}
				var want, got [2][]tally.Packet
				receiver.Read(now, keep(&want[0]), keep(&want[1]))
				sender.Read(now, keep(&want[0]), keep(&want[1]))
				labtest.Eventually(t, "the bells have rung", func() bool { return near.rung() >= rings && far.rung() >= shorts })
				if !far.Read(keep(&got[0]), keep(&got[1])).IsZero() || !near.Read(keep(&got[0]), keep(&got[1])).IsZero() {
					t.Fatal("packets were missed")
				}
				if !reflect.DeepEqual(want, got) {
					t.Fatalf("%+v: heard and sent (-model +log):\n%s", c, cmp.Diff(want, got))
				}
			}
			want, got := sender.Counts(far.mac), near.Counts(far.mac)
			if got.Packets != want.Packets || got.Tallied != want.Tallied || got.Sum != want.Sum || got.SentTCP.IsZero() || got.Sent.Before(now) || got.Sent.After(time.Now()) {
				t.Errorf("%+v: the counts are %+v, and the model's %+v", c, got, want)
			}
			if near.rung() != rings || far.rung() != shorts || shorts == 0 || far.Counts(near.mac).Agreed.IsZero() {
				t.Errorf("%+v: %d and %d bells, and in the model %d and %d", c, near.rung(), far.rung(), rings, shorts)
			}
		}
	})
}

func TestALogThatIsNotReadKeepsItsNewestPacketsAndRingsOncePerPause(t *testing.T) {
	near, far := newWire(t, OpenInKernel, tally.Config{})
	near.SetPause(time.Second)
	const count = 20_000
	to, began := netip.MustParseAddrPort("10.0.0.2:9"), time.Now()
	for number := range uint32(count) {
		labtest.Check(t, near.sender.Send(far.mac, ippacket.NewUDP(to, to, 64, binary.BigEndian.AppendUint32(nil, number)[:4:4])))
		labtest.Check(t, near.sender.Send(far.mac, ippacket.NewTCP(to, to, number, make([]byte, number%1400))))
	}
	heard, _, missed := far.read()
	_, sent, _ := near.read()
	for _, packets := range [][]tally.Packet{heard, sent} {
		packets = slices.DeleteFunc(packets, func(p tally.Packet) bool { return p.Data[9] != ippacket.UDP })
		for i, p := range packets {
			if number := binary.BigEndian.Uint32(p.Data[28:]); int(number) != count-len(packets)+i {
				t.Fatalf("packet %d of %d has the number %d", i, len(packets), number)
			}
		}
		if len(packets) < 500 || !missed {
			t.Errorf("%d packets are kept, and missed is %v", len(packets), missed)
		}
	}
	labtest.Eventually(t, "the bell has rung", func() bool { return near.rung() > 0 })
	if most := 1 + int(time.Since(began)/time.Second); near.rung() > most || far.rung() > 0 {
		t.Errorf("%d and %d bells", near.rung(), far.rung())
	}
}

// A veth passes TCP's large packets whole, as a radio's GRO would make them.
func TestAMergedPacketHasTheSizeOfItsParts(t *testing.T) {
	forBoth(t, func(t *testing.T, open opener) {
		near, far := newWire(t, open, tally.Config{})
		labtest.Check(t, near.Up("e0", "10.0.0.1/24"), far.Up("e0", "10.0.0.2/24"))
		var listener net.Listener
		var tcp net.Conn
		labtest.Check(t, far.Do(func() (err error) { listener, err = net.Listen("tcp", "10.0.0.2:9"); return err }),
			near.Do(func() (err error) { tcp, err = net.Dial("tcp", "10.0.0.2:9"); return err }))
		defer func() { _, _ = listener.Close(), tcp.Close() }()
		_, err := tcp.Write(make([]byte, 20_000))
		labtest.Check(t, err)
		labtest.Eventually(t, "one has been heard", func() bool {
			heard, _, _ := far.read()
			return slices.ContainsFunc(heard, func(p tally.Packet) bool {
				h, _ := ippacket.ParseStart(p.Data)
				return p.Cut && len(p.Data) == tally.Snap && p.Segment > 1000 && h.Length > 2*p.Segment
			})
		})
	})
}
