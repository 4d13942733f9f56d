package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// MeasureCrowds runs 50 real daemons, and 1,000 nodes in virtual time, all moving.
func (b Bench) MeasureCrowds(ctx context.Context, duration time.Duration, seed uint64, flags []string) (figures []Figure, err error) {
	for _, c := range []struct {
		tier  Tier
		nodes int
	}{{Air, 50}, {Sim, 1000}} {
		b.Note(fmt.Sprintf("%d moving nodes on %s", c.nodes, c.tier))
		b.Tier = c.tier
		o, err := b.Run(ctx, Trial{Scene: scene.Crowd(c.nodes, duration, seed), Flags: flags})
		if err != nil {
			return figures, err
		}
		figures = append(figures, Figure{
			fmt.Sprintf("%d nodes on %s: delivered", c.nodes, c.tier),
			fmt.Sprintf("%s of %d; %d links down, %d routing frames", Percent(o.Share(o.Delivered)), o.Sent, o.DeclaredDown, o.RoutingFrames),
			"at least 99%", o.Share(o.Delivered) >= 99,
		})
	}
	return figures, nil
}

// tableCost is what a size of routing table costs.
type tableCost struct {
	routes    int
	discovery time.Duration // the median, from a first packet to its arrival
	messages  float64       // for each discovery
	memory    int
}

// MeasureTables fills the tables of a source and its relay, and then has them find more routes.
func (b Bench) MeasureTables(ctx context.Context, flags []string) (figures []Figure, err error) {
	var first tableCost
	for _, routes := range []int{100, 1000, 10_000} {
		b.Note(fmt.Sprintf("%d routes", routes))
		var c tableCost
		if err := b.onWires(ctx, flags, func(w wires) (err error) { c, err = w.tableCost(ctx, routes); return err }); err != nil {
			return figures, err
		}
		if first.routes == 0 {
			first = c
		}
		at, times := fmt.Sprintf("%d routes: ", routes), routes/first.routes
		figures = append(figures,
			Figure{
				at + "discovery", c.discovery.Round(100 * time.Microsecond).String(),
				"linear at worst", c.discovery <= first.discovery*time.Duration(times),
			},
			Figure{at + "messages for each", fmt.Sprintf("%.1f", c.messages), "linear at worst", c.messages <= first.messages*float64(times)},
			Figure{at + "peak resident memory", Megabytes(c.memory), "under 32 MB", c.memory < 32e6})
	}
	return figures, nil
}

// MeasurePressure gives a source's memory in the second and the third 25 seconds
// of both floods. By then its tables are as full as their timeouts let them get.
func (b Bench) MeasurePressure(ctx context.Context, flags []string) (figures []Figure, err error) {
	b.Note("a flood of requests, and a scan")
	const third = 25 * time.Second
	err = b.onWires(ctx, flags, func(w wires) error {
		ended, start := make(chan error, 3), time.Now()
		var peaks [3]int
		go func() {
			testbed.Sleep(ctx, 2*time.Second) // the flow is to be an established one
			go func() { ended <- Scan(ctx, w.sender, scene.Address(1), 3*third-2*time.Second) }()
			ended <- FloodRequests(ctx, w.router, scene.Address(2), scene.Address(1), 3*third-2*time.Second)
		}()
		go func() {
			var err error
			for i := 0; i < len(peaks) && err == nil && testbed.Sleep(ctx, third); i++ {
				_, peaks[i], err = w.daemons[0].Memory()
			}
			ended <- err
		}()
		score, err := w.stream(3, scene.Flow{Rate: 25, Size: 1400}).Run(ctx, start, 3*third)
		if err := errors.Join(err, <-ended, <-ended, <-ended); err != nil {
			return err
		}
		figures = append(figures,
			Figure{"under floods: delivered", fmt.Sprintf("%d of %d", score.Delivered, score.Sent), "all", score.Delivered == score.Sent},
			Figure{
				"under floods: peak memory, each 25 s", fmt.Sprint(Megabytes(peaks[0]), ", ", Megabytes(peaks[1]), ", ", Megabytes(peaks[2])),
				"the last within 5%", peaks[2] <= peaks[1]*105/100,
			})
		return nil
	})
	return figures, err
}

