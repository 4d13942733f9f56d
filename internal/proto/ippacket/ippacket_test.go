package ippacket

import (
	"bytes"
	"net/netip"
	"testing"
)

func udp(from, to string) []byte {
	return NewUDP(netip.MustParseAddrPort(from), netip.MustParseAddrPort(to), 64, make([]byte, 1400))
}

func TestWhichPacketsGetAnICMPError(t *testing.T) {
	with := func(b []byte, changes map[int]byte) []byte {
		for at, value := range changes {
			b[at] = value
		}
		return b
	}
	v4 := func() []byte { return udp("10.0.0.1:1", "10.0.0.2:2") }
	v6 := func() []byte { return udp("[fd00::1]:1", "[fd00::2]:2") }
	for name, c := range map[string]struct {
		packet []byte
		size   int
	}{
		"IPv4": {v4(), 556}, "IPv6": {v6(), 1240}, "an echo request": {with(v4(), map[int]byte{9: ICMP, 20: 8}), 556},
		"an ICMP error": {with(v4(), map[int]byte{9: ICMP, 20: 3}), 0}, "an ICMPv6 error": {with(v6(), map[int]byte{6: ICMPv6, 40: 1}), 0},
		"a later fragment": {with(v4(), map[int]byte{7: 1}), 0}, "multicast": {udp("10.0.0.1:1", "224.0.0.1:2"), 0},
		"no source": {udp("0.0.0.0:1", "10.0.0.2:2"), 0}, "cut short": {v4()[:100], 0},
	} {
		to, message := Unreachable(c.packet)
		if len(message) != c.size || (c.size > 0 && (!bytes.HasPrefix(c.packet, message[8:]) || (to.Is4() && Checksum(message) != 0))) {
			t.Errorf("%s: %d bytes to %v, want %d", name, len(message), to, c.size)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(udp("10.0.0.1:1", "10.0.0.2:2"))
	f.Add(udp("[fd00::1]:1", "[fd00::2]:2"))
	f.Fuzz(func(t *testing.T, data []byte) {
		h, err := Parse(data)
		if _, message := Unreachable(data); (err == nil && (h.Offset > h.Length || h.Length > len(data))) || (err != nil && message != nil) {
			t.Fatalf("%+v, %v", h, err)
		}
	})
}

func TestAChecksumLeftToTheDeviceIsFinishedOnce(t *testing.T) {
	packet := NewUDP(netip.MustParseAddrPort("10.0.0.1:1"), netip.MustParseAddrPort("10.0.0.2:2"), 64, []byte("odd"))
	h, _ := Parse(packet)
	pseudo := append(packet[12:20:20], 0, UDP, 0, 11)
	for _, field := range [][2]byte{{0, 0}, {0x14, 0x1f}} {
		copy(packet[26:], field[:])
		FinishChecksum(h, packet)
		FinishChecksum(h, packet)
		if valid := Checksum(append(pseudo, packet[20:]...)) == 0; valid != (field[0] != 0) {
			t.Errorf("%x became %x", field, packet[26:28])
		}
	}
}

func TestOnlyAPacketWithECNIsMarkedCongested(t *testing.T) {
	for address, ect := range map[string]byte{"10.0.0.1:1": 0x02, "[fd00::1]:1": 0x20} {
		end := netip.MustParseAddrPort(address)
		b := NewTCP(end, end, 1, []byte("data"))
		if before := bytes.Clone(b); MarkCongested(b) || !bytes.Equal(b, before) {
			t.Errorf("%s: a packet without ECN became %x", address, b)
		}
		b[1] |= ect
		marked := MarkCongested(b)
		if h, _ := Parse(b); !marked || h.Class != 3 || (h.Source.Is4() && Checksum(b[:20]) != 0) {
			t.Errorf("%s: %x", address, b)
		}
	}
}
