package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

func compareCommand() *cli.Command {
	return &cli.Command{
		Name: "compare", Usage: "the ladder, on ulfra, and on other mesh routers alone and with it", Before: command.NoArguments, Action: compare,
		Flags: tierFlags(
			&cli.StringSliceFlag{
				Name: "only", Usage: "run only the contenders whose names start with `NAME`, or with a $ after it are just that; repeat for more",
			},
			&cli.StringFlag{
				Name: "scene", Value: "both",
				Usage: "play `SCENE`: quick, with fades and a failure every 3.75 s; rejoin, with no fades and one every 20 s; or both",
			},
			outFlag, durationFlag(time.Minute), seedFlag),
	}
}

func chooseContenders(c *cli.Context, tier lab.Tier) (chosen []lab.Contender, err error) {
	for _, contender := range lab.Contenders {
		named := func(name string) bool {
			return strings.HasPrefix(strings.ToLower(contender.Name)+"$", strings.ToLower(name))
		}
		if (contender.Mode != "" && tier != lab.Hwsim) || (contender.NeedsShell && tier == lab.Hwsim) ||
			(c.IsSet("only") && !slices.ContainsFunc(c.StringSlice("only"), named)) {
			continue
		}
		missing := slices.IndexFunc(contender.Programs, func(program string) bool {
			_, err := exec.LookPath(program)
			return err != nil
		})
		switch {
		case missing < 0:
			chosen = append(chosen, contender)
		case contender.Router.Name != peers.Olsrd.Name:
			return nil, fmt.Errorf("%s is not on the PATH; ./run compare fetches it", contender.Programs[missing])
		case c.IsSet("only"):
			return nil, errors.New("olsrd is not on the PATH; run ./run compare with OLSRD_SOURCE set to a tree in which it is built")
		}
	}
	if len(chosen) == 0 || tier == lab.Sim {
		return nil, command.UsageError{Err: errors.New("no such contender on this tier: air has ulfra, babeld, BIRD, FRR and olsrd; hwsim has the first three, batman-adv and 802.11s")}
	}
	return chosen, nil
}

func compare(c *cli.Context) error {
	chosen, err := choice(c, "scene", "both", "quick", "rejoin")
	if err = errors.Join(err, within("duration", c.Duration("duration"), 6*time.Second, scene.MaxDuration/2)); err != nil {
		return err
	}
	bench, err := openBench(c)
	if err != nil {
		return err
	}
	contenders, err := chooseContenders(c, bench.Tier)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(c.String("out"), 0o755); err != nil {
		return err
	}
	if chosen != "rejoin" {
		s := scene.Ladder(25, 4, c.Duration("duration"), c.Uint64("seed"))
		s.Fades = scene.Fitted
		fmt.Println("Quick: links fade, and a relay is back for 0.75 s before its partner fails.")
		err = compareIn(c, bench, s, slices.Clone(contenders), "compare.png")
	}
	if chosen != "quick" && c.Err() == nil {
		fmt.Println("Rejoin: no link fades, and a relay is back for 30 s before its partner fails.")
		s := scene.RejoiningLadder(25, c.Duration("duration")*4/3, c.Uint64("seed"))
		err = errors.Join(err, compareIn(c, bench, s, contenders, "compare-rejoin.png"))
	}
	return err
}

// sideBySide is how many meshes a core can run without making their timers late.
const sideBySide = 7

func compareIn(c *cli.Context, bench lab.Bench, s scene.Scene, contenders []lab.Contender, plot string) error {
	// Each has an air of its own. A guest needs the whole machine.
	outcomes, failures := make([]lab.Outcome, len(contenders)), make([]error, len(contenders))
	var runs errgroup.Group
	runs.SetLimit(map[lab.Tier]int{lab.Air: sideBySide * runtime.NumCPU(), lab.NS3: 1, lab.Hwsim: 1}[bench.Tier])
	for i, contender := range contenders {
		runs.Go(func() error {
			if c.Err() == nil {
				bench.Note("running " + contender.Name)
				outcomes[i], failures[i] = bench.Compare(c.Context, contender, s)
			}
			return c.Err()
		})
	}
	if err := runs.Wait(); err != nil {
		return err
	}
	// One that fails costs the others nothing.
	for i, failure := range slices.Backward(failures) {
		if failure != nil {
			contenders, outcomes = slices.Delete(contenders, i, i+1), slices.Delete(outcomes, i, i+1)
		}
	}
	if len(contenders) > 0 {
		failures = append(failures, showComparison(filepath.Join(c.String("out"), plot), contenders, outcomes))
	}
	return errors.Join(failures...)
}

func showComparison(plot string, contenders []lab.Contender, outcomes []lab.Outcome) error {
	bars := []chart.Bar{
		{Label: "lost (%)"}, {Label: "longest gap (ms)"}, {Label: "route changes with no failure"}, {Label: "idle frames a second"},
	}
	results := command.Table{{"", "LOST", "LONGEST GAP", "ROUTE CHANGES WITH NO FAILURE", "IDLE FRAMES/S"}}
	var names []string
	for i, o := range outcomes {
		lost, idle := o.Share(o.Sent-o.Delivered), float64(o.IdleFrames)/lab.IdleWindow.Seconds()
		results.Add(contenders[i].Name, fmt.Sprintf("%s (%d)", lab.Percent(lost), o.Sent-o.Delivered),
			o.LongestGap.Round(time.Millisecond).String(), fmt.Sprint(o.CalmChanges), fmt.Sprintf("%.1f", idle))
		names = append(names, contenders[i].Name)
		for q, value := range []float64{lost, float64(o.LongestGap.Milliseconds()), float64(o.CalmChanges), idle} {
			bars[q].Values = append(bars[q].Values, value)
		}
	}
	return errors.Join(results.Print(os.Stdout), chart.Bars(plot, names, bars...))
}
