package doctor

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/routes"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

func (v *visit) kernel(devices []string) {
	table, err := kernel.OpenTable(nil)
	if err == nil {
		defer table.Close()
		v.firewall(table, devices)
		err = table.TryQueueing()
	}
	switch c := v.config; {
	case c.Routing.IsLayer2():
	case err != nil:
		fix := "OpenWrt: opkg install kmod-nft-queue (from 25.12: apk add). Debian: modprobe -a nfnetlink_queue nft_queue, and reboot if the kernel was upgraded"
		if errors.Is(err, kernel.ErrQueuesTaken) {
			fix = "move those programs to other queues"
		}
		v.find(Problem, "kernel", err.Error(), fix)
	case (c.Multipath == multipath.Redundant || c.Upstream) && table.TryCopying() != nil:
		v.find(Problem, "kernel", "nftables cannot number or copy packets",
			"OpenWrt: opkg install kmod-nft-dup-inet. Debian: modprobe -a nft_numgen nft_limit nft_dup_ipv4")
	default:
		v.well("kernel", "it can hold packets")
	}
	interfaces, _ := net.Interfaces() // with no list, there is nothing to find
	for _, iface := range interfaces {
		if v.config.Multipath == multipath.Redundant && iface.Flags&net.FlagLoopback == 0 &&
			stacked.MergesUDP(iface.Index) && !slices.Contains(devices, iface.Name) {
			v.find(Problem, iface.Name, "it merges UDP, and the copies of merged packets reach their application twice", stopMerging(iface.Name))
		}
	}
	for _, priority := range kernel.ClashingRules() {
		v.find(Problem, "routing rules", fmt.Sprintf("the rule at priority %d uses the mark %#08x, or one of the tables %d to %d",
			priority, mesh.BypassMark, routes.BypassTable, routes.BypassTable+2), "give it other bits, or another table")
	}
}

func (v *visit) firewall(table *kernel.Table, devices []string) {
	f, err := table.Firewall()
	before := len(v.findings)
	if err != nil {
		v.find(Problem, "firewall", "cannot read the rules: "+err.Error(), "run it again")
	}
	if f.HasOurs && !kernel.IsLocked() {
		v.find(Problem, "firewall", "an ulfrad that was killed has left its table, routes and sysctls", "start ulfrad, which clears them away")
	}
	if v.config.Routing.IsLayer2() {
		return
	}
	const offload = "none is needed for offload in software; turn that in hardware off (OpenWrt: uci set firewall.@defaults[0].flow_offloading_hw=0; uci commit; service firewall reload)"
	for _, name := range f.FlowTables {
		v.find(Note, "flow offload",
			"the flows of the flow table "+name+" are not held through a fade: what they lose is sent again, and may come out of order", offload)
	}
	for _, name := range f.Marks {
		v.find(Problem, "firewall", fmt.Sprintf("the chain %s uses a mark whose bits %#08x could be taken for ulfra's", name, mesh.MarkMask),
			"give its rules other bits")
	}
	for _, name := range f.Queues {
		v.find(Problem, "firewall", "the chain "+name+" feeds a queue between 654 and 657, which may be ulfra's", "give it another number")
	}
	for _, name := range devices {
		if iface, err := net.InterfaceByName(name); err == nil {
			v.relaying(table, iface)
		}
	}
	if len(v.findings) == before {
		v.well("firewall", "it lets the mesh through, with no clash of marks or queues")
	}
}
