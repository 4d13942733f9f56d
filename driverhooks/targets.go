package driverhooks

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// A neighbour may have given up an address that this node still knows it by, and its kernel answers no echo for that one.
// So echoes ask for the address that last answered, and every other echo of a silence tries one of the rest.

// maxTargets bounds the neighbours that are remembered.
const maxTargets = 1024

// targets chooses the address that an echo asks for.
type targets struct {
	mu    sync.Mutex
	byMAC map[mesh.MAC]target
}

type target struct {
	usual      netip.Addr
	unanswered int
}

// choose takes a neighbour's addresses, of which there must be one.
func (t *targets) choose(neighbour mesh.MAC, addresses []netip.Addr) netip.Addr {
	t.mu.Lock()
	defer t.mu.Unlock()
	known, isKnown := t.byMAC[neighbour]
	if t.byMAC == nil || (!isKnown && len(t.byMAC) >= maxTargets) {
		t.byMAC = map[mesh.MAC]target{}
	}
	if !slices.Contains(addresses, known.usual) {
		known.usual = likeliest(addresses)
	}
	missed := known.unanswered
	known.unanswered++
	t.byMAC[neighbour] = known

	if missed == 0 || missed%2 == 1 {
		return known.usual
	}
	others := slices.DeleteFunc(slices.Clone(addresses), func(a netip.Addr) bool { return a == known.usual })
	if len(others) == 0 {
		return known.usual
	}
	return others[(missed/2-1)%len(others)]
}

// likeliest prefers IPv4, whose echo does not depend on the kernel's neighbour table, and then a link-local address.
func likeliest(addresses []netip.Addr) netip.Addr {
	if i := slices.IndexFunc(addresses, netip.Addr.Is4); i >= 0 {
		return addresses[i]
	}
	return addresses[max(0, slices.IndexFunc(addresses, netip.Addr.IsLinkLocalUnicast))]
}

// answered takes the address that a neighbour has answered for.
func (t *targets) answered(neighbour mesh.MAC, address netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, isKnown := t.byMAC[neighbour]; isKnown {
		t.byMAC[neighbour] = target{usual: address}
	}
}
