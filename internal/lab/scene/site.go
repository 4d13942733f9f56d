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
	// Slow are the nodes whose ulfrad has only the SlowQuota in each SlowPeriod, as a control group gives it.
	Slow []int
	// Gateways have a wire to the Internet, and announce a default route.
	Gateways []int
	// Table, if set, takes the routing daemon's routes in place of the main table. Policy rules lead to it.
	Table int
	// Firewall is like OpenWrt's: it tracks connections, and drops by default.
	Firewall bool
	// DropInvalid has every node drop the forwarded packets that its connection tracking calls invalid.
	DropInvalid bool
	// NoTransit are the nodes that relay for nobody: routing avoids them, and their firewall drops UDP and TCP that it would relay.
	NoTransit []int
	// Servers have a LAN with the ServerAddress on it, and announce that.
	// With two, it is anycast. Private have a LAN of the same numbers, and keep it to themselves.
	Servers, Private []int
}

// What a slow daemon has of a core.
const SlowQuota, SlowPeriod = 3 * time.Millisecond, 100 * time.Millisecond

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

// These stand in for a node, as a flow's destination.
const (
	Internet = -1
	Server   = -2
)

// ServerAddress is that of the host on each server's LAN, and ServerPrefix has all such LANs, as AODV needs.
var (
	ServerAddress = netip.MustParseAddr("172.16.7.2")
	ServerLAN     = netip.MustParsePrefix("172.16.7.0/24")
	ServerPrefix  = netip.MustParsePrefix("172.16.0.0/16")
)

// InternetAddress is the one host there.
var InternetAddress = netip.MustParseAddr("198.51.100.1")

// Destination returns the address that a flow is sent to.
func (f Flow) Destination() netip.Addr {
	switch {
	case f.To == Internet:
		return InternetAddress
	case f.To == Server:
		return ServerAddress
	case f.IPv6:
		return Address6(f.To)
	}
	return Address(f.To)
}

// HasUlfra reports whether a node runs it.
func (s Site) HasUlfra(node int) bool { return !slices.Contains(s.Plain, node) }

// IsSlow reports whether a node's ulfrad is.
func (s Site) IsSlow(node int) bool { return slices.Contains(s.Slow, node) }

// IsGateway reports whether a node is one.
func (s Site) IsGateway(node int) bool { return slices.Contains(s.Gateways, node) }

// IsServer reports whether a node announces the servers' LAN.
func (s Site) IsServer(node int) bool { return slices.Contains(s.Servers, node) }

// HasServerLAN reports whether a node has a LAN of those numbers, announced or not.
func (s Site) HasServerLAN(node int) bool {
	return s.IsServer(node) || slices.Contains(s.Private, node)
}

// Relays reports whether a node does so for others.
func (s Site) Relays(node int) bool { return !slices.Contains(s.NoTransit, node) }

// WithoutUlfra returns the same scene with ulfrad on no node.
func (s Scene) WithoutUlfra() Scene {
	s.Plain = nil
	for node := 1; node <= s.Nodes; node++ {
		s.Plain = append(s.Plain, node)
	}
	return s
}
