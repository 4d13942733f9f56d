package survey

import (
	"net"
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// AreBeyondMesh reports whether a tunnel reaches any of its far ends through the mesh's other interfaces.
// Under AODV a far end in the mesh's prefixes counts, though it has no route yet.
func AreBeyondMesh(c config.Config, tunnel string, ends []netip.Addr) bool {
	var others []int
	for _, name := range c.Interfaces {
		for _, device := range Routed(name, c.Routing) {
			if iface, err := net.InterfaceByName(device); err == nil && device != tunnel {
				others = append(others, iface.Index)
			}
		}
	}
	isInPrefix := func(p netip.Prefix) bool { return slices.ContainsFunc(ends, p.Contains) }
	return stacked.AreRoutedBy(ends, others) || (c.Routing == config.AODV && len(others) > 0 && slices.ContainsFunc(c.Prefixes, isInPrefix))
}