// wires is three daemons in a row on veths, where no medium sets the pace.
type wires struct {
	relay
	daemons []*testbed.Daemon
}

// spareAddresses are the last node's further ones, each for one discovery.
const spareAddresses = 5

func (b Bench) onWires(ctx context.Context, flags []string, measure func(wires) error) error {
	r, err := wiredRelay()
	defer r.close()
	for i := 0; i < spareAddresses && err == nil; i++ {
		err = r.sink.Up(testbed.Interface, scene.Address(100+i).String()+"/32")
	}
	if err != nil {
		return err
	}
	directory, err := os.MkdirTemp("", "ulfralab")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(directory) }()
	w := wires{relay: r}
	for i, ns := range []*netns.Namespace{r.sender, r.router, r.sink} {
		args := []string{"--interface", testbed.Interface}
		if ns == r.router {
			args = []string{"--interface", r.in, r.out}
		}
		d, err := testbed.StartDaemon(ctx, ns, b.Ulfrad, filepath.Join(directory, fmt.Sprint(i)), append(args, flags...)...)
		if err != nil {
			return err
		}
		defer d.Stop(syscall.SIGTERM)
		w.daemons = append(w.daemons, d)
	}
	return measure(w)
}

func (w wires) stream(to int, f scene.Flow) testbed.Stream {
	return testbed.Stream{From: w.sender, To: w.sink, Source: scene.Address(1), Destination: scene.Address(to), Flow: f}
}

func (w wires) messages(ctx context.Context) (sent uint64, err error) {
	for _, d := range w.daemons {
		reply, err := d.Ask(ctx, control.GetStats)
		if err != nil {
			return 0, err
		}
		sent += reply.Stats.AODV.RREQSent + reply.Stats.AODV.RREPSent + reply.Stats.AODV.RERRSent
	}
	return sent, nil
}

func (w wires) tableCost(ctx context.Context, routes int) (c tableCost, err error) {
	c.routes = routes
	// Twice, in case a socket overflowed, and so that none expires too soon.
	for range 2 {
		other := make(chan error)
		go func() { other <- offerRoutes(ctx, w.sink, scene.Address(3), scene.Address(2), routes) }()
		if err := errors.Join(offerRoutes(ctx, w.router, scene.Address(2), scene.Address(1), routes), <-other); err != nil {
			return c, err
		}
	}
	before, err := w.messages(ctx)
	if err != nil {
		return c, err
	}
	delays, ended := make([]float64, spareAddresses), make(chan error)
	for i := range delays {
		go func() {
			score, err := w.stream(100+i, scene.Flow{Rate: 1000, Size: 100}).Run(ctx,
				time.Now().Add(time.Duration(i)*600*time.Millisecond), time.Millisecond)
			delays[i] = float64(score.MeanDelay())
			if err == nil && score.Delivered == 0 {
				err = errors.New("a route was not found")
			}
			ended <- err
		}()
	}
	for range delays {
		err = errors.Join(err, <-ended)
	}
	after, err2 := w.messages(ctx)
	c.discovery, c.messages = time.Duration(median(delays)), float64(after-before)/spareAddresses
	for i, ns := range []*netns.Namespace{w.sender, w.router} {
		_, peak, err3 := w.daemons[i].Memory()
		table, err4 := ns.Netlink.RouteList(nil, syscall.AF_INET)
		c.memory, err = max(c.memory, peak), errors.Join(err, err3, err4)
		if err == nil && len(table) < routes {
			err = fmt.Errorf("node %d has only %d of %d routes", i+1, len(table), routes)
		}
	}
	return c, errors.Join(err, err2)
}
