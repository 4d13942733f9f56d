// Package atlas joins what many nodes have reported into one page, which has no script and needs no server.
package atlas

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/ctl/doctor"
	"github.com/ulfra/ulfra/internal/ctl/report"
)

// Limits of a mesh.
const (
	MaxNodes    = 1000
	MaxLinks    = 10_000
	MaxSilences = 50_000
)

type node struct {
	name     string
	reported bool
	findings []doctor.Finding
}

// link has what both its ends have seen.
type link struct {
	a, b            int
	fades, failures uint64
	saved           uint64
	estimated       bool
	isDown          bool
	silences        []control.Failure
}

// Mesh is empty as its zero value.
type Mesh struct {
	nodes     []*node
	byAddress map[string]int
	links     []*link
	silences  int
	disguises []string
}

// node returns the one that has any of the addresses. Only a node's own report, or its label, gives it a name for good.
func (m *Mesh) node(name string, isOwn bool, addresses ...string) int {
	if m.byAddress == nil {
		m.byAddress = map[string]int{}
	}
	addresses = slices.DeleteFunc(addresses, func(address string) bool { return address == "" })
	index := len(m.nodes)
	for _, address := range addresses {
		if known, is := m.byAddress[address]; is {
			index = min(index, known)
		}
	}
	if index == len(m.nodes) {
		m.nodes = append(m.nodes, &node{name: name})
	}
	for _, address := range addresses {
		m.byAddress[address] = index
	}
	if isOwn {
		m.nodes[index].name = name
	}
	return index
}

func (m *Mesh) link(a, b int) *link {
	a, b = min(a, b), max(a, b)
	i := slices.IndexFunc(m.links, func(l *link) bool { return l.a == a && l.b == b })
	if i < 0 {
		i, m.links = len(m.links), append(m.links, &link{a: a, b: b})
	}
	return m.links[i]
}

func (l *link) add(row control.Link) {
	l.fades = l.fades + row.Vetoed
	l.failures = l.failures + row.DeclaredDown
	l.saved = l.saved + row.Saved
	l.isDown = l.isDown || row.State == "down"
	if row.Observed != nil {
		l.saved, l.estimated = l.saved+row.Observed.Estimate.Saved, true
	}
}

func addressesOf(mac string, addresses []netip.Addr) []string {
	all := []string{mac}
	for _, a := range addresses {
		if !a.IsLinkLocalUnicast() {
			all = append(all, a.String())
		}
	}
	return all
}

// AddFile takes a report, whose node is named after the file, or a NetJSON NetworkGraph.
func (m *Mesh) AddFile(path string) error {
	text, err := report.ReadFile(path)
	if err != nil {
		return err
	}
	if err := m.add(strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)), text); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

var errTooLarge = fmt.Errorf("a page has at most %d nodes, %d links and %d silences", MaxNodes, MaxLinks, MaxSilences)

func (m *Mesh) isFull() bool {
	return len(m.nodes) > MaxNodes || len(m.links) > MaxLinks || m.silences > MaxSilences
}

func (m *Mesh) add(name string, text []byte) error {
	r, err := report.Parse(text)
	if errors.Is(err, report.ErrNotReport) {
		err = m.addGraph(text)
	} else if err == nil {
		m.addReport(name, r)
	}
	if err == nil && m.isFull() {
		return errTooLarge
	}
	return err
}

func (m *Mesh) addReport(name string, r report.Report) {
	var own []string
	for _, i := range cmp.Or(r.Status, &control.Status{}).Interfaces {
		own = append(own, addressesOf(i.MAC, i.Addresses)...)
	}
	self := m.node(name, true, own...)
	m.nodes[self].reported, m.nodes[self].findings = true, slices.DeleteFunc(r.Findings,
		func(f doctor.Finding) bool { return f.Level != doctor.Problem })
	if !slices.Contains(m.disguises, r.Disguise) {
		m.disguises = append(m.disguises, r.Disguise)
	}
	to := func(n control.Neighbour) *link {
		return m.link(self, m.node(n.Who(), false, addressesOf(n.MAC, n.Addresses)...))
	}
	for i := 0; i < len(r.Links) && !m.isFull(); i++ {
		to(r.Links[i].Neighbour).add(r.Links[i])
	}
	for i := 0; i < len(r.History) && !m.isFull(); i++ {
		l := to(r.History[i].Neighbour)
		l.silences, m.silences = append(l.silences, r.History[i]), m.silences+1
	}
}

// addGraph takes the counts of a link from its properties, where ulfractl has written them.
func (m *Mesh) addGraph(text []byte) error {
	var g struct {
		Type  string
		Self  string `json:"router_id"`
		Nodes []struct {
			ID, Label string
			Addresses []string `json:"local_addresses"`
		}
		Links []struct {
			Source, Target string
			Properties     json.RawMessage
		}
	}
	if err := json.Unmarshal(text, &g); err != nil || g.Type != "NetworkGraph" {
		return errors.New("it is neither a report of ulfractl nor a NetJSON NetworkGraph")
	}
	for i := 0; i < len(g.Nodes) && !m.isFull(); i++ {
		n := g.Nodes[i]
		known := m.nodes[m.node(cmp.Or(n.Label, n.ID), n.Label != "", append(n.Addresses, n.ID)...)]
		known.reported = known.reported || n.ID == g.Self
	}
	for i := 0; i < len(g.Links) && !m.isFull(); i++ {
		l := g.Links[i]
		var row control.Link
		_ = json.Unmarshal(l.Properties, &row) // another program's are its own
		m.link(m.node(l.Source, false, l.Source), m.node(l.Target, false, l.Target)).add(row)
	}
	return nil
}

// Warning says why the nodes could not all be joined, or nothing.
func (m *Mesh) Warning() string {
	if len(m.disguises) > 1 {
		return "These reports have their addresses replaced in different ways, so their nodes cannot be joined. Take them all with the same --secret."
	}
	return ""
}
