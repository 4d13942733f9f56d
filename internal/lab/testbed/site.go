package testbed

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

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
		ct state established,related accept; iifname { "lo", "lan", "server", %[1]q } accept; }
	chain forward { type filter hook forward priority 0; policy drop;
		ct state established,related accept; iifname { "lan", "server", %[1]q } oifname { "wan", "server", %[1]q } accept; reject; }
	chain output { type filter hook output priority 0; policy accept;
		ct state established,related accept; oifname "wan" ct state invalid drop; }
	chain mangle_output { type route hook output priority -150; policy accept; }
}`

// These are the rules of a strict firewall, and of a node that relays for nobody.
// The second lets ICMP by, so only a trial can show that it stops a flow.
const (
	dropInvalid = `table inet strict { chain forward { type filter hook forward priority -1; ct state invalid drop; }; }`
	noTransit   = `table inet closed { chain forward { type filter hook forward priority -1; iifname %[1]q oifname %[1]q meta l4proto { tcp, udp } drop; }; }`
)

// strays counts the packets that should never have come to a host.
const strays = `table ip strays { chain in { type filter hook prerouting priority 0; iifname != "lo" %s counter; }; }`

// BuildSite adds them. Call it once the nodes have the device that routing is to use.
func (m *Mesh) BuildSite() (err error) {
	for number := 1; number <= len(m.nodes) && err == nil; number++ {
		n := m.Node(number)
		hasLAN := slices.ContainsFunc(m.Scene.Flows, func(f scene.Flow) bool { return f.FromLAN && f.From == number })
		if hasLAN {
			err = m.addLAN(n)
		}
		if m.Scene.IsGateway(number) {
			err = errors.Join(err, m.addUplink(n, number))
		}
		if m.Scene.HasServerLAN(number) {
			err = errors.Join(err, m.addServer(n))
		}
		if slices.ContainsFunc(m.Scene.Flows, func(f scene.Flow) bool { return f.IPv6 }) {
			err = errors.Join(err, n.Up("lo", scene.Address6(number).String()+"/128"), n.Sysctl("ipv6/conf/all/forwarding", "1"))
		}
		if m.Scene.DropInvalid {
			err = errors.Join(err, n.do("nft", dropInvalid))
		}
		if !m.Scene.Relays(number) {
			err = errors.Join(err, n.do("nft", fmt.Sprintf(noTransit, m.Device)))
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

func (m *Mesh) addServer(n *Node) (err error) {
	if n.Server, err = netns.New(); err != nil {
		return err
	}
	router := scene.ServerLAN.Addr().Next()
	err = errors.Join(n.Wire("server", n.Server, "eth0"), n.Up("server", router.String()+"/24"),
		n.Server.Up("eth0", scene.ServerAddress.String()+"/24"), n.Sysctl("ipv4/ip_forward", "1"))
	_, noRoute := n.Server.Run("ip", "route", "add", "default", "via", router.String())
	_, noCounter := n.Server.Run("nft", fmt.Sprintf(strays, "meta l4proto { tcp, udp }"))
	return errors.Join(err, noRoute, noCounter)
}

var counted = regexp.MustCompile(`counter packets (\d+)`)

// Strays counts the packets that have so far come to a private LAN, and those that have left for the Internet with no NAT.
func (m *Mesh) Strays() (misdelivered, untranslated int, err error) {
	count := func(host *netns.Namespace) int {
		if host == nil {
			return 0
		}
		listing, failure := host.Run("nft", "list table ip strays")
		if err = errors.Join(err, failure); failure != nil {
			return 0
		}
		packets, _ := strconv.Atoi(counted.FindStringSubmatch(listing)[1]) // they are digits
		return packets
	}
	for _, number := range m.Scene.Private {
		misdelivered += count(m.Node(number).Server)
	}
	return misdelivered, count(m.Internet), err
}

// ErrNoWay means that the routing daemon found none for some flow, before anything had failed.
var ErrNoWay = errors.New("the routing daemon found no way")

// pin gives a flow's sender a host route by the next hop that it has now, and returns what removes that.
func (m *Mesh) pin(f scene.Flow) (withdraw func() error, err error) {
	n := m.Node(f.From)
	found, err := n.Netlink.RouteGet(f.Destination().AsSlice())
	if err != nil {
		return nil, fmt.Errorf("%w from node %d to %v: %w", ErrNoWay, f.From, f.Destination(), err)
	}
	route := &netlink.Route{
		Dst: netlink.NewIPNet(f.Destination().AsSlice()), LinkIndex: found[0].LinkIndex, Gw: found[0].Gw,
		Flags: unix.RTNH_F_ONLINK, Table: m.Scene.Table, Protocol: unix.RTPROT_STATIC,
	}
	if err := n.Netlink.RouteAdd(route); errors.Is(err, unix.EEXIST) {
		return func() error { return nil }, nil // another flow has it
	} else if err != nil {
		return nil, err
	}
	return func() error { return n.Netlink.RouteDel(route) }, nil
}

// BridgeHost moves a node's address to a host, which a bridge joins to a device. A node at which no flow ends gets none.
func (m *Mesh) BridgeHost(number int, device string) (err error) {
	n, address := m.Node(number), fmt.Sprintf("%v/%d", scene.Address(number), scene.Prefix.Bits())
	radio, err := n.Netlink.LinkByName(Interface)
	if err != nil {
		return err
	}
	parsed, _ := netlink.ParseAddr(address)
	if err := n.Netlink.AddrDel(radio, parsed); err != nil ||
		!slices.ContainsFunc(m.Scene.Flows, func(f scene.Flow) bool { return f.From == number || f.To == number }) {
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
		_, err = m.Internet.Run("nft", fmt.Sprintf(strays, "ip saddr != 100.64.0.0/16 ip daddr "+scene.InternetAddress.String()))
		err = errors.Join(err, m.Internet.Up("lo", scene.InternetAddress.String()+"/32"))
	}
	far, subnet := fmt.Sprint("to", number), fmt.Sprintf("100.64.%d.", number)
	return errors.Join(err, n.Wire("wan", m.Internet, far), n.Up("wan", subnet+"2/30"), m.Internet.Up(far, subnet+"1/30"),
		n.do("ip", "route", "add", "default", "via", subnet+"1", "proto", "static"))
}

// addRules has the shape of AREDN's: the mesh's table is reached by the interface that a packet has come in
// by, and by rules that stand far ahead of the main table's. Only the node's own subnets come first.
func (m *Mesh) addRules(n *Node) error {
	err := n.do("ip", "rule", "add", "priority", "10", "to", "192.168.1.0/24", "lookup", "main")
	if n.Server != nil {
		err = errors.Join(err, n.do("ip", "rule", "add", "priority", "10", "to", scene.ServerLAN.String(), "lookup", "main"))
	}
	for _, in := range []string{"lo", "lan", "server", "wan", m.Device} {
		for _, family := range []string{"-4", "-6"} {
			err = errors.Join(err, n.do("ip", family, "rule", "add", "priority", "20", "iif", in, "lookup", fmt.Sprint(m.Scene.Table)))
		}
	}
	return err
}
