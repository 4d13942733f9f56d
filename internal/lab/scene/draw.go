package scene

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// The range of a drawn silence.
const (
	shortestDrawn = 50 * time.Millisecond
	longestDrawn  = 20 * time.Second
)

// Draw returns a scene of DrawQuiet's. Half of them are also crowded, in one or more of four ways: frames collide, also between
// hidden nodes; the channel is slow; a flow offers more than the air may carry; or some daemons have little of their processor.
func Draw(seed uint64, daemons []Routing) Scene {
	s, random := DrawQuiet(seed, daemons), rand.New(rand.NewPCG(seed, 6))
	chance := func(p float64) bool { return random.Float64() < p }
	s.Collisions = chance(0.3)
	if chance(0.15) {
		bitrate := []float64{0.3, 1, 2, 6}[random.IntN(4)]
		for i := range s.Links {
			s.Links[i].Bitrate = bitrate
		}
	} else if chance(0.1) {
		f := &s.Flows[random.IntN(len(s.Flows))]
		f.Rate, f.Size = []int{400, 800, 1600}[random.IntN(3)], 1400
	}
	if chance(0.1) {
		s.Slow = slices.Compact(slices.Sorted(slices.Values([]int{1 + random.IntN(s.Nodes), 1 + random.IntN(s.Nodes)})))
	}
	s.drawOtherLinks(rand.New(rand.NewPCG(seed, 7)))
	return s
}

// drawOtherLinks puts some meshes behind Ethernet, gives some of those a link as slow as a tunnel, and makes some outages grey.
func (s *Scene) drawOtherLinks(random *rand.Rand) {
	if random.IntN(6) == 0 {
		s.Driver = Ethernet
		s.Links[random.IntN(len(s.Links))].Delay = []time.Duration{0, 10 * time.Millisecond, 60 * time.Millisecond}[random.IntN(3)]
	}
	for i := range s.Outages {
		if o := &s.Outages[i]; random.IntN(5) == 0 {
			o.Kind = OutageKinds[random.IntN(len(OutageKinds))]
			if o.Kind == Hung || o.Kind == NoForwarding {
				o.Peer = 0
			}
		}
	}
}

// DrawQuiet returns a scene of the kind that people run, under one of the routing daemons: a chain, a tree, a ring or
// a denser mesh of up to seven nodes, on one of the drivers, with silences, and perhaps with loss,
// fades, load, gateways, nodes without ulfrad, and all that drawSite adds.
func DrawQuiet(seed uint64, daemons []Routing) Scene {
	random := rand.New(rand.NewPCG(seed, 5))
	chance := func(p float64) bool { return random.Float64() < p }
	s := Scene{Name: fmt.Sprint("seed-", seed), Nodes: 3 + random.IntN(5), Seed: seed, PHY: OFDM}
	anyNode := func() int { return 1 + random.IntN(s.Nodes) }
	s.drawLinks(random)
	s.Routing, s.Firewall = daemons[random.IntN(len(daemons))], chance(0.4)
	if (s.Routing == Babeld || s.Routing == BIRD) && chance(0.4) {
		s.Table = 20
	}
	if chance(0.5) {
		s.Gateways = slices.Compact(slices.Sorted(slices.Values([]int{s.Nodes, s.Nodes - random.IntN(2)})))
	}
	if chance(0.4) {
		spared := anyNode()
		for node := 1; node <= s.Nodes; node++ {
			if node != spared && chance(0.5) {
				s.Plain = append(s.Plain, node)
			}
		}
	}
	if chance(0.25) {
		s.Fades = Fitted
	}
	for range 1 + random.IntN(3) {
		f := Flow{
			From: anyNode(), To: anyNode(), Rate: []int{10, 25, 25, 50, 100, 200}[random.IntN(6)],
			Size: []int{100, 1400}[random.IntN(2)], FromLAN: chance(0.3),
		}
		if len(s.Gateways) > 0 && !s.IsGateway(f.From) && chance(0.7) {
			f.To = Internet
		} else if f.To == f.From {
			f.To = f.From%s.Nodes + 1
		}
		s.Flows = append(s.Flows, f)
	}
	s.drawOutages(random)
	s.Driver = Drivers[random.IntN(len(Drivers))]
	s.drawSite(random)
	return s
}

