package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// routerLoads are the streams of UDP under which the processor's share is measured, with the most that a relay may pay for ulfrad.
var routerLoads = []struct {
	name    string
	rate    int // packets of 1,400 bytes a second
	percent float64
}{{"idle", 0, 0.3}, {"1 Mbit/s", 89, 2.5}, {"10 Mbit/s", 893, 4}}

// idleSpan takes in the rarest of an idle daemon's work: Go collects garbage every two minutes.
const idleSpan = 2 * time.Minute

// RouterLoad is what three nodes in a line do with one router's processor.
type RouterLoad struct {
	Busy     []float64 // the share of its time, the kernel's included, under each of routerLoads
	Lost     int       // packets of those
	Megabits float64   // of bulk TCP
	Memory   int       // the most that a daemon has had resident
}

// MeasureRouter gives what ulfrad costs a healthy relay with a small processor, under each routing.
func (b Bench) MeasureRouter(ctx context.Context, routings []scene.Routing, s Series) (figures []Figure, err error) {
	for _, routing := range routings {
		line, at := scene.Line(3), fmt.Sprintf("%s: ", cmp.Or(routing, "aodv"))
		line.Routing, line.Duration = routing, s.Duration
		b.Note(at + "a router's processor, with ulfra and without")
		with, err := b.Run(ctx, Trial{Scene: line, Flags: s.Flags, Router: true})
		if err != nil {
			return figures, err
		}
		plain, err := b.Run(ctx, Trial{Scene: line.WithoutUlfra(), Router: true})
		if err != nil {
			return figures, err
		}
		figures = append(figures, with.Router.figures(at, *plain.Router)...)
	}
	return figures, nil
}

// figures takes a relay's share for half of what the three daemons add, since two nodes send and two hear.
func (l RouterLoad) figures(at string, plain RouterLoad) (figures []Figure) {
	for i, load := range routerLoads {
		percent := 100 * (l.Busy[i] - plain.Busy[i]) / 2
		measured := fmt.Sprintf("%.2f%% (%.1f%% and %.1f%% busy)", percent, 100*l.Busy[i], 100*plain.Busy[i])
		figures = append(figures,
			Figure{at + "a relay's share, " + load.name, measured, fmt.Sprintf("at most %v%%", load.percent), percent <= load.percent})
	}
	ratio := l.Megabits / plain.Megabits
	return append(figures,
		Figure{at + "lost under those loads", fmt.Sprintf("%d; alone %d", l.Lost, plain.Lost), "no more than alone", l.Lost <= plain.Lost},
		Figure{at + "bulk TCP", fmt.Sprintf("%.3f (%.1f and %.1f Mbit/s)", ratio, l.Megabits, plain.Megabits), "at least 0.90", ratio >= 0.9},
		Figure{at + "peak resident memory", Megabytes(l.Memory), "at most 16 MB", l.Memory <= 16e6})
}

// measureRouter leaves the frames to hwsim's own medium. The lab's would take most of the processor.
func (b Bench) measureRouter(ctx context.Context, t Trial) (load RouterLoad, err error) {
	const warmUp = 4 * time.Second // in which a route is found, and the driver is tried
	radios, err := hwsim.OpenDirect(b.Mode, t.Scene)
	if err != nil {
		return load, err
	}
	t.Scene.Flows = []scene.Flow{{From: 1, To: 3, Rate: 10, Size: 1400}}
	m, err := testbed.Build(ctx, t.Scene, radios, b.Ulfrad)
	if err != nil {
		return load, err
	}
	defer m.Close()
	if t.Scene.Routing == scene.AODV && !t.Scene.HasUlfra(1) {
		err = routeLine(m)
	} else {
		err = StartSite(ctx, m, t.Flags...)
	}
	if err != nil {
		return load, err
	}
	stream := m.Stream(t.Scene.Flows[0])
	for _, l := range routerLoads {
		var sending errgroup.Group
		span := idleSpan
		if stream.Rate = l.rate; l.rate > 0 {
			span = t.Scene.Duration
			sending.Go(func() error {
				score, err := stream.Run(ctx, time.Now(), warmUp+t.Scene.Duration)
				load.Lost += score.Sent - score.Delivered
				return err
			})
		}
		testbed.Sleep(ctx, warmUp)
		busy, err := busyShare(ctx, span)
		if err := errors.Join(err, sending.Wait()); err != nil {
			return load, err
		}
		load.Busy = append(load.Busy, busy)
	}
	if load.Megabits, err = bulkRate(ctx, stream, t.Scene.Duration/2); err != nil {
		return load, err
	}
	for node := 1; node <= t.Scene.Nodes && t.Scene.HasUlfra(node); node++ {
		_, peak, err := m.Node(node).Daemon.Memory()
		if err != nil {
			return load, err
		}
		load.Memory = max(load.Memory, peak)
	}
	return load, ctx.Err()
}

