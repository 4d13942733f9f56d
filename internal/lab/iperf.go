package lab

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Iperf is one transfer by iperf3, with the kernel's own TCP.
type Iperf struct {
	From, To    *netns.Namespace
	Destination netip.Addr
	Port        int
	Duration    time.Duration
	Congestion  string // the name of an algorithm
}

// Transfer is what its receiver saw.
type Transfer struct {
	Rate    float64   `json:"mbit_per_second"`
	Seconds []float64 `json:"seconds"` // the rate in each
}

// Run runs it to its end.
func (i Iperf) Run(ctx context.Context) (t Transfer, err error) {
	directory, err := os.MkdirTemp("", "ulfralab")
	if err != nil {
		return t, err
	}
	defer func() { _ = os.RemoveAll(directory) }()
	report := filepath.Join(directory, "report")
	port, seconds := strconv.Itoa(i.Port), int(i.Duration.Seconds())
	serve := []string{"--server", "--one-off", "--port", port, "--json", "--logfile", report}
	send := []string{
		"--client", i.Destination.String(), "--port", port, "--time", strconv.Itoa(seconds), "--congestion", i.Congestion, "--interval", "0",
	}
	server, err := testbed.StartProcess(i.To, exec.CommandContext(ctx, "iperf3", serve...))
	if err != nil {
		return t, err
	}
	defer server.Stop(syscall.SIGKILL)
	if err := i.awaitListener(ctx); err != nil {
		return t, err
	}
	client, err := testbed.StartProcess(i.From, exec.CommandContext(ctx, "iperf3", send...))
	if err != nil {
		return t, err
	}
	if client.WaitFor(i.Duration+time.Minute) != 0 || server.Wait() != 0 {
		return t, cmp.Or(ctx.Err(), fmt.Errorf("iperf3 failed: %s%s", client.Output(), server.Output()))
	}
	return readTransfer(report, seconds)
}

func (i Iperf) awaitListener(ctx context.Context) error {
	for range 3000 {
		var sockets []byte
		_ = i.To.Do(func() error {
			for _, name := range []string{"tcp", "tcp6"} {
				table, _ := os.ReadFile("/proc/thread-self/net/" + name) // there may be no IPv6
				sockets = append(sockets, table...)
			}
			return nil
		})
		if bytes.Contains(sockets, fmt.Appendf(nil, "00000000:%04X ", i.Port)) || !testbed.Sleep(ctx, 10*time.Millisecond) {
			return ctx.Err()
		}
	}
	return errors.New("iperf3 does not listen")
}

// readTransfer takes the whole seconds of a receiver's report, and not the time that its queues took to empty.
func readTransfer(path string, seconds int) (t Transfer, err error) {
	var report struct {
		Intervals []struct {
			Sum struct{ Bytes, Seconds float64 }
		}
	}
	text, err := os.ReadFile(path)
	if err := errors.Join(err, json.Unmarshal(text, &report)); err != nil {
		return t, fmt.Errorf("cannot read iperf3's report: %w", err)
	}
	var megabits, lasted float64
	for _, interval := range report.Intervals[:min(seconds, len(report.Intervals))] {
		s := interval.Sum
		t.Seconds, megabits, lasted = append(t.Seconds, 8e-6*s.Bytes/s.Seconds), megabits+8e-6*s.Bytes, lasted+s.Seconds
	}
	if megabits == 0 {
		return t, errors.New("iperf3 received nothing")
	}
	t.Rate = megabits / lasted
	return t, nil
}
