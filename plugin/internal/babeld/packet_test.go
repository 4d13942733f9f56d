package babeld

import (
	"net/netip"
	"slices"
	"testing"
)

// sample has padding, a hello, an IHU for fe80::1, and a packet counter.
var sample = []byte{magic, version, 0, 32, 0, 4, 6, 0, 0, 0, 1, 1, 144, 5, 14, 3, 0, 1, 0, 4, 176, 0, 0, 0, 0, 0, 0, 0, 1, 17, 5, 0, 0, 0, 1, 9}

func TestParse(t *testing.T) {
	if p, ok := parse(sample); !ok || !p.authenticated || !slices.Equal(p.ihus, []ihu{{netip.MustParseAddr("fe80::1"), 256, 1200}}) {
		t.Errorf("%+v, %v", p, ok)
	}
	for size := range sample {
		if _, ok := parse(sample[:size]); ok {
			t.Errorf("%d bytes of it are taken", size)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, b []byte) {
		p, _ := parse(b)
		for _, i := range p.ihus {
			if again, ok := parse(i.marshal()); !ok || again.ihus[0] != (ihu{cost: i.cost, interval: i.interval}) {
				t.Fatalf("%+v came back as %+v", i, again)
			}
		}
	})
}
