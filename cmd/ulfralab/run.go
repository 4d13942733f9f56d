package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

func durationFlag(value time.Duration) cli.Flag {
	return &cli.DurationFlag{Name: "duration", Value: value, Usage: "send for `DURATION`"}
}

func checkDuration(c *cli.Context) error {
	return within("duration", c.Duration("duration"), time.Second, scene.MaxDuration)
}

var (
	seedFlag = &cli.Uint64Flag{Name: "seed", Value: 1, Usage: "draw the scene from `SEED`"}
	outFlag  = &cli.StringFlag{Name: "out", Value: "figures", Usage: "write the files into `DIRECTORY`"}
	jsonFlag = &cli.BoolFlag{Name: "json", Usage: "print JSON, for scripts", DisableDefaultText: true}
)

func runCommand() *cli.Command {
	return &cli.Command{
		Name: "run", Usage: "the ladder or a scene file, with ulfra and without",
		ArgsUsage: "[SCENE FILE] [-- FLAGS OF ULFRAD]", Action: run,
		Flags: tierFlags(
			&cli.IntFlag{Name: "rate", Value: 25, Usage: "send `N` packets a second"},
			&cli.Float64Flag{Name: "failures", Value: 4, Usage: "silence each relay `N` times a minute"},
			&cli.StringFlag{Name: "phy", Value: string(scene.OFDM), Usage: "the radios' `PHY`: g (802.11g) or b (802.11b)"},
			&cli.BoolFlag{Name: "fades", Usage: "add the fades fitted to the paper", DisableDefaultText: true},
			&cli.StringFlag{Name: "scene", Usage: "play the TOML `FILE` in place of the ladder"},
			&cli.BoolFlag{Name: "only-ulfra", Usage: "leave out the run without ulfra, as --json does", DisableDefaultText: true},
			durationFlag(20*time.Second), seedFlag, jsonFlag),
	}
}

// splitArguments returns the scene's file, if one is named, and the flags for ulfrad.
func splitArguments(c *cli.Context) (path string, flags []string) {
	path, flags = c.String("scene"), c.Args().Slice()
	if len(flags) > 0 && path == "" && !strings.HasPrefix(flags[0], "-") {
		path, flags = flags[0], flags[1:]
	}
	return path, slices.DeleteFunc(flags, func(word string) bool { return word == "--" })
}

// chooseScene returns the file's scene, or else the ladder, as the flags change it.
func chooseScene(c *cli.Context, path string) (scene.Scene, error) {
	phy, err := choice(c, "phy", scene.OFDM, scene.DSSS)
	if err := errors.Join(err, within("rate", c.Int("rate"), 1, scene.MaxRate),
		within("failures", c.Float64("failures"), 0, 30), checkDuration(c)); err != nil {
		return scene.Scene{}, err
	}
	if path == "" && !c.IsSet("scene") {
		s := scene.Ladder(c.Int("rate"), c.Float64("failures"), c.Duration("duration"), c.Uint64("seed"))
		s.PHY = phy
		if c.Bool("fades") {
			s.Fades = scene.Fitted
		}
		return s, nil
	}
	s, err := scene.Load(path)
	for _, flag := range []string{"rate", "failures", "phy", "fades", "duration"} {
		if c.IsSet(flag) {
			err = fmt.Errorf("--%s is for the ladder; a scene file sets its own", flag)
		}
	}
	if err != nil {
		return s, command.UsageError{Err: err}
	}
	if c.IsSet("seed") {
		s.Seed = c.Uint64("seed")
	}
	return s, nil
}

func run(c *cli.Context) error {
	path, flags := splitArguments(c)
	s, err := chooseScene(c, path)
	if err != nil {
		return err
	}
	bench, err := openBench(c)
	if err = cmp.Or(err, findPrograms(bench.Tier, s)); err != nil {
		return err
	}
	for _, note := range s.Oddities() {
		fmt.Fprintln(os.Stderr, "ulfralab:", note)
	}
	if !c.Bool("json") {
		bench.Tell = logOf(s)
	}
	trial := lab.Trial{Scene: s, Flags: flags, Recovery: true}
	outcomes := make([]lab.Outcome, 2)
	if c.Bool("json") || c.Bool("only-ulfra") {
		outcomes = outcomes[:1]
		outcomes[0], err = bench.Run(c.Context, trial)
	} else {
		outcomes[0], outcomes[1], err = bench.RunBeside(c.Context, trial)
	}
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return json.NewEncoder(os.Stdout).Encode(outcomes[0].Result)
	}
	return runTable(s, outcomes).Print(os.Stdout)
}

// runTable takes the outcome with ulfra, and perhaps that without.
func runTable(s scene.Scene, outcomes []lab.Outcome) command.Table {
	t := command.Table{nil, {"FLOW", "ULFRA", "SENT", "LOST", "USUAL DELAY", "99% WITHIN", "LONGEST GAP", ""}}
	for i, f := range s.Flows {
		name := s.NameOf(f.From) + " to " + s.NameOf(f.To) + map[bool]string{true: ", TCP"}[f.TCP]
		for run, o := range outcomes {
			score := o.Flows[i]
			delays := []string{score.DelayOf(50).String(), score.DelayOf(99).String()}
			if score.Delivered == 0 {
				delays = []string{"-", "-"}
			}
			t.Add([]string{name, ""}[run], []string{"with", "without"}[run], fmt.Sprint(score.Sent), fmt.Sprint(score.Sent-score.Delivered),
				delays[0], delays[1], rounded(score.LongestGap), fateOf(score))
		}
	}
	t = append(t, nil, outcomeHeading)
	for run, o := range outcomes {
		t.Add(outcomeRow([]string{s.Name, "without ulfra"}[run], o)...)
	}
	if o := outcomes[0]; len(o.Recoveries) > 0 {
		t = append(t, nil, []string{fmt.Sprintf("Recovery took %v in the median, and at most %v. A router that knew the scene would take %v and %v.",
			judge.Quantile(o.Recoveries, 50), judge.Quantile(o.Recoveries, 100), judge.Quantile(o.Bounds, 50), judge.Quantile(o.Bounds, 100))})
	}
	return t
}

func rounded(d time.Duration) string { return d.Round(time.Millisecond).String() }

func fateOf(score judge.Score) string {
	switch {
	case score.Broken:
		return "the connection broke"
	case score.Stalled:
		return "the connection stalled"
	}
	return ""
}

var outcomeHeading = []string{"", "SENT", "DELIVERED", "", "LONGEST GAP", "DUPLICATED", "REORDERED", "VETOES", "LINKS DOWN"}

func outcomeRow(name string, o lab.Outcome) []string {
	return []string{
		name, fmt.Sprint(o.Sent), fmt.Sprint(o.Delivered), lab.Percent(o.Share(o.Delivered)), rounded(o.LongestGap),
		fmt.Sprint(o.Duplicated), fmt.Sprint(o.Reordered), fmt.Sprint(o.Vetoed), fmt.Sprint(o.DeclaredDown),
	}
}