// drawSite adds what a way round can harm: servers' LANs, relays that refuse transit, strict
// firewalls, and flows of TCP, of IPv6, and that repeat themselves.
func (s *Scene) drawSite(random *rand.Rand) {
	chance := func(p float64) bool { return random.Float64() < p }
	s.DropInvalid = chance(0.3)
	if node := 1 + random.IntN(s.Nodes); chance(0.4) && s.isJoinedWithout(node) {
		s.NoTransit = []int{node}
	}
	if chance(0.35) {
		first := &s.Flows[0]
		others := slices.DeleteFunc(random.Perm(s.Nodes+1), func(node int) bool { return node == 0 || node == first.From })
		first.To, s.Servers = Server, []int{others[0]}
		if chance(0.5) {
			s.Servers = append(s.Servers, others[1])
		} else {
			s.Private = []int{others[1]}
		}
	}
	for i := range s.Flows {
		f := &s.Flows[i]
		f.TCP = chance(0.45)
		f.Download = f.TCP && chance(0.5)
		f.IPv6 = s.Routing == Babeld && f.To > 0 && !f.FromLAN && chance(0.5)
		if !f.TCP && (f.IPv6 || chance(0.2)) && chance(0.6) {
			f.Repeat = 10
		}
		if s.Routing != AODV && f.To < 0 && chance(0.2) {
			f.Withdraw = time.Second
		}
	}
}

// isJoinedWithout reports whether all the other nodes reach each other with no help from one.
func (s *Scene) isJoinedWithout(node int) bool {
	reached := []int{node%s.Nodes + 1}
	for i := 0; i < len(reached); i++ {
		for _, l := range s.Links {
			if far := l.A + l.B - reached[i]; (l.A == reached[i] || l.B == reached[i]) && far != node && !slices.Contains(reached, far) {
				reached = append(reached, far)
			}
		}
	}
	return len(reached) == s.Nodes-1
}

func (s *Scene) drawLinks(random *rand.Rand) {
	const chain, tree, ring, dense = 0, 1, 2, 3
	shape := random.IntN(4)
	join := func(a, b int) {
		if a != b && !slices.ContainsFunc(s.Links, func(l Link) bool { return l.A == min(a, b) && l.B == max(a, b) }) {
			s.Links = append(s.Links, Link{A: min(a, b), B: max(a, b)})
		}
	}
	for node := 2; node <= s.Nodes; node++ {
		if shape == chain || shape == ring {
			join(node-1, node)
		} else {
			join(1+random.IntN(node-1), node)
		}
	}
	if shape == ring {
		join(1, s.Nodes)
	}
	for i := 0; shape == dense && i < s.Nodes; i++ {
		join(1+random.IntN(s.Nodes), 1+random.IntN(s.Nodes))
	}
	if random.IntN(3) == 0 {
		s.Links[random.IntN(len(s.Links))].Loss = float64(1+random.IntN(6)) / 10
	}
}

// drawOutages leaves the daemons some seconds after the last, in which what was done about it shows.
func (s *Scene) drawOutages(random *rand.Rand) {
	const before, after = 2 * time.Second, 6 * time.Second
	s.Duration = 12 * time.Second
	for range 1 + random.IntN(3) {
		length := float64(shortestDrawn) * math.Pow(float64(longestDrawn)/float64(shortestDrawn), random.Float64())
		link := s.Links[random.IntN(len(s.Links))]
		o := Outage{
			Node: link.B, Peer: link.A, At: before + time.Duration(random.IntN(4000))*time.Millisecond,
			For: time.Duration(length).Round(time.Millisecond),
		}
		if random.IntN(2) == 0 {
			o.Peer = 0
		}
		s.Outages, s.Duration = append(s.Outages, o), max(s.Duration, (o.At+o.For+after).Round(time.Second))
	}
}
