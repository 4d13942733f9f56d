package atlas

import (
	"errors"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// How much of a mesh's life a scene has.
const (
	mostSilences            = 64
	troubledFlows, farFlows = 8, 4
	// mostInGuest is how many nodes the lab can give batman-adv.
	mostInGuest = 16
)

// Scene returns the whole mesh with its latest silences. A flow crosses each of its worst links, and others
// run from its furthest nodes to the one with the most links.
func (m *Mesh) Scene() (scene.Scene, error) {
	g, err := m.join()
	if err == nil && len(g.links) == 0 {
		err = errors.New("the files have no link to make a scene of")
	}
	if err != nil {
		return scene.Scene{}, err
	}
	s := scene.Scene{Nodes: len(g.nodes), Seed: 1, Duration: 20 * time.Second, PHY: scene.OFDM, Driver: scene.Ath9k}
	s.Routing = m.routing(s.Nodes)
	for _, n := range g.nodes {
		s.Names = append(s.Names, n.name)
	}
	addFlow := func(from, to int) {
		s.Flows = append(s.Flows, scene.Flow{From: from + 1, To: to + 1, Rate: 25, Size: 1400})
	}
	var silences []scene.Silence
	for _, l := range g.worstFirst() {
		s.Links = append(s.Links, scene.Link{A: l.a + 1, B: l.b + 1})
		for _, f := range l.keener().silences {
			lasted, _ := f.Length()
			silences = append(silences, scene.Silence{A: l.a + 1, B: l.b + 1, Began: f.Time, Lasted: lasted.Duration()})
		}
		if len(l.keener().silences) > 0 && len(s.Flows) < troubledFlows {
			addFlow(l.a, l.b)
		}
	}
	slices.SortStableFunc(silences, func(a, b scene.Silence) int { return a.Began.Compare(b.Began) })
	s.Reenact(silences[max(len(silences)-mostSilences, 0):])
	nearestFirst := g.fromHub()
	for _, far := range nearestFirst[max(len(nearestFirst)-farFlows, 1):] {
		addFlow(far, nearestFirst[0])
	}
	return s, nil
}

// routing returns that of the first report whose daemon the lab can run on so many nodes, or else AODV.
func (m *Mesh) routing(nodes int) scene.Routing {
	inLab := map[config.Routing]scene.Routing{config.Babeld: scene.Babeld, config.BFD: scene.BIRD, config.FRR: scene.FRR}
	if nodes <= mostInGuest {
		inLab[config.Batman] = scene.BatmanIV
	}
	for _, reported := range m.routings {
		if routing, runs := inLab[config.Routing(reported)]; runs {
			return routing
		}
	}
	return scene.AODV
}

// fromHub returns the node with the most links, and then those that it can reach, by their distance.
func (g graph) fromHub() []int {
	neighbours, hub := make([][]int, len(g.nodes)), 0
	for _, l := range g.links {
		neighbours[l.a], neighbours[l.b] = append(neighbours[l.a], l.b), append(neighbours[l.b], l.a)
	}
	for n := range neighbours {
		if len(neighbours[n]) > len(neighbours[hub]) {
			hub = n
		}
	}
	order, reached := []int{hub}, map[int]bool{hub: true}
	for i := 0; i < len(order); i++ {
		for _, n := range neighbours[order[i]] {
			if !reached[n] {
				order, reached[n] = append(order, n), true
			}
		}
	}
	return order
}
