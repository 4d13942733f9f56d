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

// AddFile takes a report, whose node is named after the file, or a map that a community publishes.
func (m *Mesh) AddFile(path string) error {
	text, err := report.ReadFile(path)
	if err != nil {
		return err
	}
	if err := m.Add(strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)), text); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// Add is AddFile for what report.Read has returned.
func (m *Mesh) Add(name string, text []byte) error {
	r, err := report.Parse(text)
	if errors.Is(err, report.ErrNotReport) {
		err = m.addPublished(text)
	} else if err == nil {
		m.addReport(name, r)
	}
	if err == nil && m.isFull() {
		return errTooLarge
	}
	return err
}

func (m *Mesh) noteDisguise(disguise string) {
	if !slices.Contains(m.disguises, disguise) {
		m.disguises = append(m.disguises, disguise)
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

func (m *Mesh) addReport(name string, r report.Report) {
	status := cmp.Or(r.Status, &control.Status{})
	var own []string
	for _, i := range status.Interfaces {
		own = append(own, addressesOf(i.MAC, i.Addresses)...)
	}
	self := m.node(name, byFile, own...)
	self.reported = true
	self.findings = slices.DeleteFunc(r.Findings, func(f doctor.Finding) bool { return f.Level != doctor.Problem })
	m.noteDisguise(r.Disguise)
	m.routings = append(m.routings, status.Routing)
	to := func(n control.Neighbour) *measurement {
		by := map[bool]naming{true: byNeighbour, false: byAddress}[n.Name != ""]
		// A tunnel's far end may have no address but a link-local one.
		tunnel := map[bool]string{true: name + " " + n.Interface}[n.MAC == ""]
		return m.sight(self, m.node(n.Who(), by, append(addressesOf(n.MAC, n.Addresses), tunnel)...), n)
	}
	for _, row := range slices.Concat(r.Links, r.PastLinks) {
		if !m.isFull() {
			*to(row.Neighbour) = measurement{row: row}
		}
	}
	for _, f := range r.History {
		if (f.IsFade() || f.IsFailure(r.Taken)) && !m.isFull() {
			seen := to(f.Neighbour)
			seen.silences, m.silences = append(seen.silences, f), m.silences+1
		}
	}
}

// published has the keys of NetJSON's NetworkGraph and NetworkCollection, and those of meshviewer.json.
type published struct {
	Type       string
	Collection []published
	Nodes      []struct {
		ID, Label string
		Addresses []string `json:"local_addresses"`

		NodeID        string `json:"node_id"`
		Hostname, MAC string
		IsOnline      *bool `json:"is_online"`
	}
	Links []struct {
		Source, Target string
		Properties     json.RawMessage

		SourceAddress string `json:"source_addr"`
		TargetAddress string `json:"target_addr"`
	}
}

var errUnknownKind = errors.New("it is not a report of ulfractl, a meshviewer.json, or a NetworkGraph or NetworkCollection of NetJSON")

func (m *Mesh) addPublished(text []byte) error {
	var p published
	if err := json.Unmarshal(text, &p); err != nil {
		return fmt.Errorf("%w: %w", errUnknownKind, err)
	}
	isMeshviewer := p.Type == "" && len(p.Nodes) > 0 && p.Nodes[0].NodeID != ""
	graphs := slices.DeleteFunc(append(p.Collection, p), func(g published) bool { return g.Type != "NetworkGraph" && !isMeshviewer })
	if len(graphs) == 0 {
		return errUnknownKind
	}
	m.noteDisguise("")
	for _, g := range graphs {
		m.addGraph(g)
	}
	return nil
}

// addGraph takes the counts of a link from its properties, where ulfractl has written them.
func (m *Mesh) addGraph(g published) {
	for _, n := range g.Nodes {
		if (n.IsOnline == nil || *n.IsOnline) && !m.isFull() {
			known := m.node(cmp.Or(n.ID, n.NodeID), byAddress, append(n.Addresses, n.ID, n.NodeID, n.MAC)...)
			known.rename(cmp.Or(n.Label, n.Hostname), byCommunity)
		}
	}
	for i := 0; i < len(g.Links) && !m.isFull(); i++ {
		l := g.Links[i]
		from, to := m.node(l.Source, byAddress, l.Source, l.SourceAddress), m.node(l.Target, byAddress, l.Target, l.TargetAddress)
		var row control.Link
		if json.Unmarshal(l.Properties, &row) != nil || row.State == "" { // another program's are its own
			m.sight(from, to, control.Neighbour{})
			continue
		}
		m.sight(from, to, row.Neighbour).row, from.reported = row, true
	}
}
