// Package survey looks up what the settings come to on this machine. It changes nothing.
package survey

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"

	"github.com/ulfra/ulfra/internal/daemon/config"
)

// Mesh is this node's part of the mesh.
type Mesh struct {
	Interfaces []int
	MACs       []string
	Addresses  []netip.Addr       // those that this node's IPv4 packets come from
	Sources    map[int]netip.Addr // the first of each interface
	Prefixes   []netip.Prefix
	LANs       []string // the interfaces of the announced subnets
	MTU        int      // the smallest
	// These are set under routing batman.
	BatmanDevice int
	MTUs         []int
}

// ErrNoInterface means that one which the settings name does not exist.
var ErrNoInterface = errors.New("no such interface")

// Of looks up the interfaces and their addresses.
func Of(c config.Config) (Mesh, error) {
	m := Mesh{Prefixes: c.Prefixes, MTU: math.MaxUint16, Sources: map[int]netip.Addr{}}
	for _, name := range c.Interfaces {
		iface, err := net.InterfaceByName(name)
		if err != nil {
			return m, fmt.Errorf("%s: %w", name, ErrNoInterface)
		}
		m.Interfaces, m.MACs, m.MTU = append(m.Interfaces, iface.Index), append(m.MACs, iface.HardwareAddr.String()), min(m.MTU, iface.MTU)
		if c.Routing == config.AODV {
			err = m.addAddresses(iface, len(c.Prefixes) == 0)
		}
		if c.Routing == config.Batman {
			m.MTUs, err = append(m.MTUs, iface.MTU), m.addHardInterface(iface.Index)
		}
		if err != nil {
			return m, fmt.Errorf("%s: %w", name, err)
		}
	}
	if c.HoldsWithdrawn() {
		m.addSources(append([]string{"lo"}, c.Interfaces...))
	}
	return m, m.addLANs(c.Announce)
}

// addSources is for another daemon's mesh, where an interface may have no address of its own.
func (m *Mesh) addSources(interfaces []string) {
	for _, name := range interfaces {
		iface, err := net.InterfaceByName(name)
		if err != nil {
			continue
		}
		own, _ := addressesOf(iface)
		if i := slices.IndexFunc(own, func(p netip.Prefix) bool { return p.Addr().IsGlobalUnicast() }); i >= 0 &&
			!slices.Contains(m.Addresses, own[i].Addr()) {
			m.Addresses = append(m.Addresses, own[i].Addr())
		}
	}
}

func (m *Mesh) addLANs(subnets []netip.Prefix) error {
	for _, lan := range subnets {
		if i := slices.IndexFunc(m.Addresses, lan.Contains); i >= 0 {
			return fmt.Errorf("announce: %v holds the mesh address %v; give the LAN a subnet of its own", lan, m.Addresses[i])
		}
		if !slices.ContainsFunc(m.Prefixes, func(p netip.Prefix) bool { return p.Bits() <= lan.Bits() && p.Contains(lan.Addr()) }) {
			return fmt.Errorf("announce: %v is outside the mesh's prefixes %v, so no node would take it; add a prefix for the LANs, on every node",
				lan, m.Prefixes)
		}
	}
	if len(subnets) == 0 {
		return nil
	}
	interfaces, err := net.Interfaces()
	for _, iface := range interfaces {
		own, _ := addressesOf(&iface) // one that has just gone has no LAN
		if slices.ContainsFunc(own, func(p netip.Prefix) bool { return slices.ContainsFunc(subnets, p.Overlaps) }) && !m.has(iface.Index) {
			m.LANs = append(m.LANs, iface.Name)
		}
	}
	return err
}

func addressesOf(iface *net.Interface) (own []netip.Prefix, err error) {
	assigned, err := iface.Addrs()
	for _, a := range assigned {
		if p, err := netip.ParsePrefix(a.String()); err == nil && p.Addr().Is4() {
			own = append(own, p)
		}
	}
	return own, err
}

func (m *Mesh) addAddresses(iface *net.Interface, inferPrefix bool) error {
	own, err := addressesOf(iface)
	if err != nil {
		return err
	}
	if len(own) == 0 {
		return fmt.Errorf("AODV needs an IPv4 address here, such as: ip address add 10.0.0.1/24 dev %s", iface.Name)
	}
	if subnet := own[0].Masked(); inferPrefix && !subnet.IsSingleIP() && !slices.Contains(m.Prefixes, subnet) {
		m.Prefixes = append(m.Prefixes, subnet)
	}
	// The kernel sends from the first address, and neighbours know the node by it.
	if !m.contains(own[0].Addr()) && inferPrefix {
		return fmt.Errorf("its address %v does not show the mesh's prefix; give --prefix", own[0])
	} else if !m.contains(own[0].Addr()) {
		return fmt.Errorf("its address %v is outside the mesh's prefix %v", own[0].Addr(), m.Prefixes)
	}
	m.Sources[iface.Index] = own[0].Addr()
	for _, p := range own {
		if m.contains(p.Addr()) && !slices.Contains(m.Addresses, p.Addr()) {
			m.Addresses = append(m.Addresses, p.Addr())
		}
	}
	return nil
}

func (m *Mesh) contains(address netip.Addr) bool {
	return slices.ContainsFunc(m.Prefixes, func(p netip.Prefix) bool { return p.Contains(address) })
}

func (m *Mesh) has(iface int) bool { return slices.Contains(m.Interfaces, iface) }
