package scene

import (
	"math"
	"math/rand/v2"
	"time"
)

// longestSilence outlasts two missed hellos, so that every scheme must reroute.
const longestSilence = 3 * time.Second

// Ladder is the paper's scene: six nodes, 1-{2,3}-{4,5}-6, with node 1 sending
// 1400-byte packets to node 6. Relays 2 to 5 go silent in turn, each as often
// in a minute as failures says, and never two at once.
func Ladder(rate int, failures float64, duration time.Duration, seed uint64) Scene {
	s := Scene{
		Name: "ladder", Nodes: 6, Seed: seed, Duration: duration, PHY: OFDM,
		Links: []Link{{A: 1, B: 2}, {A: 1, B: 3}, {A: 2, B: 4}, {A: 2, B: 5}, {A: 3, B: 4}, {A: 3, B: 5}, {A: 4, B: 6}, {A: 5, B: 6}},
		Flows: []Flow{{From: 1, To: 6, Rate: rate, Size: 1400}},
	}
	if failures <= 0 {
		return s
	}
	random := rand.New(rand.NewPCG(seed, 1))
	turn := time.Duration(float64(time.Minute) / (4 * failures))
	silence := min(longestSilence, turn*4/5)
	for i := 0; ; i++ {
		// The jitter keeps failures out of step with packets and hellos.
		at := time.Second + time.Duration(i)*turn + time.Duration(random.Int64N(int64(turn/15)))
		if at+time.Second > duration {
			return s
		}
		s.Outages = append(s.Outages, Outage{Node: 2 + i%4, At: at, For: silence})
	}
}

// RejoiningLadder is the ladder with a relay silent for ten seconds in every twenty. Each is back for
// thirty seconds before its partner fails, which is time enough for any routing daemon to use it again.
func RejoiningLadder(rate int, duration time.Duration, seed uint64) Scene {
	s := Ladder(rate, 0.75, duration, seed)
	for i := range s.Outages {
		s.Outages[i].Node, s.Outages[i].For = alternately[i%4], 10*time.Second
	}
	return s
}

// alternately has the relays in an order in which no two partners follow each other.
var alternately = [...]int{2, 4, 3, 5}

// KillingLadder is the ladder with a relay killed every ten seconds.
func KillingLadder(rate int, duration time.Duration, seed uint64) Scene {
	s := Ladder(rate, 1.5, duration, seed)
	for i := range s.Outages {
		s.Outages[i].Node, s.Outages[i].Kill = alternately[i%4], true
	}
	return s
}

// Roaming is the ladder with no flow, and with a node 7 beside node 6.
func Roaming(duration time.Duration, seed uint64) Scene {
	s := Ladder(1, 4, duration, seed)
	s.Nodes = 7
	s.Flows = nil
	s.Links = append(s.Links, Link{A: 4, B: 7}, Link{A: 5, B: 7}, Link{A: 6, B: 7})
	return s
}

// Line is nodes in a row, with no traffic.
func Line(nodes int) Scene {
	s := Scene{Name: "line", Nodes: nodes, PHY: OFDM}
	for n := 1; n < nodes; n++ {
		s.Links = append(s.Links, Link{A: n, B: n + 1})
	}
	return s
}

// Crowd is nodes that walk about a square, each with about 18 in range, and ten flows between them.
func Crowd(nodes int, duration time.Duration, seed uint64) Scene {
	const reach = 150
	side := reach * math.Sqrt(math.Pi*float64(nodes)/18)
	s := Scene{Name: "crowd", Nodes: nodes, Seed: seed, Duration: duration, PHY: OFDM, Movement: Movement{side, side, reach, 2}}
	for from := 1; from < min(20, nodes); from += 2 {
		s.Flows = append(s.Flows, Flow{From: from, To: from + 1, Rate: 10, Size: 512})
	}
	return s
}

