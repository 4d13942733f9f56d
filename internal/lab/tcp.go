package lab

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// playTCP sends as much as TCP will, between the ends of the scene's first flow.
func playTCP(ctx context.Context, m *testbed.Mesh, t Trial) (o Outcome, err error) {
	if t.Traffic != PlainTCP {
		err = StartSite(ctx, m, t.Flags...)
	}
	if err != nil {
		return o, err
	}
	stopDriving, err := m.Drive(ctx)
	defer stopDriving()
	if err != nil {
		return o, err
	}
	from, to := m.Node(t.Scene.Flows[0].From), t.Scene.Flows[0].To
	d, err := StartDownload(from.Namespace, m.Node(to).Namespace, scene.Address(to), t.Congestion)
	if err != nil {
		return o, err
	}
	defer d.Close()
	defer context.AfterFunc(ctx, d.Close)()
	before, err := timeouts(from)
	m.Air.Add(time.Now(), t.Scene.Outages...)
	airtime := m.Air.Airtime()[medium.Hook]
	var call errgroup.Group
	if t.Traffic == TCPAndVoice {
		call.Go(func() (err error) {
			f := voice
			f.From, f.To = t.Scene.Flows[0].From, to
			o.Score, err = m.Stream(f).Run(ctx, time.Now(), t.Scene.Duration)
			return err
		})
	}
	o.RoundTrip = meanRoundTrip(ctx, d, t.Scene.Duration)
	o.Bytes, o.HookAirtime = d.Received.Load(), m.Air.Airtime()[medium.Hook]-airtime
	o.Wasted = m.Air.Wasted()
	after, err2 := timeouts(from)
	err = errors.Join(err, call.Wait())
	intact, err3 := d.End()
	o.Timeouts, o.Failures, o.Intact = after-before, len(t.Scene.FailureTimes()), intact
	return o, cmp.Or(ctx.Err(), errors.Join(err, err2, err3))
}

// meanRoundTrip samples it for a time.
func meanRoundTrip(ctx context.Context, d *Download, duration time.Duration) time.Duration {
	var sum, samples time.Duration
	for end := time.Now().Add(duration); time.Now().Before(end) && testbed.Sleep(ctx, min(50*time.Millisecond, time.Until(end))); {
		if rtt, err := d.RoundTrip(); err == nil {
			sum, samples = sum+rtt, samples+1
		}
	}
	return sum / max(samples, 1)
}

// timeouts returns the kernel's count of TCP's retransmission timeouts.
func timeouts(n *testbed.Node) (int, error) {
	var text []byte
	if err := n.Do(func() (err error) { text, err = os.ReadFile("/proc/thread-self/net/netstat"); return err }); err != nil {
		return 0, err
	}
	names, rest, _ := strings.Cut(string(text), "\n")
	i, values := slices.Index(strings.Fields(names), "TCPTimeouts"), strings.Fields(rest)
	if i < 0 || i >= len(values) {
		return 0, errors.New("this kernel does not count TCPTimeouts")
	}
	return strconv.Atoi(values[i])
}
