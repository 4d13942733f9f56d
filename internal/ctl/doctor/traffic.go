package doctor

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/hail"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// This file looks for why a node would pass no traffic, and for the neighbours beside which ulfra can do less.

const (
	zoneFix = "OpenWrt: put the mesh in a zone with input and forward ACCEPT, as the manual's page on packages shows"
	keyFix  = "give every node the same key-file"
)

// relaying looks at an interface that IP routes by.
func (v *visit) relaying(table *kernel.Table, iface *net.Interface) {
	v.rules(iface)
	isAODV := v.config.Routing == config.AODV
	for _, chain := range table.Stoppers(kernel.Trial{In: iface, Out: iface}) {
		v.find(Problem, "firewall", fmt.Sprintf("the chain %s stops what this node should relay on %s", chain, iface.Name),
			fmt.Sprintf("nft insert rule %s iifname %s oifname %[2]s accept (%s)", chain, iface.Name, zoneFix))
	}
	port := map[config.Routing]uint16{config.Babeld: config.BabelPort, config.BFD: config.BFDPort}[v.config.Routing]
	if isAODV {
		port = aodv.Port
	}
	for _, chain := range table.Stoppers(kernel.Trial{In: iface, UDPPort: port}) {
		if port != 0 {
			v.find(Problem, "firewall", fmt.Sprintf("the chain %s stops routing's messages on %s", chain, iface.Name),
				fmt.Sprintf("nft insert rule %s udp dport %d accept (%s)", chain, port, zoneFix))
		}
	}
	// Under AODV, ulfrad turns it on itself.
	if !isAODV && !kernel.ForwardsFrom(iface.Name, netip.IPv4Unspecified()) && !kernel.ForwardsFrom(iface.Name, netip.IPv6Unspecified()) {
		v.find(Problem, iface.Name, "forwarding is off, so the packets that neighbours route through this node are dropped",
			"sysctl net.ipv4.ip_forward=1, or net.ipv6.conf.all.forwarding=1")
	}
}

// claimants returns, for those of an interface's addresses that another station has too, that station.
// It asks as RFC 5227 does, which changes no cache.
func claimants(iface *net.Interface) map[netip.Addr]mesh.MAC {
	const probes, pause, senderOffset = 3, 100 * time.Millisecond, 14
	found := map[netip.Addr]mesh.MAC{}
	own := slices.DeleteFunc(kernel.Addresses(iface.Index), netip.Addr.Is6)
	arp, err := wire.Open(iface, dot11.ARP, true)
	if err != nil {
		return nil
	}
	go func() {
		defer func() { _ = arp.Close() }()
		for i := 0; i < probes && len(own) > 0; i++ {
			for _, address := range own {
				// Then nobody answers.
				_ = arp.Send(mesh.Broadcast, slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, iface.HardwareAddr, make([]byte, 10), address.AsSlice()))
			}
			time.Sleep(pause)
		}
	}()
	others, _ := net.Interfaces() // a second radio of this node's may answer
	_ = wire.Read(arp.Conn, 64, func(from mesh.MAC, b []byte) {
		if len(b) < senderOffset+4 || slices.ContainsFunc(others, func(i net.Interface) bool { return bytes.Equal(i.HardwareAddr, from[:]) }) {
			return
		}
		if address := netip.AddrFrom4([4]byte(b[senderOffset:])); slices.Contains(own, address) {
			found[address] = from
		}
	})
	return found
}

