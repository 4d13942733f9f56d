package testbed

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// This file builds what a scene has besides radios: LANs, the Internet, policy rules and firewalls. It needs ip and nft.

// ClientAddress is that of the host on each LAN. Every LAN has the same subnet, behind its node's NAT.
var ClientAddress = netip.MustParseAddr("192.168.1.2")

// translation hides a node's LAN from the mesh, and the mesh from the Internet.
const translation = `table ip translation {
	chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; iifname "lan" masquerade; }
}`

// firewall has the shape of OpenWrt's fw4, with a zone for the mesh that may forward within itself and to the WAN.
const firewall = `table inet fw4 {
	chain input { type filter hook input priority 0; policy drop;
		ct state established,related accept; iifname { "lo", "lan", %[1]q } accept; }
	chain forward { type filter hook forward priority 0; policy drop;
		ct state established,related accept; iifname { "lan", %[1]q } oifname { "wan", %[1]q } accept; reject; }
	chain output { type filter hook output priority 0; policy accept;
		ct state established,related accept; oifname "wan" ct state invalid drop; }
	chain mangle_output { type route hook output priority -150; policy accept; }
}`

// BuildSite adds them. Call it once the nodes have the device that routing is to use.
func (m *Mesh) BuildSite() (err error) {
	for number := 1; number <= len(m.nodes) && err == nil; number++ {
		n, hasLAN := m.Node(number), slices.ContainsFunc(m.Scene.Flows, func(f scene.Flow) bool { return f.FromLAN && f.From == number })
		if hasLAN {
			err = m.addLAN(n)
		}
		if m.Scene.IsGateway(number) {
			err = errors.Join(err, m.addUplink(n, number))
		}
		if hasLAN || m.Scene.IsGateway(number) {
			err = errors.Join(err, n.Sysctl("ipv4/ip_forward", "1"), n.do("nft", translation))
		}
		if m.Scene.Firewall {
			err = errors.Join(err, n.do("nft", fmt.Sprintf(firewall, m.Device)))
		}
		if m.Scene.Table != 0 {
			err = errors.Join(err, m.addRules(n))
		}
	}
	return err
}

func (n *Node) do(program string, args ...string) error {
	_, err := n.Run(program, args...)
	return err
}

func (m *Mesh) addLAN(n *Node) (err error) {
	if n.Client, err = netns.New(); err != nil {
		return err
	}
	err = errors.Join(n.Wire("lan", n.Client, "eth0"), n.Up("lan", "192.168.1.1/24"), n.Client.Up("eth0", ClientAddress.String()+"/24"))
	_, noRoute := n.Client.Run("ip", "route", "add", "default", "via", "192.168.1.1")
	return errors.Join(err, noRoute)
}

// BridgeHost moves a node's address to a host, which a bridge joins to a device. A node at which no flow ends gets none.
func (m *Mesh) BridgeHost(number int, device string) (err error) {
	n, address := m.Node(number), fmt.Sprintf("%v/%d", scene.Address(number), scene.Prefix.Bits())
	radio, err := n.Netlink.LinkByName(Interface)
	if err != nil {
		return err
	}
	parsed, _ := netlink.ParseAddr(address)
	if err := n.Netlink.AddrDel(radio, parsed); err != nil || !slices.ContainsFunc(m.Scene.Flows, func(f scene.Flow) bool { return f.From == number || f.To == number }) {
		return err
	}
	if n.Host, err = netns.New(); err != nil {
		return err
	}
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
	err = errors.Join(n.Wire("lan", n.Host, "eth0"), n.Netlink.LinkAdd(bridge), n.Host.Up("eth0", address), n.Up("lan"), n.Up("br0"))
	for _, name := range []string{"lan", device} {
		port, noPort := n.Netlink.LinkByName(name)
		if err = errors.Join(err, noPort); err == nil {
			err = n.Netlink.LinkSetMaster(port, bridge)
		}
	}
	return err
}

func (m *Mesh) addUplink(n *Node, number int) (err error) {
	if m.Internet == nil {
		if m.Internet, err = netns.New(); err != nil {
			return err
		}
		err = m.Internet.Up("lo", scene.InternetAddress.String()+"/32")
	}
	far, subnet := fmt.Sprint("to", number), fmt.Sprintf("100.64.%d.", number)
	return errors.Join(err, n.Wire("wan", m.Internet, far), n.Up("wan", subnet+"2/30"), m.Internet.Up(far, subnet+"1/30"),
		n.do("ip", "route", "add", "default", "via", subnet+"1", "proto", "static"))
}

// addRules has the shape of AREDN's: the mesh's table is reached by the interface that a packet has come in
// by, and by rules that stand far ahead of the main table's. Only the node's own subnets come first.
func (m *Mesh) addRules(n *Node) error {
	err := n.do("ip", "rule", "add", "priority", "10", "to", "192.168.1.0/24", "lookup", "main")
	for _, in := range []string{"lo", "lan", m.Device} {
		err = errors.Join(err, n.do("ip", "rule", "add", "priority", "20", "iif", in, "lookup", fmt.Sprint(m.Scene.Table)))
	}
	return err
}
