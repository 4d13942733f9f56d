// Package scene describes an experiment: who hears whom, what goes wrong and
// when, and the traffic. Nodes are numbered from 1, and times count from the
// first packet.
package scene

import (
	"net/netip"
	"slices"
	"time"
)

// Scene is one experiment. Every tier of the lab plays the same description.
type Scene struct {
	Name     string
	Nodes    int
	Seed     uint64
	Duration time.Duration
	PHY      PHY
	Links    []Link
	Outages  []Outage
	Flows    []Flow
}

// PHY names the radios' timing and rates.
type PHY string

// The PHYs.
const (
	OFDM PHY = "g" // 802.11g, from 24 Mbit/s down to 6
	DSSS PHY = "b" // 802.11b, fixed at 11 Mbit/s as in the paper
)

// Link joins two nodes that hear each other.
type Link struct{ A, B int }

// Outage silences a node, or with a Peer only the link between the two.
type Outage struct {
	Node, Peer int
	At, For    time.Duration
}

// Silent reports whether a node is cut off from all others.
func (s Scene) Silent(node int, at time.Duration) bool {
	return slices.ContainsFunc(s.Outages, func(o Outage) bool {
		return o.Node == node && o.Peer == 0 && o.At <= at && at < o.At+o.For
	})
}

// Flow is UDP at a constant rate.
type Flow struct {
	From, To int
	Rate     int // packets a second
	Size     int // bytes of UDP payload
}

// Interval returns the time between packets.
func (f Flow) Interval() time.Duration { return time.Second / time.Duration(f.Rate) }

// Prefix holds the address of every node.
var Prefix = netip.MustParsePrefix("10.0.0.0/16")

// Address returns a node's address.
func Address(node int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 0, byte(node >> 8), byte(node)})
}

// MAC returns a node's hardware address.
func MAC(node int) [6]byte { return [6]byte{2, 0, 0, 0, byte(node >> 8), byte(node)} }

// NodeOf undoes MAC. It returns 0 for an address that is no node's.
func NodeOf(mac [6]byte) int {
	if node := int(mac[4])<<8 | int(mac[5]); MAC(node) == mac {
		return node
	}
	return 0
}
