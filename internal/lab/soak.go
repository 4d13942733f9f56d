package lab

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// A soak's links fail for longer than its lfn, which is short so that failures can be many.
const (
	soakLFN    = "60ms"
	soakOutage = 250 * time.Millisecond
	soakParts  = 6
)

// footprint is the most that any daemon had.
type footprint struct{ memory, goroutines, descriptors int }

// Soak runs the ladder with traffic between all its nodes, and has links fail at
// random, as often as it takes. It compares the second sixth of the time, when the tables are full, with the last.
func (b Bench) Soak(ctx context.Context, s Series) ([]Figure, error) {
	b.Note(fmt.Sprintf("%d failures in %v", s.Failures, s.Duration))
	ladder := scene.Ladder(1, 0, s.Duration, s.Seed)
	ladder.Flows = nil
	for _, l := range ladder.Links {
		ladder.Flows = append(ladder.Flows, scene.Flow{From: l.A, To: l.B, Rate: 15, Size: 200},
			scene.Flow{From: l.B, To: 7 - l.B, Rate: 5, Size: 200})
	}
	mesh, err := testbed.Build(ctx, ladder, &air.Radios{}, b.Ulfrad)
	if err != nil {
		return nil, err
	}
	defer mesh.Close()
	if err := mesh.StartAll(ctx, append([]string{"--lfn", soakLFN}, s.Flags...)...); err != nil {
		return nil, err
	}
	var result testbed.Result
	var parts [soakParts]footprint
	balanced := true
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() (err error) { result, err = mesh.Play(running, nil); return err })
	tasks.Go(func() error {
		random := rand.New(rand.NewPCG(s.Seed, 2))
		for start := time.Now(); time.Since(start) < s.Duration && running.Err() == nil; {
			done := float64(time.Since(start)) / float64(s.Duration)
			total, err := sample(running, mesh, &parts[min(int(done*soakParts), soakParts-1)])
			if err != nil {
				return err
			}
			balanced = balanced && total.Taken == total.Released+total.Dropped+uint64(total.Held)
			// An outage counts only if a daemon meets it, so the pace follows the count.
			behind := 1.02*done*float64(s.Failures) - float64(total.DeclaredDown)
			for range min(max(int(behind), 0), 12) {
				l := ladder.Links[random.IntN(len(ladder.Links))]
				mesh.Air.Add(time.Now(), scene.Outage{Node: l.A, Peer: l.B, At: time.Duration(random.Int64N(int64(time.Second))), For: soakOutage})
			}
			testbed.Sleep(running, time.Second)
		}
		return nil
	})
	if err := tasks.Wait(); err != nil {
		return nil, err
	}
	series := func(of func(footprint) string) string {
		var texts []string
		for _, p := range parts {
			texts = append(texts, of(p))
		}
		return strings.Join(texts, ", ")
	}
	early, last := parts[1], parts[soakParts-1]
	return []Figure{
		{"links declared down", fmt.Sprintf("%d; %s of %d packets delivered", result.DeclaredDown, Percent(result.Share(result.Delivered)),
			result.Sent), fmt.Sprint("at least ", s.Failures), result.DeclaredDown >= uint64(s.Failures)},
		{"the accounts balance", fmt.Sprint(balanced), "always", balanced},
		{
			"resident memory, each sixth", series(func(p footprint) string { return Megabytes(p.memory) }),
			"the last within 5% of the second", last.memory <= early.memory*105/100,
		},
		{"goroutines", series(func(p footprint) string { return fmt.Sprint(p.goroutines) }), "within 2", last.goroutines <= early.goroutines+2},
		{
			"descriptors", series(func(p footprint) string { return fmt.Sprint(p.descriptors) }),
			"within 2", last.descriptors <= early.descriptors+2,
		},
	}, nil
}

func sample(ctx context.Context, mesh *testbed.Mesh, most *footprint) (total control.Stats, err error) {
	for node := 1; node <= mesh.Scene.Nodes; node++ {
		d := mesh.Node(node).Daemon
		descriptors, err := d.Descriptors()
		memory, _, err2 := d.Memory()
		status, err3 := d.Ask(ctx, control.GetStatus)
		stats, err4 := d.Ask(ctx, control.GetStats)
		if err := errors.Join(err, err2, err3, err4); err != nil {
			return total, fmt.Errorf("node %d: %w: %s", node, err, d.Output())
		}
		total.Add(*stats.Stats)
		*most = footprint{max(most.memory, memory), max(most.goroutines, status.Status.Goroutines), max(most.descriptors, descriptors)}
	}
	return total, nil
}
