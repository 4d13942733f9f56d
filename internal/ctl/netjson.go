package ctl

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/core/control"
)

// graph is NetJSON's NetworkGraph.
type graph struct {
	Type     string      `json:"type"`
	Protocol string      `json:"protocol"`
	Version  string      `json:"version"`
	Metric   string      `json:"metric"`
	RouterID string      `json:"router_id"`
	Nodes    []graphNode `json:"nodes"`
	Links    []graphLink `json:"links"`
}

type graphNode struct {
	ID        string   `json:"id"`
	Addresses []string `json:"local_addresses"`
}

type graphLink struct {
	Source     string       `json:"source"`
	Target     string       `json:"target"`
	Cost       float64      `json:"cost"`
	Properties control.Link `json:"properties"`
}

// nodeOf names a node as its neighbours do too, so that a map can join their graphs.
func nodeOf(macs []string, addresses []netip.Addr) graphNode {
	var names []string
	for _, a := range slices.Compact(slices.SortedFunc(slices.Values(addresses), netip.Addr.Compare)) {
		if a.Is4() {
			names = append(names, a.String())
		}
	}
	names = append(names, slices.DeleteFunc(macs, func(mac string) bool { return mac == "" })...) // a tunnel has none
	for _, a := range addresses {
		if a.Is6() {
			names = append(names, a.String())
		}
	}
	if len(names) == 0 {
		return graphNode{"unknown", []string{}}
	}
	return graphNode{names[0], names[1:]}
}

// netJSON leaves out a link that is down, which is how maps learn of it.
func netJSON(c *cli.Context) error {
	status, links, err := survey(c)
	if err != nil {
		return err
	}
	var macs []string
	var addresses []netip.Addr
	for _, i := range status.Interfaces {
		if !i.Absent {
			macs, addresses = append(macs, i.MAC), append(addresses, i.Addresses...)
		}
	}
	if len(macs) == 0 {
		return errors.New("ulfrad has no interface to serve yet; see its status")
	}
	self := nodeOf(macs, addresses)
	g := graph{"NetworkGraph", "ulfra", status.Version, "hop", self.ID, []graphNode{self}, []graphLink{}}
	for _, l := range links {
		if l.State == "down" {
			continue
		}
		n := nodeOf([]string{l.MAC}, l.Addresses)
		if !slices.ContainsFunc(g.Nodes, func(known graphNode) bool { return known.ID == n.ID }) {
			g.Nodes = append(g.Nodes, n)
		}
		g.Links = append(g.Links, graphLink{self.ID, n.ID, 1, l})
	}
	return jsonOutput().Encode(g)
}
