package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage/backlog"
)

const (
	idleWindow  = 15 * time.Second
	offeredRate = 24_000
	holdWindow  = 5 * time.Second
	fades       = 50
	// fadePause keeps the link from counting as poor, on which nothing would be held.
	fadePause = 150 * time.Millisecond
)

// MeasureCost gives what a daemon costs when idle, for each fade and for each held packet.
func (b Bench) MeasureCost(ctx context.Context) (figures []Figure, err error) {
	b.Note("an idle AODV node")
	mesh, err := testbed.Build(ctx, scene.Line(1), &air.Radios{}, b.Ulfrad)
	if err != nil {
		return nil, err
	}
	defer mesh.Close()
	if err := mesh.StartAll(ctx); err != nil {
		return nil, err
	}
	idle, err := idleFigure(ctx, "AODV: ", mesh.Node(1).Daemon)
	figures = append(figures, idle)
	for _, neighbours := range []int{10, 100, 1000} {
		if err == nil {
			b.Note(fmt.Sprint(neighbours, " neighbours"))
			var more []Figure
			more, err = b.costAt(ctx, neighbours)
			figures = append(figures, more...)
		}
	}
	return figures, err
}

// idleFigure counts as one wake all that runs with no pause of 50 ms: Go's threads hand a timer from one to another.
func idleFigure(ctx context.Context, at string, d *testbed.Daemon) (Figure, error) {
	testbed.Sleep(ctx, 2*time.Second)
	ranBefore, before, err := d.Scheduled()
	ran := ranBefore
	times := before
	wakes := 0
	quiet := 0
	for end := time.Now().Add(idleWindow); time.Now().Before(end) && err == nil && testbed.Sleep(ctx, 10*time.Millisecond); {
		last := times
		ran, times, err = d.Scheduled()
		if times == last {
			quiet++
			continue
		}
		if quiet >= 5 {
			wakes++
		}
		quiet = 0
	}
	seconds, busy := idleWindow.Seconds(), (ran-ranBefore).Seconds()/idleWindow.Seconds()
	return Figure{
		at + "idle wakes a second",
		fmt.Sprintf("%.2f (%.0f thread switches; %.3f%% of a core)", float64(wakes)/seconds, float64(times-before)/seconds, 100*busy),
		"at most 1", wakes <= int(seconds) && busy < 0.01,
	}, errors.Join(err, ctx.Err())
}

// onCore runs work, and the programs that it starts, on the first or the second of this process's cores.
func onCore(rank int, work func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, one unix.CPUSet
	if unix.SchedGetaffinity(0, &all) == nil {
		for core, seen := 0, 0; seen <= rank && seen < all.Count(); core++ {
			if all.IsSet(core) {
				one.Zero()
				one.Set(core)
				seen++
			}
		}
		_ = unix.SchedSetaffinity(0, &one)
		defer func() { _ = unix.SchedSetaffinity(0, &all) }()
	}
	work()
}

// crowdedRelay is a router whose link to the sink fails and recovers as the bus says.
type crowdedRelay struct {
	*flood
	daemon *testbed.Daemon
	bus    *plugin.Client
	acked  plugin.Feedback
}

// populate gives the router neighbours with a route through each. The sink answers no probe.
func (r relay) populate(neighbours int) (sink plugin.Feedback, err error) {
	out, err := r.router.Netlink.LinkByName(r.out)
	far, err2 := r.sink.Netlink.LinkByName(testbed.Interface)
	if err = errors.Join(err, err2, r.route(), r.sink.Sysctl("ipv4/conf/all/arp_ignore", "8")); err != nil {
		return sink, err
	}
	sink = plugin.Feedback{Interface: out.Attrs().Index, MAC: far.Attrs().HardwareAddr}
	for n := 3; n < 3+neighbours; n++ {
		mac, address := scene.MAC(n), scene.Address(n).AsSlice()
		entry := &netlink.Neigh{LinkIndex: sink.Interface, IP: address, HardwareAddr: mac[:], State: netlink.NUD_PERMANENT}
		if n == 3 {
			entry.HardwareAddr = sink.MAC
		}
		route := &netlink.Route{Dst: &net.IPNet{IP: address, Mask: net.CIDRMask(32, 32)}, LinkIndex: sink.Interface, Scope: netlink.SCOPE_LINK}
		err = errors.Join(err, r.router.Netlink.NeighSet(entry), r.router.Netlink.RouteReplace(route))
	}
	return sink, err
}

func (b Bench) costAt(ctx context.Context, neighbours int) ([]Figure, error) {
	at := fmt.Sprint(neighbours, " neighbours: ")
	return b.onCrowdedRelay(ctx, neighbours, 0, func(c crowdedRelay) ([]Figure, error) {
		idle, err := idleFigure(ctx, at, c.daemon)
		_, fade, err2 := c.fadeFigure(ctx, at)
		held, err3 := c.holdFigure(ctx, at)
		memory, err4 := c.memoryFigure(at)
		return []Figure{idle, fade, held, memory}, errors.Join(err, err2, err3, err4)
	})
}

func (c crowdedRelay) memoryFigure(at string) (Figure, error) {
	_, peak, err := c.daemon.Memory()
	return Figure{at + "peak resident memory", Megabytes(peak), "under 32 MB", peak < 32e6}, err
}

