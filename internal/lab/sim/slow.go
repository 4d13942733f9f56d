package sim

import (
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/plugin"
)

// slowRouting stands in for another routing daemon. It ignores the bus and sends nothing: the world writes its routes.
type slowRouting struct{}

func (slowRouting) notify(plugin.Event)      {}
func (slowRouting) receive(int, int, []byte) {}
func (slowRouting) routeErrors() uint64      { return 0 }

// converge gives every node the shortest route to each flow's destination, as the links now are, or takes its route away.
func (w *world) converge() {
	for _, f := range w.scene.Flows {
		nextHop := map[int]int{f.To: f.To}
		for frontier := []int{f.To}; len(frontier) > 0; frontier = frontier[1:] {
			for n := 1; n <= w.scene.Nodes; n++ {
				if nextHop[n] == 0 && w.air.Joined(n, frontier[0], w.now) {
					nextHop[n], frontier = frontier[0], append(frontier, n)
				}
			}
		}
		for _, h := range w.hosts[1:] {
			switch via := nextHop[h.number]; {
			case via == 0:
				h.deleteRoute(scene.Address(f.To))
			case h.number != f.To && h.routes[scene.Address(f.To)].Gateway != scene.Address(via):
				h.setRoute(scene.Address(f.To), scene.Address(via))
			}
		}
	}
}