func (v *visit) neighbours(ctx context.Context, iface *net.Interface) {
	v.beyondAODV(iface)
	if !v.config.Routing.IsLayer2() && !wire.IsTunnel(iface) {
		for address, other := range claimants(iface) {
			v.find(Problem, iface.Name, fmt.Sprintf("the station %v has the address %v too", other, address), "give each node an address of its own")
		}
	}
	answers, _ := hail.Ask(ctx, iface, mesh.Broadcast) // then nobody has answered
	v.twinMACs(iface, answers)
	for i, a := range answers {
		twin := slices.IndexFunc(answers[:i], func(o hail.Answer) bool { return o.Address == a.Address && o.Node != a.Node })
		if twin >= 0 && !a.Address.IsUnspecified() {
			v.find(Problem, iface.Name, fmt.Sprintf("the neighbours %v and %v both have the address %v", answers[twin].From, a.From, a.Address),
				"give each node an address of its own")
		}
		v.compare(iface.Name, a)
	}
	var plain []string
	for _, l := range v.links {
		helps := func(a hail.Answer) bool {
			return (a.From.String() == l.MAC || wire.IsTunnel(iface)) && (a.Abilities&hail.Salvages != 0 || a.IsBare())
		}
		if l.Interface == iface.Name && l.State == "up" && !slices.ContainsFunc(answers, helps) {
			plain = append(plain, l.Who())
		}
	}
	if len(plain) > 0 && !v.config.Observe {
		v.find(Note, iface.Name,
			fmt.Sprintf("%d neighbours, such as %s, give no receipts: a fade towards them loses some packets, and a failure waits for its verdict",
				len(plain), plain[0]),
			"run ulfrad there too, with salvage")
	}
}

// compare looks for settings with which two nodes cannot route together.
func (v *visit) compare(subject string, a hail.Answer) {
	if v.config.Observe || a.Abilities&hail.Observes != 0 {
		return
	}
	switch isAODV, keyed := v.config.Routing == config.AODV, a.Abilities&hail.Keyed != 0; {
	case !a.IsBare() && isAODV != (a.Routing == string(config.AODV)):
		v.find(Note, subject, fmt.Sprintf("the neighbour %v has routing %s, and this node %s", a.From, a.Routing, v.config.Routing),
			"if they are of one mesh, give them the same routing")
	case isAODV && keyed && v.config.KeyFile == "":
		v.find(Problem, "keys", fmt.Sprintf("the neighbour %v has a key and this node has none, so it takes no route from here", a.From), keyFix)
	case isAODV && !keyed && v.config.KeyFile != "":
		v.find(Problem, "keys", fmt.Sprintf("this node has a key and the neighbour %v has none, so no route leads through it", a.From), keyFix)
	case keyed != (v.config.KeyFile != ""):
		v.find(Problem, "keys",
			fmt.Sprintf("only one of this node and the neighbour %v has a key, so they give each other no receipts and no bypasses", a.From), keyFix)
	}
}

// routing looks at what the running daemon has made of its neighbours' messages.
func (v *visit) routing(ctx context.Context) {
	if reply := v.ask(ctx, control.GetStats); reply.Stats != nil {
		v.internet(reply.Stats)
		v.judgeAODV(reply.Stats)
	}
	if v.config.Routing != config.Batman {
		return
	}
	reply := v.ask(ctx, control.GetPaths)
	if reply.Paths == nil {
		return // its status has said why
	}
	all := reply.Paths.Originators
	bare := slices.DeleteFunc(slices.Clone(all), func(o control.Originator) bool { return len(o.Alternates) > 0 })
	if len(all) == 0 {
		v.find(Problem, "batman-adv", "it knows no other originator",
			"check that the neighbours run the same routing algorithm: batctl routing_algo")
		return
	}
	v.well("batman-adv", fmt.Sprintf("%s, with %d originators", reply.Paths.Algorithm, len(all)))
	if len(bare) > 0 {
		name := cmp.Or(bare[0].Name, bare[0].Address)
		v.find(Note, "batman-adv", fmt.Sprintf("%d originators, such as %s, have no loop-free alternate: their frames can only be held",
			len(bare), name), "none, short of another link")
	}
}

func (v *visit) judgeAODV(s *control.Stats) {
	switch a := s.AODV; {
	case a.Unauthentic > 0 && a.RREQReceived+a.RREPReceived == 0:
		v.find(Problem, "keys", fmt.Sprintf("none of the %d messages from its neighbours had this node's key", a.Unauthentic), keyFix)
	case a.Foreign > a.InternetRefused && a.RREPReceived == 0 && a.Foreign >= a.RREQReceived:
		v.find(Problem, "routing", "its neighbours' messages are all for addresses outside its prefixes", "give every node the same prefix")
	case a.FailedDiscoveries > 0 && a.RREPReceived == 0:
		v.find(Note, "routing", fmt.Sprintf("none of its %d searches for a route has had an answer", a.Discoveries),
			"run the doctor on a neighbour too")
	}
}
