package survey

import (
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// Daemon is another routing protocol, known by what it has set up in the kernel. Its zero value is none.
type Daemon struct {
	Name       string
	Routing    config.Routing // of an ulfrad beside it
	Interfaces []string       // under batman-adv, its devices
}

// Daemons are those that one ulfrad can serve together.
type Daemons struct{ Routed, Batman Daemon }

var (
	babelGroup             = netip.MustParseAddr("ff02::1:6")
	ospfGroup, ospfv3Group = netip.MustParseAddr("224.0.0.5"), netip.MustParseAddr("ff02::5")
)

const olsrPort = 698

// Update looks for the daemons that run now. One that has gone is kept, with its interfaces, since it may only be restarting.
func (d *Daemons) Update(c config.Config) {
	links, _ := netlink.LinkList() // with none, nothing is found
	routed, batman := findRouted(c, links), Daemon{Name: "batman-adv", Routing: config.Batman}
	for _, l := range links {
		if isBatman(l) && isInBatman(l.Attrs().Name) {
			batman.Interfaces = append(batman.Interfaces, l.Attrs().Name)
		}
	}
	d.Batman.follow(batman, links)
	d.Routed.follow(routed, links)
	// A mesh point may forward by itself under another daemon, which then has the routes that matter.
	if d.Routed.Routing == config.HWMP || len(d.Routed.Interfaces) == 0 {
		d.Routed = Daemon{}
		if len(d.Batman.Interfaces) == 0 {
			d.Routed = Daemon{"802.11s", config.HWMP, forwardingMeshPoints(links)}
		}
	}
}

func (d *Daemon) follow(now Daemon, links []netlink.Link) {
	if len(now.Interfaces) > 0 && now.Routing != d.Routing {
		*d = now
	}
	known := slices.Concat(d.Interfaces, now.Interfaces)
	d.Interfaces = nil
	for _, l := range links {
		if slices.Contains(known, l.Attrs().Name) && (d.Routing == config.Batman) == isBatman(l) {
			d.Interfaces = append(d.Interfaces, l.Attrs().Name)
		}
	}
}

func findRouted(c config.Config, links []netlink.Link) Daemon {
	if babel := kernel.Members(babelGroup); len(babel) > 0 {
		return Daemon{"Babel", config.Babeld, babel}
	}
	ospf := slices.Concat(kernel.Members(ospfGroup), kernel.Members(ospfv3Group))
	switch olsr := kernel.BoundTo(olsrPort); {
	case kernel.HasUnixSocket(c.FRRSocket):
		return Daemon{"FRR", config.FRR, append(ospf, routedByDaemon(links)...)}
	case kernel.HasUDPPort(config.BFDPort):
		return Daemon{"a daemon with BFD", config.BFD, append(ospf, routedByDaemon(links)...)}
	case len(olsr) > 0:
		return Daemon{"olsrd", config.External, having(olsr, links)}
	}
	return Daemon{"OSPF", config.External, ospf}
}

// routedByDaemon returns the interfaces of BIRD's routes and of FRR's OSPF. OSPF joins no group where it is given its neighbours.
func routedByDaemon(links []netlink.Link) (names []string) {
	const mostRoutes = 10_000
	used, seen := map[int]bool{}, 0
	anyTable := &netlink.Route{Table: unix.RT_TABLE_UNSPEC}
	// A listing that fails finds fewer, and the next one finds the rest.
	_ = netlink.RouteListFilteredIter(netlink.FAMILY_ALL, anyTable, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		if (r.Protocol == unix.RTPROT_BIRD || r.Protocol == unix.RTPROT_OSPF) && r.Gw != nil {
			used[r.LinkIndex] = true
		}
		seen++
		return seen < mostRoutes
	})
	for _, l := range links {
		if used[l.Attrs().Index] {
			names = append(names, l.Attrs().Name)
		}
	}
	return names
}

// having returns the interfaces that have any of the addresses.
func having(addresses []netip.Addr, links []netlink.Link) (names []string) {
	for _, l := range links {
		if slices.ContainsFunc(kernel.Addresses(l.Attrs().Index), func(a netip.Addr) bool { return slices.Contains(addresses, a) }) {
			names = append(names, l.Attrs().Name)
		}
	}
	return names
}

func forwardingMeshPoints(links []netlink.Link) (names []string) {
	radio, err := nl80211.Dial()
	if err != nil {
		return nil
	}
	defer func() { _ = radio.Close() }()
	for _, l := range links {
		if mode, _ := radio.Mode(l.Attrs().Index); mode == nl80211.MeshPoint && l.Attrs().RawFlags&unix.IFF_RUNNING != 0 {
			if forwards, _ := radio.Forwards(l.Attrs().Index); forwards {
				names = append(names, l.Attrs().Name)
			}
		}
	}
	return names
}

// isInBatman reports whether a name stands for any hard interface.
func isInBatman(name string) bool {
	hard, err := net.InterfaceByName(Routed(name, config.Batman)[0])
	return err == nil && new(Mesh).addHardInterface(hard.Index) == nil
}

// among returns the daemon's interfaces that the names stand for. With no names, that is all.
func (d Daemon) among(names []string) (interfaces []string) {
	if len(names) == 0 {
		return d.Interfaces
	}
	for _, name := range names {
		iface, err := net.InterfaceByName(name)
		switch {
		case err != nil || len(d.Interfaces) == 0:
		case d.Routing == config.Batman && isInBatman(name):
			interfaces = append(interfaces, name)
		case d.Routing != config.Batman:
			related := append(stacked.Over(iface.Index), name)
			for _, own := range d.Interfaces {
				if slices.Contains(related, own) && !slices.Contains(interfaces, own) {
					interfaces = append(interfaces, own)
				}
			}
		}
	}
	return interfaces
}