// routeLine gives three nodes in a line the routes that they need with no daemon.
func routeLine(m *testbed.Mesh) error {
	relay := m.Node(2)
	err := errors.Join(relay.Sysctl("ipv4/ip_forward", "1"), relay.Sysctl("ipv4/conf/all/send_redirects", "0"),
		relay.Sysctl("ipv4/conf/"+m.Device+"/send_redirects", "0"))
	for from, to := range map[int]int{1: 3, 3: 1} {
		host := &net.IPNet{IP: scene.Address(to).AsSlice(), Mask: net.CIDRMask(32, 32)}
		err = errors.Join(err, m.Node(from).Netlink.RouteAdd(&netlink.Route{Dst: host, Gw: scene.Address(2).AsSlice()}))
	}
	return err
}

var idleTime = regexp.MustCompile(`\.idle_sleeptime *: (\d+) nsecs`)

// busyShare returns the share of some time in which the guest's one processor is not idle.
func busyShare(ctx context.Context, duration time.Duration) (float64, error) {
	var idle [2]int64
	var at [2]time.Time
	for i := range idle {
		testbed.Sleep(ctx, time.Duration(i)*duration)
		at[i] = time.Now()
		timers, err := os.ReadFile("/proc/timer_list")
		found := idleTime.FindSubmatch(timers)
		if found == nil {
			return 0, errors.Join(errors.New("this kernel does not say how long it has been idle"), err)
		}
		idle[i], _ = strconv.ParseInt(string(found[1]), 10, 64) // it is all digits
	}
	return 1 - float64(idle[1]-idle[0])/float64(at[1].Sub(at[0])), nil
}

// bulkRate sends zeros, which unlike a Download cost the ends nothing to make or check. It leaves out the first second.
func bulkRate(ctx context.Context, s testbed.Stream, duration time.Duration) (megabits float64, err error) {
	var listener net.Listener
	var sender net.Conn
	if err := s.To.Do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(s.Destination, 0).String())
		return err
	}); err != nil {
		return 0, err
	}
	defer func() { _ = listener.Close() }()
	if err := s.From.Do(func() (err error) {
		sender, err = (&net.Dialer{Timeout: time.Minute}).DialContext(ctx, "tcp", listener.Addr().String())
		return err
	}); err != nil {
		return 0, err
	}
	defer func() { _ = sender.Close() }()
	receiver, err := listener.Accept()
	if err != nil {
		return 0, err
	}
	defer func() { _ = receiver.Close() }()
	go func() {
		var err error
		for zeros := make([]byte, 64<<10); err == nil; { // until it is closed
			_, err = sender.Write(zeros)
		}
	}()
	var received int64
	for _, span := range []time.Duration{time.Second, duration} {
		_ = receiver.SetReadDeadline(time.Now().Add(span))
		if received, err = io.Copy(io.Discard, receiver); !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, errors.Join(errors.New("the transfer ended early"), err)
		}
	}
	return 8e-6 * float64(received) / duration.Seconds(), nil
}
