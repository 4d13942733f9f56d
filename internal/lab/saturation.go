package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// WiredDiamond is the paths 1-2-4 and 1-3-4 on veths, with one address for each node.
type WiredDiamond [5]*netns.Namespace

var diamondWires = [][2]int{{1, 2}, {2, 4}, {1, 3}, {3, 4}}

// Wire names a node's interface that leads to another.
func Wire(to int) string { return fmt.Sprint("to", to) }

// NewWiredDiamond limits each wire to so many Mbit/s.
func NewWiredDiamond(rate int) (d WiredDiamond, err error) {
	defer func() {
		if err != nil {
			d.Close()
		}
	}()
	for node := 1; node < len(d); node++ {
		if d[node], err = netns.New(); err != nil {
			return d, err
		}
	}
	for _, ends := range diamondWires {
		err = errors.Join(err, d[ends[0]].Wire(Wire(ends[1]), d[ends[1]], Wire(ends[0])),
			d.limit(ends[0], ends[1], rate), d.limit(ends[1], ends[0], rate))
	}
	return d, err
}

func (d WiredDiamond) limit(node, to, rate int) error {
	const queued, burst = 30, 2 // milliseconds
	link, err := d[node].Netlink.LinkByName(Wire(to))
	if err != nil {
		return err
	}
	perMillisecond := uint32(rate * 125)
	bytesPerSecond := 1000 * uint64(perMillisecond)
	return errors.Join(d[node].Up(Wire(to), scene.Address(node).String()+"/32"), d[node].Netlink.QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT},
		Rate:       bytesPerSecond, Limit: max(queued*perMillisecond, 64<<10),
		Buffer: netlink.Xmittime(bytesPerSecond, max(burst*perMillisecond, 4000)),
	}))
}

// Flags are those that a node's ulfrad needs.
func (WiredDiamond) Flags(node int) []string {
	flags := []string{"--prefix", scene.Prefix.String()}
	for _, ends := range diamondWires {
		if i := slices.Index(ends[:], node); i >= 0 {
			flags = append(flags, "--interface", Wire(ends[1-i]))
		}
	}
	return flags
}

// Close lets the namespaces go.
func (d WiredDiamond) Close() {
	for _, ns := range d {
		if ns != nil {
			ns.Close()
		}
	}
}

// fullSegment is the bytes of data in a packet of 1500.
const fullSegment = 1448

// MeasureSaturation raises the rate of two wired paths. Each ulfrad may use one core.
func (b Bench) MeasureSaturation(ctx context.Context, s Series) (figures []Figure, err error) {
	for _, rate := range []int{10, 50, 100, 200, 400, 1000} {
		b.Note(fmt.Sprintf("two wires of %d Mbit/s", rate))
		f, err := b.saturate(ctx, s, rate)
		if err != nil {
			return figures, err
		}
		figures = append(figures, f)
	}
	return figures, nil
}

func (b Bench) saturate(ctx context.Context, s Series, rate int) (f Figure, err error) {
	d, err := NewWiredDiamond(rate)
	if err != nil {
		return f, err
	}
	defer d.Close()
	directory, err := os.MkdirTemp("", "ulfralab")
	if err != nil {
		return f, err
	}
	defer func() { _ = os.RemoveAll(directory) }()
	var daemons []*testbed.Daemon
	for node := 1; node < len(d); node++ {
		var daemon *testbed.Daemon
		// The first node shares its core with the last, which has the least to do.
		onCore(node/2%2, func() {
			daemon, err = testbed.StartDaemon(ctx, d[node], b.Ulfrad, filepath.Join(directory, fmt.Sprint(node)),
				slices.Concat(d.Flags(node), balanceFlags, s.Flags)...)
		})
		if err != nil {
			return f, err
		}
		defer daemon.Stop(syscall.SIGTERM)
		daemons = append(daemons, daemon)
	}
	t, err := Iperf{From: d[1], To: d[4], Destination: scene.Address(4), Port: 5201, Duration: s.Duration, Congestion: s.Congestion}.Run(ctx)
	ran, _, err2 := daemons[0].Scheduled()
	_, peak, err3 := daemons[0].Memory()
	reply, err4 := daemons[0].Ask(ctx, control.GetStats)
	if err := errors.Join(err, err2, err3, err4); err != nil {
		return f, err
	}
	c := reply.Stats.Balance
	f = Figure{Name: fmt.Sprintf("two wires of %d Mbit/s", rate), Measured: fmt.Sprintf("%.1f Mbit/s; ", t.Rate)}
	if float64(c.Packets)*fullSegment*8e-6 <= t.Rate*s.Duration.Seconds()/2 {
		f.Measured += "fell back to one path"
	} else {
		each := ran / time.Duration(c.Packets)
		f.Measured += fmt.Sprintf("the first node takes %s and %.0f%% of a core: %v a packet, so a core is full at %.0f Mbit/s",
			Megabytes(peak), 100*ran.Seconds()/s.Duration.Seconds(), each.Round(100*time.Nanosecond), fullSegment*8e-6/each.Seconds())
	}
	return f, nil
}
