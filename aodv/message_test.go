package aodv

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// The words are laid out as in the diagrams of §5.
var wireFormats = map[string]message{
	"01 38 00 02  00000007  0a000006 00000009  0a000001 00000003": rreq{
		gratuitous: true, destinationOnly: true, unknown: true, hops: 2, id: 7,
		destination: at(6), destinationSeq: 9, originator: at(1), originatorSeq: 3,
	},
	"02 40 00 01  0a000006 00000009  0a000001 00001770": rrep{
		wantsAck: true, hops: 1, destination: at(6), destinationSeq: 9, originator: at(1), lifetime: 6 * time.Second,
	},
	"03 80 00 02  0a000006 00000009  0a000004 ffffffff": rerr{true, []unreachable{{at(6), 9}, {at(4), 1<<32 - 1}}},
	"01 00 00 00  00000007  0a000006 00000009  0a000001 00000003  40 04 0a000002": rreq{
		id: 7, destination: at(6), destinationSeq: 9, originator: at(1), originatorSeq: 3, avoid: []netip.Addr{at(2)},
	},
	"02 00 18 00  0a000706 00000009  0a000001 00000000  41 01 00": rrep{bits: 24, destination: at(0x706), destinationSeq: 9, originator: at(1), answer: true},
	"01 00 00 00  00000007  0a000006 00000009  0a000003 00000003  45 09 0a000001 0a000002 02": rreq{
		id: 7, destination: at(6), destinationSeq: 9, originator: at(3), originatorSeq: 3, query: query{at(1), at(2), 2},
	},
	"02 00 18 00  0a000706 00000009  0a000001 00000000  46 04 0a000005": rrep{bits: 24, destination: at(0x706), destinationSeq: 9, originator: at(1), end: at(5)},
	"04 00": rrepAck{},
}

func TestWireFormat(t *testing.T) {
	for text, m := range wireFormats {
		if got := m.marshal(); !reflect.DeepEqual(got, unhex(text)) {
			t.Errorf("%+v is %x, want %s", m, got, text)
		}
		for _, extension := range []string{"", "01 04 000003e8"} {
			if got, err := parse(unhex(text + extension)); err != nil || !reflect.DeepEqual(got, m) {
				t.Errorf("%s %s is %+v, %v", text, extension, got, err)
			}
		}
		bad := [][]byte{unhex(text + "01 04 00"), unhex(text + "80 00"), append(unhex(text), make([]byte, maxMessage)...)}
		for cut := range len(unhex(text)) {
			if fixed := map[byte]int{typeRREQ: 24, typeRREP: 20}[unhex(text)[0]]; cut != fixed { // there, only an extension is missing
				bad = append(bad, unhex(text)[:cut])
			}
		}
		for _, b := range bad {
			if _, err := parse(b); !errors.Is(err, ErrMalformed) {
				t.Errorf("%x gives %v", b, err)
			}
		}
	}
}

func FuzzReceive(f *testing.F) {
	for text := range wireFormats {
		f.Add(unhex(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r := newRouter(4)
		err := r.Receive(epoch, mesh.Hop{Interface: 1, Address: at(2)}, 5, data)
		work, stats := r.Step(epoch.Add(maxJitter)), r.Stats()
		if (err != nil) != (stats.Malformed+stats.Foreign == 1) || (err != nil && len(work.Routes)+len(work.Sends) > 0) {
			t.Fatalf("error %v, stats %+v, work %+v", err, stats, work)
		}
		for _, route := range work.Routes {
			if route.Destination.Contains(at(4)) || !meshPrefix.Contains(route.Destination.Addr()) {
				t.Fatalf("a route to %v", route.Destination)
			}
		}
		for _, s := range work.Sends {
			if _, err := parse(s.Data); err != nil {
				t.Fatalf("sent %x: %v", s.Data, err)
			}
		}
	})
}
