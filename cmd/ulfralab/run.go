package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/command"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/table"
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
		Name: "run", Usage: "the ladder or a scene file, once, with settings of your own", ArgsUsage: "[-- FLAGS OF ULFRAD]", Action: run,
		Flags: tierFlags(
			&cli.IntFlag{Name: "rate", Value: 25, Usage: "send `N` packets a second"},
			&cli.Float64Flag{Name: "failures", Value: 4, Usage: "silence each relay `N` times a minute"},
			&cli.StringFlag{Name: "phy", Value: string(scene.OFDM), Usage: "the radios' `PHY`: g (802.11g) or b (802.11b)"},
			&cli.BoolFlag{Name: "fades", Usage: "add the fades fitted to the paper", DisableDefaultText: true},
			&cli.StringFlag{Name: "scene", Usage: "play the TOML `FILE` in place of the ladder"},
			durationFlag(20*time.Second), seedFlag, jsonFlag),
	}
}

// chooseScene returns the file's scene, or else the ladder, as the flags change it.
func chooseScene(c *cli.Context) (scene.Scene, error) {
	phy, err := choice(c, "phy", scene.OFDM, scene.DSSS)
	if err := errors.Join(err, within("rate", c.Int("rate"), 1, scene.MaxRate), within("failures", c.Float64("failures"), 0, 30), checkDuration(c)); err != nil {
		return scene.Scene{}, err
	}
	if !c.IsSet("scene") {
		s := scene.Ladder(c.Int("rate"), c.Float64("failures"), c.Duration("duration"), c.Uint64("seed"))
		if s.PHY = phy; c.Bool("fades") {
			s.Fades = scene.Fitted
		}
		return s, nil
	}
	s, err := scene.Load(c.String("scene"))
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
	s, err := chooseScene(c)
	if err != nil {
		return err
	}
	bench, err := openBench(c)
	if err != nil {
		return err
	}
	if !c.Bool("json") {
		bench.Tell = printLine
	}
	outcome, err := bench.Run(c.Context, lab.Trial{Scene: s, Flags: c.Args().Slice()})
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return json.NewEncoder(os.Stdout).Encode(outcome.Result)
	}
	return table.Table{{}, outcomeHeading, outcomeRow(s.Name, outcome)}.Print(os.Stdout)
}

var outcomeHeading = []string{"", "SENT", "DELIVERED", "", "LONGEST GAP", "DUPLICATED", "REORDERED", "VETOES", "LINKS DOWN"}

func outcomeRow(name string, o lab.Outcome) []string {
	return []string{
		name, fmt.Sprint(o.Sent), fmt.Sprint(o.Delivered), lab.Percent(o.Share(o.Delivered)), o.LongestGap.Round(time.Millisecond).String(),
		fmt.Sprint(o.Duplicated), fmt.Sprint(o.Reordered), fmt.Sprint(o.Vetoed), fmt.Sprint(o.DeclaredDown),
	}
}

func benchCommand() *cli.Command {
	return &cli.Command{
		Name: "bench", Usage: "measure ulfra against its targets; fails if one is missed", ArgsUsage: "[-- FLAGS OF ULFRAD]", Action: bench,
		Flags: tierFlags(
			&cli.IntSliceFlag{Name: "rate", Value: cli.NewIntSlice(25, 100), Usage: "run the ladder at `N` packets a second; repeat for more"},
			&cli.StringFlag{Name: "only", Value: "all", Usage: "measure only `PART`: ladder or forwarding; or, in their place, sources (on hwsim), crowds, tables or floods"},
			durationFlag(2*time.Minute), seedFlag, jsonFlag),
	}
}

func bench(c *cli.Context) error {
	only, err := choice(c, "only", "all", "ladder", "forwarding", "sources", "crowds", "tables", "floods")
	err = errors.Join(err, checkDuration(c))
	for _, rate := range c.IntSlice("rate") {
		err = errors.Join(err, within("rate", rate, 1, scene.MaxRate))
	}
	if err != nil {
		return err
	}
	bench, err := openBench(c)
	if err != nil {
		return err
	}
	if bench.Tier == lab.Sim {
		return command.UsageError{Err: errors.New("bench measures real processes: use --tier air or hwsim, or see ulfralab paper")}
	}
	if only == "sources" && bench.Tier != lab.Hwsim {
		return command.UsageError{Err: errors.New("--only sources needs --tier hwsim: no other tier has them all")}
	}
	if slices.Contains([]string{"crowds", "tables", "floods"}, only) && bench.Tier != lab.Air {
		return command.UsageError{Err: fmt.Errorf("--only %s runs on --tier air", only)}
	}
	var figures []lab.Figure
	measure := func(part string, inAll bool, run func() ([]lab.Figure, error)) {
		if err == nil && (only == part || (only == "all" && inAll)) {
			var more []lab.Figure
			more, err = run()
			figures = append(figures, more...)
		}
	}
	duration, seed, flags := c.Duration("duration"), c.Uint64("seed"), c.Args().Slice()
	measure("ladder", true, func() ([]lab.Figure, error) {
		return bench.MeasureLadder(c.Context, c.IntSlice("rate"), duration, seed, flags)
	})
	measure("forwarding", true, func() ([]lab.Figure, error) { return bench.MeasureForwarding(c.Context, flags) })
	measure("sources", false, func() ([]lab.Figure, error) { return bench.MeasureSources(c.Context, duration, seed, flags) })
	measure("crowds", false, func() ([]lab.Figure, error) { return bench.MeasureCrowds(c.Context, duration, seed, flags) })
	measure("tables", false, func() ([]lab.Figure, error) { return bench.MeasureTables(c.Context, flags) })
	measure("floods", false, func() ([]lab.Figure, error) { return bench.MeasurePressure(c.Context, flags) })
	if len(figures) == 0 {
		return err
	}
	// What was measured is shown, even if the rest then failed.
	return cmp.Or(err, printFigures(c, figures))
}

func printFigures(c *cli.Context, figures []lab.Figure) (err error) {
	results, missed := table.Table{{"", "MEASURED", "TARGET", ""}}, false
	for _, f := range figures {
		results.Add(f.Name, f.Measured, f.Target, map[bool]string{true: "met", false: "MISSED"}[f.Met])
		missed = missed || !f.Met
	}
	if c.Bool("json") {
		err = json.NewEncoder(os.Stdout).Encode(figures)
	} else {
		err = results.Print(os.Stdout)
	}
	if err == nil && missed {
		return command.ExitStatus(command.Failed)
	}
	return err
}
