package kernel

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/core/fib"
)

func TestCovers(t *testing.T) {
	ranges := func(edges ...byte) (r []fib.Range) {
		for i := 0; i < len(edges); i += 2 {
			r = append(r, fib.Range{First: netip.AddrFrom4([4]byte{3: edges[i]}), Last: netip.AddrFrom4([4]byte{3: edges[i+1]})})
		}
		return r
	}
	outer := ranges(2, 5, 8, 9)
	for _, inner := range [][]fib.Range{nil, outer, ranges(2, 2, 4, 5, 9, 9)} {
		if !covers(outer, inner) {
			t.Errorf("%v is not covered", inner)
		}
	}
	for _, inner := range [][]fib.Range{ranges(1, 2), ranges(5, 8), ranges(2, 5, 6, 6), ranges(10, 10)} {
		if covers(outer, inner) {
			t.Errorf("%v is covered", inner)
		}
	}
}

// A comment in our table must never name a file outside the sysctls.
func FuzzParseSysctl(f *testing.F) {
	f.Add("w0.5/forwarding=0")
	f.Add("../ip_forward=1")
	f.Fuzz(func(t *testing.T, text string) {
		s, ok := parseSysctl(text)
		inside := strings.HasPrefix(s.path(), "/proc/sys/net/ipv4/conf") || strings.HasPrefix(s.path(), "/proc/sys/net/ipv4/neigh")
		if ok && (s.String() != text || !inside) {
			t.Fatalf("%q is %#v", text, s)
		}
	})
}
