package main

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	maxLinks = 1024
	// linkLifetime is a tenth of the RFC's. Without ulfrad, it is all that ends a dead route.
	linkLifetime = 30 * time.Second
)

type link struct{ a, b netip.Addr }

func between(a, b netip.Addr) link {
	if b.Less(a) {
		return link{b, a}
	}
	return link{a, b}
}

// cache is a link cache (§4.1). A link that works one way is taken to work both.
type cache map[link]time.Time

// learn takes nodes that a packet has crossed.
func (c cache) learn(now time.Time, path []netip.Addr) {
	for i := 1; i < len(path); i++ {
		if l := between(path[i-1], path[i]); len(c) < maxLinks || !c[l].IsZero() {
			c[l] = now
		}
	}
}

func (c cache) expire(now time.Time) {
	maps.DeleteFunc(c, func(_ link, learnt time.Time) bool { return now.Sub(learnt) > linkLifetime })
}

// route returns a shortest path, with both its ends, or nil. It starts with no neighbour that is down.
func (c cache) route(from, to netip.Addr, down map[netip.Addr]bool) []netip.Addr {
	next := map[netip.Addr][]netip.Addr{}
	for l := range c {
		next[l.a], next[l.b] = append(next[l.a], l.b), append(next[l.b], l.a)
	}
	next[from] = slices.DeleteFunc(next[from], func(a netip.Addr) bool { return down[a] })
	reached := map[netip.Addr]bool{from: true}
	for paths := [][]netip.Addr{{from}}; len(paths) > 0 && len(paths[0]) <= maxRoute; paths = paths[1:] {
		// In order, so that a flow keeps to one path.
		for _, node := range slices.SortedFunc(slices.Values(next[paths[0][len(paths[0])-1]]), netip.Addr.Compare) {
			path := append(slices.Clip(paths[0]), node)
			if node == to {
				return path
			}
			if !reached[node] {
				reached[node], paths = true, append(paths, path)
			}
		}
	}
	return nil
}
