package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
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
	if err := errors.Join(err, within("rate", c.Int("rate"), 1, scene.MaxRate),
		within("failures", c.Float64("failures"), 0, 30), checkDuration(c)); err != nil {
		return scene.Scene{}, err
	}
	if !c.IsSet("scene") {
		s := scene.Ladder(c.Int("rate"), c.Float64("failures"), c.Duration("duration"), c.Uint64("seed"))
		s.PHY = phy
		if c.Bool("fades") {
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
	if err = cmp.Or(err, findPrograms(bench.Tier, s)); err != nil {
		return err
	}
	if !c.Bool("json") {
		bench.Tell = printLine
	}
	outcome, err := bench.Run(c.Context, lab.Trial{Scene: s, Flags: c.Args().Slice(), Recovery: true})
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return json.NewEncoder(os.Stdout).Encode(outcome.Result)
	}
	if err := (command.Table{{}, outcomeHeading, outcomeRow(s.Name, outcome)}).Print(os.Stdout); err != nil || len(outcome.Recoveries) == 0 {
		return err
	}
	_, err = fmt.Printf("\nRecovery took %v in the median, and at most %v. A router that knew the scene would take %v and %v.\n",
		judge.Quantile(outcome.Recoveries, 50), judge.Quantile(outcome.Recoveries,
			100), judge.Quantile(outcome.Bounds, 50), judge.Quantile(outcome.Bounds, 100))
	return err
}

var outcomeHeading = []string{"", "SENT", "DELIVERED", "", "LONGEST GAP", "DUPLICATED", "REORDERED", "VETOES", "LINKS DOWN"}

func outcomeRow(name string, o lab.Outcome) []string {
	return []string{
		name, fmt.Sprint(o.Sent), fmt.Sprint(o.Delivered), lab.Percent(o.Share(o.Delivered)), o.LongestGap.Round(time.Millisecond).String(),
		fmt.Sprint(o.Duplicated), fmt.Sprint(o.Reordered), fmt.Sprint(o.Vetoed), fmt.Sprint(o.DeclaredDown),
	}
}
