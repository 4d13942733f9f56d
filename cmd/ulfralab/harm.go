package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"

	"github.com/urfave/cli/v2"
	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

func harmCommand() *cli.Command {
	return &cli.Command{
		Name: "harm", Usage: "draw scenes, play each with ulfra and without, and print those in which a flow did worse",
		ArgsUsage: "[-- FLAGS OF ULFRAD]", Action: harm,
		Flags: tierFlags(
			&cli.IntFlag{Name: "scenes", Value: 10, Usage: "draw `N` scenes"},
			&cli.Uint64Flag{Name: "seed", Value: 1, Usage: "draw the first from `SEED`, and each other from the next"},
			&cli.StringSliceFlag{Name: "routing", Usage: "draw only scenes under `DAEMON`: aodv, babeld, bird or frr; repeat for more"},
			&cli.StringFlag{Name: "scene", Usage: "judge the TOML `FILE` in place of drawn scenes"},
			&cli.IntFlag{Name: "jobs", Value: 2 * runtime.NumCPU(), Usage: "play `N` scenes at a time"},
			&cli.StringFlag{Name: "ulfrad", Usage: "try the program at `PATH`, such as an older release"}),
	}
}

func chooseScenes(c *cli.Context) (scenes []scene.Scene, err error) {
	if err := errors.Join(within("scenes", c.Int("scenes"), 1, 1_000_000), within("jobs", c.Int("jobs"), 1, 64)); err != nil {
		return nil, err
	}
	if c.IsSet("scene") {
		s, err := scene.Load(c.String("scene"))
		return []scene.Scene{s}, err
	}
	daemons := []scene.Routing{scene.AODV, scene.Babeld, scene.BIRD, scene.FRR}
	if c.IsSet("routing") {
		daemons = make([]scene.Routing, len(c.StringSlice("routing")))
	}
	for i, name := range c.StringSlice("routing") {
		if daemons[i], err = scene.ParseRouting(name); err != nil {
			return nil, fmt.Errorf("--routing: %w", err)
		}
	}
	for i := range c.Int("scenes") {
		s := scene.Draw(c.Uint64("seed")+uint64(i), daemons)
		if lab.Tier(c.String("tier")) == lab.Air {
			s.Slow = nil // that tier makes no control groups
		}
		scenes = append(scenes, s)
	}
	return scenes, nil
}

// findPrograms fails before the first scene, and not in the middle of a long run.
func findPrograms(tier lab.Tier, scenes ...scene.Scene) error {
	for i := 0; i < len(scenes) && tier != lab.Sim; i++ {
		for _, program := range lab.Programs(scenes[i]) {
			if _, err := exec.LookPath(program); err != nil {
				return fmt.Errorf("%s is not on the PATH; ./run fetches each routing daemon but olsrd, for which see docs/reference/olsrd.md", program)
			}
		}
	}
	return nil
}

// harmTally sums up the verdicts.
type harmTally struct {
	sync.Mutex
	lab.Verdict
	scenes, unplayed int
	once, lasting    map[lab.Measure]int
}

func (t *harmTally) add(v lab.Verdict) {
	t.Lock()
	defer t.Unlock()
	t.scenes++
	t.Add(v)
	for _, h := range v.Harms {
		t.once[h.Measure]++
		if h.Lasting {
			t.lasting[h.Measure]++
		}
	}
	if len(v.Harms) > 0 {
		fmt.Printf("# ---- %s.toml\n%s\n", v.Scene.Name, v.File())
	}
}

func (t *harmTally) skip(err error) {
	t.Lock()
	defer t.Unlock()
	t.unplayed++
	fmt.Fprintln(os.Stderr, err)
}

func (t *harmTally) print() {
	share := func(delivered int) string {
		return lab.Percent(100 * float64(delivered) / float64(max(t.Ideal.OnTime, 1)))
	}
	fmt.Printf("# %d scenes with %d flows: %s on time with ulfra, and %s without.\n",
		t.scenes, t.Flows, share(t.With.OnTime), share(t.Without.OnTime))
	fmt.Printf("# Of %d connections, %d were kept with ulfra, and %d without.\n",
		t.Ideal.Connections, t.With.Connections, t.Without.Connections)
	for _, m := range lab.Measures {
		fmt.Printf("# Worse in %s: %d in the first run with ulfra, and %d of them over %d runs.\n", m, t.once[m], t.lasting[m], 1+lab.Retrials)
	}
	if t.unplayed > 0 {
		fmt.Printf("# %d more scenes could not be played, since the routing daemon found no way.\n", t.unplayed)
	}
}

func harm(c *cli.Context) error {
	scenes, err := chooseScenes(c)
	if err != nil {
		return command.UsageError{Err: err}
	}
	bench, err := openBench(c)
	if err = cmp.Or(err, findPrograms(bench.Tier, scenes...)); err != nil {
		return err
	}
	bench.Ulfrad = cmp.Or(c.String("ulfrad"), bench.Ulfrad)
	tally := harmTally{once: map[lab.Measure]int{}, lasting: map[lab.Measure]int{}}
	jobs, ctx := errgroup.WithContext(c.Context)
	jobs.SetLimit(map[lab.Tier]int{lab.Sim: runtime.NumCPU(), lab.Air: c.Int("jobs"), lab.NS3: 1, lab.Hwsim: 1}[bench.Tier])
	for i := 0; i < len(scenes) && ctx.Err() == nil; i++ {
		jobs.Go(func() error {
			v, err := bench.JudgeHarm(ctx, scenes[i], c.Args().Slice())
			switch {
			case errors.Is(err, testbed.ErrNoWay):
				tally.skip(err)
			case err != nil:
				return err
			default:
				tally.add(v)
			}
			return nil
		})
	}
	err = jobs.Wait()
	tally.print()
	if err == nil && len(tally.lasting) > 0 {
		return command.ExitStatus(1)
	}
	return err
}
