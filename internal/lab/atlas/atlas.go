// Package atlas joins what many nodes have reported, and what their community publishes, into one mesh.
// It makes a page of that, which has no script and needs no server, or a scene.
package atlas

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/ctl/doctor"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Limits of a mesh.
const (
	MaxNodes    = 1000
	MaxLinks    = 10_000
	MaxSilences = 50_000
	// timesSeen is under how many addresses a node may be known, and from how many files a link, before they are joined.
	timesSeen = 8
)

var errTooLarge = fmt.Errorf("a page has at most %d nodes, %d links and %d silences", MaxNodes, MaxLinks, MaxSilences)

// naming says where a name comes from. A later one is better.
type naming int

const (
	byAddress naming = iota
	byNeighbour
	byFile
	byCommunity
)

type node struct {
	name     string
	naming   naming
	reported bool
	findings []doctor.Finding
	same     *node // that it has turned out to be
}

func (n *node) real() *node {
	for n.same != nil {
		n = n.same
	}
	return n
}

// sighting is a link as one of its ends has it, on one interface. It is not measured if only routing has published it.
type sighting struct {
	from, to     *node
	iface, radio string
}

type measurement struct {
	row      control.Link
	silences []control.Failure
}

// Mesh is empty as its zero value.
type Mesh struct {
	nodes     []*node
	byAddress map[string]*node
	sightings []sighting
	measured  map[sighting]*measurement
	silences  int
	disguises []string
	routings  []string
	unreached []string
}

// node returns the one that has any of the addresses. If several have, they are one.
func (m *Mesh) node(name string, by naming, addresses ...string) *node {
	if m.byAddress == nil {
		m.byAddress = map[string]*node{}
	}
	var n *node
	for i, address := range addresses {
		addresses[i] = strings.ToLower(strings.TrimSpace(address))
		switch known := m.byAddress[addresses[i]]; {
		case known == nil:
		case n == nil:
			n = known.real()
		default:
			n.absorb(known.real())
		}
	}
	if n == nil {
		n = &node{}
		m.nodes = append(m.nodes, n)
	}
	for _, address := range addresses {
		if address != "" && address != "00:00:00:00:00:00" {
			m.byAddress[address] = n
		}
	}
	n.rename(name, by)
	return n
}

func (n *node) rename(name string, by naming) {
	if name = strings.TrimSpace(name); name == "" || (n.name != "" && by <= n.naming) {
		return
	}
	if utf8.RuneCountInString(name) > scene.MaxName {
		name = fmt.Sprintf("%.*s…", scene.MaxName-1, name)
	}
	n.name, n.naming = command.OneLine(name), by
}

func (n *node) absorb(o *node) {
	if o == n {
		return
	}
	n.rename(o.name, o.naming)
	if o.reported {
		n.reported, n.findings = true, o.findings
	}
	o.same = n
}

func (m *Mesh) sight(from, to *node, n control.Neighbour) *measurement {
	s := sighting{from, to, n.Interface, n.MAC}
	if m.measured == nil {
		m.measured = map[sighting]*measurement{}
	}
	if m.measured[s] == nil {
		m.sightings, m.measured[s] = append(m.sightings, s), &measurement{}
	}
	return m.measured[s]
}

func (m *Mesh) isFull() bool {
	return len(m.nodes) > timesSeen*MaxNodes || len(m.sightings) > timesSeen*MaxLinks || m.silences > MaxSilences
}

// end is what one end has seen of a link, on all its radios.
type end struct {
	control.Outcome
	wouldSave uint64
	silences  []control.Failure
}

// link joins two nodes, by their places in the graph.
type link struct {
	a, b               int
	ends               [2]end
	isMeasured, isDown bool
}

// keener returns the end that has seen more. A silence is the same one at both ends, so theirs are not added up.
func (l *link) keener() end {
	if a, b := l.ends[0], l.ends[1]; a.Fades+a.Failures >= b.Fades+b.Failures {
		return a
	}
	return l.ends[1]
}

// graph is a mesh once all its files have been read.
type graph struct {
	nodes []*node
	links []*link
}

func (m *Mesh) join() (g graph, err error) {
	places, links := map[*node]int{}, map[[2]int]*link{}
	for _, n := range m.nodes {
		if n.same == nil {
			n.rename("unknown", byAddress)
			places[n], g.nodes = len(g.nodes), append(g.nodes, n)
		}
	}
	for _, s := range m.sightings {
		from, to := places[s.from.real()], places[s.to.real()]
		if from == to {
			continue
		}
		key := [2]int{min(from, to), max(from, to)}
		if links[key] == nil {
			links[key] = &link{a: key[0], b: key[1]}
			g.links = append(g.links, links[key])
		}
		links[key].add(slices.Index(key[:], from), m.measured[s])
	}
	if len(g.nodes) > MaxNodes || len(g.links) > MaxLinks {
		return g, errTooLarge
	}
	return g, nil
}

// add takes a link for measured only if it has had traffic or a silence. Nothing probes an idle one.
func (l *link) add(side int, seen *measurement) {
	row, e := seen.row, &l.ends[side]
	if row.Fades+row.Failures == 0 { // an older release has only its verdicts
		row.Fades, row.Failures = row.Vetoed, row.DeclaredDown
	}
	e.Add(row.Outcome)
	e.silences = append(e.silences, seen.silences...)
	if row.Observed != nil {
		e.wouldSave += row.Observed.Estimate.Saved
	}
	l.isMeasured = l.isMeasured || row.Packets+row.Fades+row.Failures > 0
	l.isDown = l.isDown || row.State == "down"
}

func (m *Mesh) noteUnreached(host string, cause error) {
	m.unreached = append(m.unreached, command.OneLine(fmt.Sprintf("There is no report of %s: %.200v", host, cause)))
}

// Warnings say what is missing, and why the nodes could not all be joined.
func (m *Mesh) Warnings() []string {
	if len(m.disguises) < 2 {
		return m.unreached
	}
	return append([]string{"These files have their addresses replaced in different ways, so their nodes cannot be joined. " +
		"Take all reports with the same --secret, or beside a published map with --real-addresses."}, m.unreached...)
}
