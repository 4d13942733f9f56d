package medium

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// world says who hears whom, and when.
type world struct {
	neighbours [][]int
	outages    [][]scene.Outage // by node
}

func newWorld(s scene.Scene) *world {
	w := &world{neighbours: make([][]int, s.Nodes+1), outages: make([][]scene.Outage, s.Nodes+1)}
	for _, l := range s.Links {
		w.neighbours[l.A] = append(w.neighbours[l.A], l.B)
		w.neighbours[l.B] = append(w.neighbours[l.B], l.A)
	}
	return w
}

func (w *world) add(o scene.Outage) { w.outages[o.Node] = append(w.outages[o.Node], o) }

func (w *world) cuts(node, peer int, at time.Duration) bool {
	return slices.ContainsFunc(w.outages[node], func(o scene.Outage) bool {
		return (o.Peer == 0 || o.Peer == peer) && o.At <= at && at < o.At+o.For
	})
}

func (w *world) hears(from, to int, at time.Duration) bool {
	return slices.Contains(w.neighbours[from], to) && !w.cuts(from, to, at) && !w.cuts(to, from, at)
}
