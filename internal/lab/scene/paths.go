package scene

import (
	"slices"
	"time"
)

// Bitrates of 802.11g's frames that carry about 10 and 5 Mbit/s of IP.
const (
	TenMbit  = 12
	FiveMbit = 5.5
)

// Diamond is two paths, 1-2-4 and 1-3-4, of 10 Mbit/s each. Every link has a channel of its own.
func Diamond(duration time.Duration, seed uint64) Scene {
	s := Scene{Name: "diamond", Nodes: 4, Seed: seed, Duration: duration, PHY: OFDM, Flows: []Flow{{From: 1, To: 4, Rate: 1200, Size: 1400}}}
	for i, ends := range [][2]int{{1, 2}, {2, 4}, {1, 3}, {3, 4}} {
		s.Links = append(s.Links, Link{A: ends[0], B: ends[1], Channel: i + 1, Bitrate: TenMbit})
	}
	return s
}

// UnevenDiamond has 5 Mbit/s on the path through node 3, and 20 ms more each way.
func UnevenDiamond(duration time.Duration, seed uint64) Scene {
	s := Diamond(duration, seed)
	s.Links[2].Bitrate, s.Links[3].Bitrate, s.Links[3].Delay = FiveMbit, FiveMbit, 20*time.Millisecond
	return s
}

// SharedDiamond has every link on one channel.
func SharedDiamond(duration time.Duration, seed uint64) Scene {
	s := Diamond(duration, seed)
	for i := range s.Links {
		s.Links[i].Channel = 0
	}
	return s
}

// TwoFlows is Figure 1 of Horizon. One flow goes from node 1 to node 6, over the
// link 2-4 of 5 Mbit/s or the link 3-5 of 10. The other has only the first of those.
func TwoFlows(duration time.Duration, seed uint64) Scene {
	s := Scene{Name: "two flows", Nodes: 6, Seed: seed, Duration: duration, PHY: OFDM, Flows: []Flow{{From: 1, To: 6}, {From: 2, To: 4}}}
	for i, ends := range [][2]int{{2, 4}, {3, 5}, {1, 2}, {1, 3}, {4, 6}, {5, 6}} {
		s.Links = append(s.Links, Link{A: ends[0], B: ends[1], Channel: i + 1, Bitrate: 250})
	}
	s.Links[0].Bitrate, s.Links[1].Bitrate = FiveMbit, TenMbit
	return s
}

// Without returns the scene less the link between two nodes.
func (s Scene) Without(a, b int) Scene {
	s.Links = slices.DeleteFunc(slices.Clone(s.Links), func(l Link) bool { return l.A == a && l.B == b })
	return s
}
