package driverhooks

import (
	"net/netip"
	"testing"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

func TestASilenceTriesEachAddressAndTheOneThatAnswersIsKept(t *testing.T) {
	local, old, fresh := netip.MustParseAddr("fe80::2"), netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.9")
	neighbour, addresses := mesh.MAC{2, 0, 0, 0, 0, 2}, []netip.Addr{local, old, fresh}
	var echoes targets
	want := func(asked ...netip.Addr) {
		t.Helper()
		for i, address := range asked {
			if got := echoes.choose(neighbour, addresses); got != address {
				t.Fatalf("echo %d asks for %v, want %v", i, got, address)
			}
		}
	}
	want(old, old, local, old, fresh)
	echoes.answered(neighbour, fresh)
	want(fresh, fresh, local, fresh, old)
	addresses = addresses[:1]
	want(local, local, local)
}
