package scene

import (
	"net/netip"
	"slices"
	"time"
)

// Site is what the nodes run besides ulfrad, and how they are set up. Its zero value is ulfra's AODV on bare nodes.
type Site struct {
	Routing Routing
	// Interval is that of batman-adv's originator messages, if not its own.
	Interval time.Duration
	// Plain are the nodes without ulfrad. Under AODV they run it with hellos and no salvage, as a router of RFC 3561 would.
	Plain []int
	// Gateways have a wire to the Internet, and announce a default route.
	Gateways []int
	// Table, if set, takes the routing daemon's routes in place of the main table. Policy rules lead to it.
	Table int
	// Firewall is like OpenWrt's: it tracks connections, and drops by default.
	Firewall bool
}

// Routing names a routing daemon.
type Routing string

// The daemons. BIRD and FRR run OSPF with BFD.
const (
	AODV   Routing = ""
	Babeld Routing = "babeld"
	BIRD   Routing = "bird"
	FRR    Routing = "frr"
	Olsrd  Routing = "olsrd"
	// Under batman-adv, each flow runs between hosts that are bridged in at its nodes.
	BatmanIV Routing = "batman-iv"
	BatmanV  Routing = "batman-v"
)

// IsBatman reports whether it is batman-adv.
func (r Routing) IsBatman() bool { return r == BatmanIV || r == BatmanV }

// Internet stands in for a node, as a flow's destination.
const Internet = -1

// InternetAddress is the one host there.
var InternetAddress = netip.MustParseAddr("198.51.100.1")

// Destination returns the address that a flow is sent to.
func (f Flow) Destination() netip.Addr {
	if f.To == Internet {
		return InternetAddress
	}
	return Address(f.To)
}

// HasUlfra reports whether a node runs it.
func (s Site) HasUlfra(node int) bool { return !slices.Contains(s.Plain, node) }

// IsGateway reports whether a node is one.
func (s Site) IsGateway(node int) bool { return slices.Contains(s.Gateways, node) }

// WithoutUlfra returns the same scene with ulfrad on no node.
func (s Scene) WithoutUlfra() Scene {
	s.Plain = nil
	for node := 1; node <= s.Nodes; node++ {
		s.Plain = append(s.Plain, node)
	}
	return s
}
