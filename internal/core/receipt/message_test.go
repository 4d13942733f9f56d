package receipt

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// The first two are the examples of docs/protocols/receipts.md.
var examples = map[string]Message{
	"756c667202010002000700000a0b0c0d400102030440": {Kind: Ask, ID: 7, Digests: []Digest{{0x0a0b0c0d, 64}, {0x01020304, 64}}},
	"756c667202020002000703e840":                   {Kind: Receipt, ID: 7, Span: 1000 * ms, Heard: []bool{false, true}},
	"756c66720203100100080064040a0000010a0000040a0b0c0d4000": {
		Kind: Trace, ID: 8, Hops: 16, Span: 100 * ms, Source: port(1).Addr(), Destination: port(4).Addr(), Digests: []Digest{{0x0a0b0c0d, 64}}, Heard: []bool{false},
	},
	"756c667202028002000703e840010a0b0c0d": {Kind: Receipt, ID: 7, Span: 1000 * ms, Heard: []bool{false, true}, Cooperates: true, Unvouched: []uint32{0x0a0b0c0d}},
	"756c6672020a00000009012c":             {Kind: Short, ID: 9, Span: 300 * ms},
	"756c6672020480010008000080":           {Kind: Traced, ID: 8, Met: true, Heard: []bool{true}},
	"756c66720204c0010008000000":           {Kind: Traced, ID: 8, Met: true, StopsCopies: true, Heard: []bool{false}},
}

func TestTheFramesOnTheAir(t *testing.T) {
	for text, want := range examples {
		frame, _ := hex.DecodeString(text)
		if got, err := Parse(append(frame, 0, 0, 0)); err != nil || !reflect.DeepEqual(got, want) || !bytes.Equal(want.Marshal(), frame) {
			t.Errorf("%s is read as %+v, %v, and written as %x", text, got, err, want.Marshal())
		}
		if _, err := Parse(frame[:len(frame)-1]); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s, cut short: %v", text, err)
		}
	}
	for _, other := range []string{dot11.Poll, dot11.Poll + "\x00\x00", dot11.Poll + "\x05", "ulfr\x01\x03\xe8"} {
		if _, err := Parse([]byte(other)); !errors.Is(err, ErrOther) {
			t.Errorf("%q: %v", other, err)
		}
	}
	longest := Message{Kind: Trace, Source: netip.IPv6Loopback(), Destination: netip.IPv6Loopback(), Digests: make([]Digest, MaxDigests), Heard: make([]bool, MaxDigests)}
	if size := len(longest.Marshal()); size > MaxMessage {
		t.Errorf("the longest has %d bytes", size)
	}
}

func FuzzMessages(f *testing.F) {
	for text := range examples {
		frame, _ := hex.DecodeString(text)
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		m, err := Parse(frame)
		if err != nil {
			return
		}
		if again, err := Parse(m.Marshal()); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v is read again as %+v, %v", m, again, err)
		}
		s := newSquare(t)
		s.send(2, udp(1, 64))
		s.silent[2] = true
		s.wait(ms)
		s.books[1].Receive(s.now, key(2), m, false)
		s.wait(2 * ms)
		if s.sent[1] > 4 {
			t.Fatalf("%+v has brought %d frames", m, s.sent[1])
		}
	})
}

func TestADigestOutlastsForwardingAndOffload(t *testing.T) {
	for name, packet := range map[string][]byte{"UDP": ippacket.NewUDP(port(1), port(4), 64, make([]byte, 1400)), "TCP": ippacket.NewTCP(port(1), port(4), 5, make([]byte, 1400))} {
		want, _ := DigestOf(packet)
		h, _ := ippacket.Parse(packet)
		at, sum := ippacket.Offloaded(h, packet)
		binary.BigEndian.PutUint16(packet[at:], sum)
		packet[1], packet[8], packet[10] = 3, 63, 0xff
		if got, ok := DigestOf(packet[:Snap]); !ok || got != (Digest{want.Sum, 63}) {
			t.Errorf("%s: %v, and then %v", name, want, got)
		}
	}
}

func TestMergedSegmentsHaveTheDigestsOfTheirParts(t *testing.T) {
	var want []Digest
	for i, size := range []int{1000, 1000, 300} {
		d, _ := DigestOf(ippacket.NewTCP(port(1), port(4), uint32(7+1000*i), make([]byte, size)))
		want = append(want, d)
	}
	if got, ok := AppendSegments(nil, ippacket.NewTCP(port(1), port(4), 7, make([]byte, 2300))[:Snap], 1000); !ok || !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if _, ok := AppendSegments(nil, udp(1, 64), 1); ok {
		t.Error("merged UDP is taken for understood")
	}
}

func FuzzDigestOf(f *testing.F) {
	f.Add(udp(1, 64), 1)
	f.Add(tcp(1), 1)
	f.Fuzz(func(t *testing.T, packet []byte, size int) {
		whole, ok := DigestOf(packet)
		if start, startOK := DigestOf(packet[:min(len(packet), Snap)]); start != whole || startOK != ok {
			t.Fatalf("%v from the whole, and %v from its start", whole, start)
		}
		if parts, merged := AppendSegments(nil, packet, size); !merged && len(parts) > 0 {
			t.Fatalf("parts %v", parts)
		}
		newEntry(newSquare(t).now, packet)
	})
}