// Fading is three nodes in a row, whose two links fade in turn, twice a second, for 30 to 150 ms.
func Fading(rate int, duration time.Duration, seed uint64) Scene {
	const turn, shortest, longest = 500 * time.Millisecond, 30 * time.Millisecond, 150 * time.Millisecond
	s, random := Line(3), rand.New(rand.NewPCG(seed, 1))
	s.Name = "fading"
	s.Seed = seed
	s.Duration = duration
	s.Flows = []Flow{{From: 1, To: 3, Rate: rate, Size: 1400}}
	for i := 2; time.Duration(i+1)*turn <= duration; i++ {
		at := time.Duration(i)*turn + time.Duration(random.Int64N(int64(turn/5)))
		s.Outages = append(s.Outages,
			Outage{Node: 1 + i%2, Peer: 2 + i%2, At: at, For: shortest + time.Duration(random.Int64N(int64(longest-shortest)))})
	}
	return s
}

// Blinking is three nodes in a row, and so has only one path. Its links fall silent in turn, for 50 ms to 5 s.
func Blinking(rate int, duration time.Duration, seed uint64) Scene {
	const pause = 2 * time.Second
	s, random := Line(3), rand.New(rand.NewPCG(seed, 1))
	s.Name = "blinking"
	s.Seed = seed
	s.Duration = duration
	s.Flows = []Flow{{From: 1, To: 3, Rate: rate, Size: 1400}, {From: 3, To: 1, Rate: rate, Size: 100}}
	for i, at := 0, time.Second; ; i++ {
		silence := time.Duration(float64(50*time.Millisecond) * math.Pow(100, random.Float64()))
		if at+silence+pause > duration {
			return s
		}
		s.Outages = append(s.Outages, Outage{Node: 1 + i%2, Peer: 2 + i%2, At: at, For: silence})
		at = at + silence + pause
	}
}

// Overlapping is a ring of seven nodes with four links across it, two nodes without ulfrad, and three flows.
// Every three seconds, two nodes or links fail together.
func Overlapping(duration time.Duration, seed uint64) Scene {
	s, random := Line(7), rand.New(rand.NewPCG(seed, 1))
	s.Name = "overlapping"
	s.Seed = seed
	s.Duration = duration
	s.Links = append(s.Links, Link{A: 1, B: 7})
	for _, a := range random.Perm(5)[:4] {
		s.Links = append(s.Links, Link{A: a + 1, B: a + 3})
	}
	nodes := random.Perm(7)
	s.Plain = []int{nodes[0] + 1, nodes[1] + 1}
	for _, from := range random.Perm(7)[:3] {
		s.Flows = append(s.Flows, Flow{From: from + 1, To: (from+3)%7 + 1, Rate: 10, Size: 200})
	}
	for at := time.Second; at+4*time.Second < duration; at += 3 * time.Second {
		for range 2 {
			l := s.Links[random.IntN(len(s.Links))]
			s.Outages = append(s.Outages,
				Outage{Node: l.A, Peer: l.B * random.IntN(2), At: at, For: time.Duration(500+random.IntN(5000)) * time.Millisecond})
		}
	}
	return s
}

// LostAcks is four nodes in a row, on whose links every frame arrives and four ACKs in five do not. A flow runs each way.
func LostAcks(seed uint64) Scene {
	s := Line(4)
	s.Name = "lost-acks"
	s.Seed = seed
	s.Duration = 15 * time.Second
	s.Flows = []Flow{{From: 1, To: 4, Rate: 25, Size: 1400}, {From: 4, To: 1, Rate: 25, Size: 1400}}
	for i := range s.Links {
		s.Links[i].AckLoss = 0.8
	}
	return s
}

// HiddenRow is four nodes in a line, of which those two apart are hidden from each other.
// Node 4 sends node 1 a video, and gets commands from it.
func HiddenRow(videoRate int, duration time.Duration) Scene {
	s := Line(4)
	s.Duration = duration
	s.Collisions = true
	s.Flows = []Flow{{From: 4, To: 1, Rate: videoRate, Size: 1400}, {From: 1, To: 4, Rate: 50, Size: 64}}
	return s
}