// MeasureRoutes gives what a fade costs under a flow, with few routes over its link and with many.
func (b Bench) MeasureRoutes(ctx context.Context) (figures []Figure, err error) {
	var costs []time.Duration
	for _, routes := range []int{1000, 100_000} {
		at := fmt.Sprint(routes, " routes: ")
		b.Note(at + "fades")
		more, err := b.onCrowdedRelay(ctx, 10, routes, func(c crowdedRelay) ([]Figure, error) {
			sending, stop := context.WithCancel(ctx)
			sent := make(chan int)
			go func() { sent <- c.pace(sending, 100, time.Minute) }()
			testbed.Sleep(ctx, 3*time.Second)
			cost, fade, err := c.fadeFigure(ctx, at)
			stop()
			<-sent
			memory, err2 := c.memoryFigure(at)
			costs = append(costs, cost)
			return []Figure{fade, memory}, errors.Join(err, err2)
		})
		if figures = append(figures, more...); err != nil {
			return figures, err
		}
	}
	ratio := costs[1].Seconds() / costs[0].Seconds()
	return append(figures, Figure{"the second fade's cost, of the first's", fmt.Sprintf("%.2f", ratio), "at most 2", ratio <= 2}), nil
}

// addRoutes leads so many more through the sink.
func (r relay) addRoutes(routes, out int) (err error) {
	for i := 0; i < routes && err == nil; i++ {
		to := &net.IPNet{IP: net.IPv4(172, byte(16+i>>16), byte(i>>8), byte(i)), Mask: net.CIDRMask(32, 32)}
		err = r.router.Netlink.RouteAdd(&netlink.Route{Dst: to, Gw: scene.Address(3).AsSlice(), LinkIndex: out})
	}
	return err
}

func (b Bench) onCrowdedRelay(ctx context.Context, neighbours, routes int, measure func(crowdedRelay) ([]Figure, error)) ([]Figure, error) {
	r, err := wiredRelay()
	defer r.close()
	var c crowdedRelay
	if err == nil {
		c.acked, err = r.populate(neighbours)
	}
	if err == nil {
		err = r.addRoutes(routes, c.acked.Interface)
	}
	if err == nil {
		c.flood, err = newFlood(r, 1000)
	}
	if err != nil {
		return nil, err
	}
	defer c.close()
	directory, err := os.MkdirTemp("", "ulfralab")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(directory) }()
	onCore(0, func() {
		c.daemon, err = testbed.StartDaemon(ctx, r.router, b.Ulfrad, filepath.Join(directory, "socket"),
			"--interface", r.in, r.out, "--routing", "external", "--feedback", "bus")
	})
	if err != nil {
		return nil, err
	}
	defer c.daemon.Stop(syscall.SIGTERM)
	if err := r.router.Do(func() (err error) { c.bus, err = plugin.Dial(plugin.ClientConfig{}); return err }); err != nil {
		return nil, err
	}
	defer func() { _ = c.bus.Close() }()
	if _, err := c.bus.Receive(ctx); err != nil {
		return nil, err
	}
	return measure(c)
}

func (c crowdedRelay) fade(ctx context.Context, d time.Duration) error {
	failed := c.acked
	failed.Failed = true
	err := c.bus.Send(failed)
	testbed.Sleep(ctx, d)
	err = errors.Join(err, c.bus.Send(c.acked))
	testbed.Sleep(ctx, fadePause)
	return err
}

func (c crowdedRelay) stats(ctx context.Context) (control.Stats, time.Duration, error) {
	ran, _, err := c.daemon.Scheduled()
	reply, err2 := c.daemon.Ask(ctx, control.GetStats)
	return *cmp.Or(reply.Stats, &control.Stats{}), ran, errors.Join(err, err2)
}

func (c crowdedRelay) fadeFigure(ctx context.Context, at string) (time.Duration, Figure, error) {
	before, ranBefore, err := c.stats(ctx)
	for range fades {
		err = errors.Join(err, c.fade(ctx, 10*time.Millisecond))
	}
	after, ran, err2 := c.stats(ctx)
	vetoed := after.Vetoed - before.Vetoed
	cost := (ran - ranBefore) / time.Duration(max(vetoed, 1))
	return cost, Figure{
		at + "processor time for a fade", cost.Round(10 * time.Microsecond).String(), "each is vetoed", vetoed == fades,
	}, errors.Join(err, err2)
}

// holdFigure keeps a backlog, by a short fade whenever it runs low, so that every packet is held and released.
func (c crowdedRelay) holdFigure(ctx context.Context, at string) (Figure, error) {
	before, ranBefore, err := c.stats(ctx)
	receivedBefore, err2 := c.received()
	sending, start := make(chan int, 1), time.Now()
	go onCore(1, func() { sending <- c.pace(ctx, offeredRate, holdWindow) })
	for err = errors.Join(err, err2); len(sending) == 0 && err == nil; testbed.Sleep(ctx, 10*time.Millisecond) {
		var now control.Stats
		if now, _, err = c.stats(ctx); now.Held < 100 && err == nil {
			err = c.fade(ctx, 20*time.Millisecond)
		}
	}
	sent, lasted := <-sending, time.Since(start)
	during, ran, err2 := c.stats(ctx)
	testbed.Sleep(ctx, 2*time.Second)
	received, err3 := c.received()
	after, _, err4 := c.stats(ctx)
	full := backlog.Overflowed.String()
	released, lost := float64(during.Released-before.Released), max(sent-int(received-receivedBefore), 0)
	return Figure{
		at + "held and released a second, on one core",
		fmt.Sprintf("%.0f, using %.0f%% of it; %d of %d lost, %d to a full queue",
			released/lasted.Seconds(), 100*(ran-ranBefore).Seconds()/lasted.Seconds(), lost, sent, after.DroppedBy[full]-before.DroppedBy[full]),
		"at least 20000, none lost", released/lasted.Seconds() >= 20_000 && lost == 0,
	}, errors.Join(err, err2, err3, err4)
}
