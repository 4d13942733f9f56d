package batman

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/trend"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/veto"
)

// This file has a model of batman-adv's two algorithms, for one originator, which is node 0. The steerers are the real ones.

func mac(n int) mesh.MAC     { return mesh.MAC{2, 0, 0, 0, 0, byte(n)} }
func linkTo(n int) mesh.Link { return mesh.Link{Interface: 1, MAC: mac(n)} }

// entry is what a node's kernel has of a neighbour.
type entry struct {
	sequence uint32
	metrics  []uint32 // the last five
}

type modelNode struct {
	entries   map[int]*entry
	router    int
	forwarded uint32
	steerer   *Steerer // nil on a stock node
	rules     []layer2.Rule
}

type model struct {
	random *rand.Rand
	isV    bool
	// Lost broadcasts leave a node with offers that are no longer true, and it must then notice a frame that comes back.
	// With none, the rule alone is to do.
	isLossy  bool
	nodes    []*modelNode
	quality  [][]uint32 // of each link, up to 255
	dead     map[[2]int]bool
	now      time.Time
	sequence uint32
}

func newModel(seed uint64) *model {
	random := rand.New(rand.NewPCG(seed, 1))
	m := &model{random: random, isV: seed%2 == 0, isLossy: seed%4 > 1, dead: map[[2]int]bool{}, now: time.Unix(1000, 0), sequence: 1<<32 - 20}
	count := 4 + random.IntN(6)
	for n := range count {
		node := &modelNode{entries: map[int]*entry{}, router: -1}
		if random.IntN(4) > 0 {
			state := func(link mesh.Link) veto.State {
				return map[bool]veto.State{true: veto.Up, false: veto.Down}[m.works(n, int(link.MAC[5]))]
			}
			// Some links recede, so their frames take detours though they work.
			outlook := func(link mesh.Link) trend.Outlook {
				cost := 1 + (n+3*int(link.MAC[5])+count)%5
				return trend.Outlook{Cost: cost, Receding: cost > 3}
			}
			node.steerer = New(Config{
				MTUs: map[int]int{1: 1500}, Detours: true, State: state, Outlook: outlook, IsExpedited: func(mesh.MAC) bool { return false },
			})
		}
		m.nodes, m.quality = append(m.nodes, node), append(m.quality, make([]uint32, count))
	}
	for i := 1; i < 2*count; i++ {
		a := 1 + (i-1)%(count-1)
		b := random.IntN(a)
		m.quality[a][b] = uint32(140 + random.IntN(116))
		m.quality[b][a] = m.quality[a][b]
	}
	return m
}

func (m *model) works(a, b int) bool {
	return m.quality[a][b] > 0 && !m.dead[[2]int{min(a, b), max(a, b)}]
}

func (m *model) metric(e *entry) (metric uint32) {
	if m.isV {
		return e.metrics[len(e.metrics)-1]
	}
	var count uint32
	for _, one := range e.metrics {
		metric, count = metric+one, count+min(one, 1)
	}
	return metric / max(count, 1)
}

type flight struct {
	from, to int
	batadv.Message
}

// flood delivers the broadcasts in any order, and may stop halfway for a frame to be sent.
func (m *model) flood(halfway func()) {
	m.sequence++
	var air []flight
	broadcast := func(from int, message batadv.Message) {
		for to := range m.nodes {
			if m.works(from, to) && to != 0 && (!m.isLossy || m.random.IntN(5) > 0) {
				air = append(air, flight{from, to, message})
			}
		}
	}
	broadcast(0, batadv.Message{Originator: mac(0), Sequence: m.sequence, TTL: batadv.FirstTTL, Metric: 255})
	for len(air) > 0 {
		i := m.random.IntN(len(air))
		f := air[i]
		air = slices.Delete(air, i, i+1)
		if passed, passes := m.receive(f); passes {
			broadcast(f.to, passed)
		}
		if m.random.IntN(10) == 0 {
			halfway()
		}
	}
}

func (m *model) receive(f flight) (passed batadv.Message, passes bool) {
	n := m.nodes[f.to]
	if n.steerer != nil {
		n.steerer.Heard(m.now, linkTo(f.from), []batadv.Message{f.Message})
	}
	if !m.isV && f.NextHop == mac(f.to) {
		return passed, false
	}
	if n.entries[f.from] == nil {
		n.entries[f.from] = &entry{}
	}
	metric := f.Metric * (m.quality[f.from][f.to] - uint32(m.random.IntN(30))) / 255
	for from, e := range n.entries {
		if from == f.from {
			e.sequence, e.metrics = f.Sequence, append(e.metrics[max(len(e.metrics)-4, 0):], metric)
		} else if !m.isV && e.sequence != f.Sequence {
			e.metrics = append(e.metrics[max(len(e.metrics)-4, 0):], 0)
		}
	}
	if old := n.entries[n.router]; old == nil || m.metric(n.entries[f.from]) > m.metric(old) || (m.isV && lead(f.Sequence, old.sequence) >= staleAfter) {
		n.router = f.from
	}
	if n.router != f.from || n.forwarded == f.Sequence {
		return passed, false
	}
	n.forwarded, passed = f.Sequence, batadv.Message{Originator: f.Originator, Sequence: f.Sequence, TTL: f.TTL - 1, Metric: metric * 225 / 255}
	if !m.isV {
		passed.NextHop = mac(f.from)
	}
	if n.steerer != nil {
		n.steerer.PassedOn(m.now, []batadv.Message{passed})
	}
	return passed, true
}

