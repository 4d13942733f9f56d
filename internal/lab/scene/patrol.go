package scene

import (
	"math"
	"time"
)

// Edge is the weakest signal, in dBm, in which a receiver finds a frame.
const Edge = -82

// Patrol is relays that stand in a row, and a robot that drives along them and back. The robot is the scene's last node.
type Patrol struct {
	Spacing float64 // metres between relays
	Range   float64 // at which the mean signal is the Edge; zero for no patrol
	Speed   float64 // metres a second
}

// PatrolOffset is how far from the row the robot drives, in metres.
const PatrolOffset = 5

// Patrolling is five relays 40 m apart. The robot sends the first of them 50 packets/s.
func Patrolling(speed, reach float64, duration time.Duration, seed uint64) Scene {
	return Scene{
		Name: "patrol", Nodes: 6, Seed: seed, Duration: duration, PHY: OFDM, Collisions: true,
		Patrol: Patrol{Spacing: 40, Range: reach, Speed: speed}, Flows: []Flow{{From: 6, To: 1, Rate: 50, Size: 1400}},
	}
}

// Handovers returns how often the robot's nearest relay changes.
func (s Scene) Handovers() int {
	return int(s.Patrol.Speed*s.Duration.Seconds()/s.Patrol.Spacing + 0.5)
}

// place returns where a node of a patrol is. The robot stands by the first relay until the flows begin.
func (s Scene) place(node int, at time.Duration) (x, y float64) {
	if node < s.Nodes {
		return float64(node-1) * s.Patrol.Spacing, 0
	}
	length := float64(s.Nodes-2) * s.Patrol.Spacing
	driven := math.Mod(max(at, 0).Seconds()*s.Patrol.Speed, 2*length)
	return length - math.Abs(length-driven), PatrolOffset
}

// PatrolSignal returns the mean signal between two of its nodes, in dBm. It falls with the third power of their distance.
func (s Scene) PatrolSignal(a, b int, at time.Duration) float64 {
	xa, ya := s.place(a, at)
	xb, yb := s.place(b, at)
	return Edge + 30*math.Log10(s.Patrol.Range/math.Hypot(xa-xb, ya-yb))
}

// Pairs returns the scene's links or, in a patrol, one for each two nodes.
func (s Scene) Pairs() []Link {
	if s.Patrol.Range == 0 {
		return s.Links
	}
	var all []Link
	for a := 1; a <= s.Nodes; a++ {
		for b := a + 1; b <= s.Nodes; b++ {
			all = append(all, Link{A: a, B: b})
		}
	}
	return all
}
