// Package schedule searches for routing loops. In virtual time it runs a few
// AODV routers through a random schedule of lost, late, repeated and reordered
// messages, partitions and restarts. A seed gives the same schedule every time.
package schedule

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/plugin"
)

// The timing that freedom from loops assumes.
const (
	MaxDelay     = 2800 * time.Millisecond // of a message
	MaxUnnoticed = 3                       // seconds of packets into a broken link, before it is reported
)

// settleWithin outlasts the longest wait after a reboot, a blacklist, and then a whole search.
const settleWithin = 100

// What a schedule can show.
var (
	ErrLoop     = errors.New("a loop")
	ErrNotFound = errors.New("a reachable destination was not found")
)

type flow struct {
	from int
	to   netip.Prefix
}

// Totals count the steps of all routers, and the seconds of packets that took an alternate.
type Totals struct{ Steps, Detours uint64 }

// Search plays the schedules of so many seeds.
func Search(ctx context.Context, firstSeed, count uint64) (Totals, error) {
	var played, steps, detours atomic.Uint64
	workers, ctx := errgroup.WithContext(ctx)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() error {
			for i := played.Add(1) - 1; i < count && ctx.Err() == nil; i = played.Add(1) - 1 {
				w := play(firstSeed + i)
				detours.Add(w.Detours)
				steps.Add(w.Steps)
				if w.err != nil {
					return fmt.Errorf("seed %d: %w", firstSeed+i, w.err)
				}
			}
			return ctx.Err()
		})
	}
	err := workers.Wait()
	return Totals{steps.Load(), detours.Load()}, err
}

func play(seed uint64) *world {
	random := rand.New(rand.NewPCG(seed, 5))
	w := &world{
		random: random, now: time.Unix(1_000_000, 0), nodes: make([]node, 4+random.IntN(maxNodes-2)),
		loss: random.Float64() * 0.4, twice: random.Float64() * 0.2, slow: random.Float64() * 0.4,
	}
	w.nodes[w.anyNode()].lan, w.nodes[w.anyNode()].lan, w.nodes[w.anyNode()].uplink = true, true, true
	plain, dense := random.Float64()*0.6-0.2, w.chance(0.5)
	for number := 1; number < len(w.nodes); number++ {
		w.nodes[number].plain = w.chance(plain)
		// Numbers start just short of each place where they wrap or lose their order, too.
		w.boot(number, aodv.Memory{Sequence: []uint32{0, 100, 1<<30 - 3, 1<<31 - 3, 1<<32 - 3}[random.IntN(5)]})
		for peer := 1; peer < number; peer++ {
			w.join(number, peer, dense && number/2 == peer/2+1 && w.chance(0.9)) // a ladder, which has alternates
		}
		if number > 1 && !dense {
			w.join(number, 1+random.IntN(number-1), true)
		}
	}
	// Loops need several nodes to seek one destination, so there are few destinations.
	destinations := []netip.Prefix{w.anyDestination(), w.anyDestination()}
	var flows []flow
	pace := []time.Duration{50 * time.Millisecond, time.Second, 5 * time.Second}[random.IntN(3)]
	nextSecond := w.now
	for range 60 {
		if w.chance(0.3) {
			flows = append(flows[max(0, len(flows)-3):], flow{w.anyNode(), destinations[random.IntN(4)/3]})
			w.send(flows[len(flows)-1])
		} else if w.chance(0.1) && len(flows) > 0 {
			flows = flows[1:]
		} else {
			w.disturb()
		}
		end := w.now.Add(time.Duration(random.Int64N(int64(pace))))
		for ; nextSecond.Before(end); nextSecond = nextSecond.Add(time.Second) {
			w.run(nextSecond.Sub(w.now))
			for _, f := range flows {
				w.send(f)
			}
		}
		w.run(end.Sub(w.now))
	}
	w.settle(flows)
	return w
}

func (w *world) anyDestination() netip.Prefix {
	return []netip.Prefix{lan, internet, host(w.anyNode()), host(w.anyNode()), host(w.anyNode())}[w.random.IntN(5)]
}

func host(number int) netip.Prefix { return netip.PrefixFrom(scene.Address(number), 32) }

func (w *world) join(a, b int, joined bool) {
	w.links[a][b], w.links[b][a] = joined && a != b, joined && a != b
}

func (w *world) disturb() {
	a, b := w.anyNode(), w.anyNode()
	switch n := &w.nodes[a]; w.random.IntN(20) {
	case 0:
		w.boot(a, aodv.Memory{Sequence: []uint32{0, n.router.Sequence() + 1000}[w.random.IntN(2)], Lost: true})
	case 1, 2:
		work, memory := n.router.Leave(w.now)
		w.carryOut(a, work)
		w.boot(a, memory)
	case 3:
		n.uplink = !n.uplink
		n.router.SetUplink(w.now, n.uplink)
		w.step(a)
	case 4:
		side := w.random.Uint()
		for x := range w.nodes {
			for y := range w.nodes {
				w.links[x][y] = w.links[x][y] && side>>x&1 == side>>y&1
			}
		}
	case 5, 6, 7, 8, 9: // the monitor may say anything, true or not
		link := plugin.Link{State: plugin.Up + plugin.LinkState(w.random.IntN(3)), Timeout: 200 * time.Millisecond, Marginal: w.chance(0.2)}
		if w.chance(0.2) {
			link.Cost, link.Receding = 1+w.random.IntN(8), w.chance(0.5)
		}
		w.report(a, b, link)
	default:
		w.join(a, b, w.chance(0.5))
	}
}

// settle ends all faults. The flows, and one node's to every destination, must then arrive where they can.
func (w *world) settle(flows []flow) {
	w.loss, w.twice, w.slow = 0, 0, 0
	source := w.anyNode()
	flows = append(flows, flow{source, lan}, flow{source, internet})
	for number := 1; number < len(w.nodes); number++ {
		flows = append(flows, flow{source, host(number)})
	}
	flows = slices.DeleteFunc(flows, func(f flow) bool { return !w.reaches(f.from, f.to, map[int]bool{}) })
	for second := 0; len(flows) > 0 && w.err == nil; second++ {
		flows = slices.DeleteFunc(flows, w.send)
		if second == settleWithin && len(flows) > 0 {
			w.err = fmt.Errorf("%w: %v, from node %d", ErrNotFound, flows[0].to, flows[0].from)
		}
		w.run(time.Second)
	}
}

func (w *world) reaches(from int, to netip.Prefix, seen map[int]bool) bool {
	seen[from] = true
	for next := range w.nodes {
		if w.links[from][next] && !seen[next] && w.reaches(next, to, seen) {
			return true
		}
	}
	return w.isEnd(from, to)
}