func (m *model) readTable(n *modelNode) {
	var table batadv.Table
	for from := range m.nodes {
		if e := n.entries[from]; e != nil {
			table.Routes = append(table.Routes, batadv.Route{Originator: mac(0), Interface: 1, NextHop: mac(from), Metric: m.metric(e), Best: from == n.router})
		}
	}
	n.steerer.SetTable(m.now, table)
}

// steer is the kernel's filter, and the daemon behind it. It returns -1 for a frame that is held.
func (m *model) steer(n *modelNode, ttl uint8, cameBack bool) (next int, left uint8) {
	for _, r := range n.rules {
		if r.Link == linkTo(n.router) && r.Detour.MAC.IsUnicast() && m.works(slices.Index(m.nodes, n), int(r.Detour.MAC[5])) && ttl >= r.LeastTTL {
			return int(r.Detour.MAC[5]), ttl - layer2.DetourCost
		}
	}
	destination, number := mac(0), byte(m.random.Uint32())
	n.steerer.Take(m.now, layer2.Frame{To: linkTo(n.router), Data: append(append([]byte{byte(batadv.Data), 15, ttl, 0}, destination[:]...), number)}, cameBack)
	work := n.steerer.Step(m.now)
	n.rules = work.Rules
	if i := slices.IndexFunc(work.Frames, func(f layer2.Frame) bool { return f.Data[batadv.UnicastHeader] == number }); i >= 0 && len(work.Frames) == 1 {
		return int(work.Frames[i].To.MAC[5]), work.Frames[i].Data[batadv.TTLOffset]
	}
	return -1, 0
}

// send follows a frame. It has looped on our account if it takes the same detour twice.
func (m *model) send(from int) (saved bool, loop error) {
	var way []int
	detours := map[[2]int]bool{}
	for at, ttl := from, uint8(batadv.FirstTTL); at != 0; ttl-- {
		n, next := m.nodes[at], m.nodes[at].router
		if next < 0 || ttl < 2 || (!m.works(at, next) && n.steerer == nil) {
			return false, nil
		}
		if !m.works(at, next) {
			if next, ttl = m.steer(n, ttl, m.isLossy && slices.Contains(way, at)); next < 0 {
				return false, nil
			}
			if detours[[2]int{at, next}] {
				return false, fmt.Errorf("a loop: %v", append(way, at, next))
			}
			detours[[2]int{at, next}] = true
		}
		way, at = append(way, at), next
	}
	if len(detours) > 0 && len(slices.Compact(slices.Sorted(slices.Values(way)))) < len(way) {
		return false, nil
	}
	return len(detours) > 0, nil
}

// fail cuts a node or some links, all at once, and mends others.
func (m *model) fail() {
	node := m.random.IntN(3 * len(m.nodes))
	for a := range m.nodes {
		for b := range a {
			if link := [2]int{b, a}; a == node || b == node || m.random.IntN(12) == 0 {
				m.dead[link] = true
			} else if m.random.IntN(4) == 0 {
				delete(m.dead, link)
			}
		}
	}
}

func TestNoScheduleMakesALoop(t *testing.T) {
	saved := 0
	for seed := range uint64(1500) {
		m := newModel(seed)
		send := func() {
			m.now = m.now.Add(4 * time.Second) // what was held has expired
			for _, n := range m.nodes {
				if n.steerer != nil && m.random.IntN(4) > 0 { // the others go on with a stale table
					m.readTable(n)
				}
			}
			wasSaved, loop := m.send(1 + m.random.IntN(len(m.nodes)-1))
			if loop != nil {
				t.Fatalf("seed %d: %v", seed, loop)
			}
			saved += rank(wasSaved)
		}
		for round := range 40 {
			m.flood(send)
			if round > 8 {
				m.fail()
				send()
			}
		}
	}
	if saved < 2000 {
		t.Errorf("detours saved only %d frames", saved)
	}
}

func TestWithoutTheFeasibilityRuleTheSchedulesFindALoop(t *testing.T) {
	const rule = "func (o *originator) leastTTL(n offer) (ttl uint8, feasible bool) {"
	if output := labtest.Mutant(t, "originator.go", rule, rule+" if n.ttl > 0 { return nearer, true }", "NoScheduleMakesALoop"); !strings.Contains(output, "a loop: ") {
		t.Error("no loop was found")
	}
}
