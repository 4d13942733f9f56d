package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/chart"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// part is one benchmark. With a tier, it runs on no other.
type part struct {
	tier    lab.Tier
	measure func(*cli.Context, lab.Bench, lab.Series) ([]lab.Figure, error)
}

var parts = map[string]part{
	"ladder": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureLadder(c.Context, c.IntSlice("rate"), s.Duration, s.Seed, s.Flags)
	}},
	"forwarding": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureForwarding(c.Context, s.Flags)
	}},
	"sources": {lab.Hwsim, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureSources(c.Context, s.Duration, s.Seed, s.Flags)
	}},
	"drivers": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureDriver(c.Context, c.IntSlice("rate"), s)
	}},
	"healthy": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureHealthyLink(c.Context, s)
	}},
	"hwmp": {lab.Hwsim, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureHWMP(c.Context, s)
	}},
	"batman": {lab.Hwsim, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		m, err := chooseBatman(c)
		if err != nil {
			return nil, err
		}
		return b.MeasureBatman(c.Context, m, s)
	}},
	"batman-forwarding": {lab.Hwsim, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureBatmanForwarding(c.Context, s.Flags)
	}},
	"router": {lab.Hwsim, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		d, err := chooseDetours(c, b.Tier)
		if err != nil {
			return nil, err
		}
		return b.MeasureRouter(c.Context, d.Routings, s)
	}},
	"load": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		d, err := chooseDetours(c, b.Tier)
		if err = cmp.Or(err, within("runs", c.Int("runs"), 2, 1000)); err != nil {
			return nil, err
		}
		return b.MeasureLoad(c.Context, d.Routings, c.IntSlice("rate"), c.Int("runs"), s)
	}},
	"observe": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		d, err := chooseDetours(c, b.Tier)
		if err != nil {
			return nil, err
		}
		return b.MeasureObserving(c.Context, d.Routings, s)
	}},
	"log": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureLog(c.Context, s.Flags)
	}},
	"crowds": {lab.Air, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureCrowds(c.Context, s.Duration, s.Seed, s.Flags)
	}},
	"tables": {lab.Air, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureTables(c.Context, s.Flags)
	}},
	"floods": {lab.Air, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasurePressure(c.Context, s.Flags)
	}},
	"detours": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		d, err := chooseDetours(c, b.Tier)
		if err != nil {
			return nil, err
		}
		figures, panels, err := b.MeasureDetours(c.Context, d, s)
		return figures, cmp.Or(err, plot(c, panels))
	}},
	"robot": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		r, err := chooseRobot(c, b.Tier)
		if err != nil {
			return nil, err
		}
		figures, panels, err := b.MeasureRobot(c.Context, r, s)
		return figures, cmp.Or(err, plot(c, panels))
	}},
	"kills": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureKills(c.Context, c.IntSlice("rate"), s)
	}},
	"tcp": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		d, err := chooseDetours(c, b.Tier)
		if err != nil {
			return nil, err
		}
		return b.MeasureTCP(c.Context, d.Weathers, s)
	}},
	"voice": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureVoice(c.Context, s)
	}},
	"cost": {lab.Air, func(c *cli.Context, b lab.Bench, _ lab.Series) ([]lab.Figure, error) { return b.MeasureCost(c.Context) }},
	"routes": {lab.Air, func(c *cli.Context, b lab.Bench, _ lab.Series) ([]lab.Figure, error) {
		return b.MeasureRoutes(c.Context)
	}},
	"soak": {lab.Air, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) { return b.Soak(c.Context, s) }},
	"balance": {lab.Air, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		figures, panels, err := b.MeasureBalance(c.Context, s)
		return figures, cmp.Or(err, plot(c, panels))
	}},
	"saturation": {lab.Air, func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureSaturation(c.Context, s)
	}},
	"copying": {"", func(c *cli.Context, b lab.Bench, s lab.Series) ([]lab.Figure, error) {
		return b.MeasureCopying(c.Context, s.Flags)
	}},
}

func chooseDetours(c *cli.Context, tier lab.Tier) (lab.Detours, error) {
	d := lab.Detours{Rates: c.IntSlice("rate"), Off: c.Bool("off")}
	for _, text := range c.StringSlice("routing") {
		routing, err := scene.ParseRouting(text)
		if err != nil {
			return d, command.UsageError{Err: fmt.Errorf("--routing: %w", err)}
		}
		if err := findPrograms(tier, scene.Scene{Site: scene.Site{Routing: routing}}); err != nil {
			return d, err
		}
		d.Routings = append(d.Routings, routing)
	}
	var err error
	d.Weathers, err = choices(c, "weather", lab.Calm, lab.Rough)
	return d, err
}

func chooseRobot(c *cli.Context, tier lab.Tier) (lab.Robot, error) {
	d, err := chooseDetours(c, tier)
	r := lab.Robot{Range: float64(c.Int("range")), Routings: d.Routings}
	for _, speed := range c.IntSlice("speed") {
		r.Speeds, err = append(r.Speeds, float64(speed)), cmp.Or(err, within("speed", speed, 1, 100))
	}
	return r, cmp.Or(err, within("range", c.Int("range"), 41, 1000))
}

func chooseBatman(c *cli.Context) (m lab.Batman, err error) {
	m.Routings = []scene.Routing{scene.BatmanIV, scene.BatmanV}
	m.Intervals = []time.Duration{time.Second, 5 * time.Second}
	if c.IsSet("routing") {
		if m.Routings, err = choices(c, "routing", m.Routings...); err != nil {
			return m, err
		}
	}
	if c.IsSet("interval") {
		m.Intervals, err = []time.Duration{c.Duration("interval")}, within("interval",
			c.Duration("interval"), 40*time.Millisecond, 10*time.Second)
	}
	scenes, noScene := choices(c, "scene", lab.BatmanScenes...)
	m.Scenes = scenes
	return m, errors.Join(err, noScene, findPrograms(lab.Hwsim, scene.Scene{Site: scene.Site{Routing: scene.BatmanIV}}))
}

// choices reads a flag that may be repeated.
func choices[T ~string](c *cli.Context, flag string, all ...T) (chosen []T, err error) {
	for _, text := range c.StringSlice(flag) {
		one, err := config.ParseChoice(text, all...)
		if err != nil {
			return nil, command.UsageError{Err: fmt.Errorf("--%s: %w", flag, err)}
		}
		chosen = append(chosen, one)
	}
	return chosen, nil
}

func plot(c *cli.Context, panels []chart.Panel) error {
	if !c.IsSet("plot") || len(panels) == 0 {
		return nil
	}
	return chart.Curves(c.String("plot"), panels...)
}

var partNames = slices.Sorted(maps.Keys(parts))

func benchCommand() *cli.Command {
	return &cli.Command{
		Name: "bench", Usage: "measure ulfra against its targets; fails if one is missed", ArgsUsage: "[-- FLAGS OF ULFRAD]", Action: bench,
		Flags: tierFlags(
			&cli.IntSliceFlag{Name: "rate", Value: cli.NewIntSlice(25, 100), Usage: "run the ladder at `N` packets a second; repeat for more"},
			&cli.StringFlag{
				Name: "only", Value: "all", Usage: "measure `PART`, and not the ladder and forwarding: " + strings.Join(partNames, ", "),
			},
			&cli.IntFlag{
				Name: "failures", Value: 200,
				Usage: "for drivers, detours, kills, tcp and voice, repeat each scene until it has had `N` failures; for soak, have as many; for robot, handovers",
			},
			&cli.IntFlag{Name: "runs", Value: 4, Usage: "for load, play each scene `N` times with ulfra, and as often without"},
			&cli.IntFlag{Name: "jobs", Value: 7, Usage: "for those on air, run `N` meshes at a time"},
			&cli.StringSliceFlag{
				Name: "routing", Value: cli.NewStringSlice("aodv"),
				Usage: "for detours, load, observe, robot and router, route by `DAEMON`: aodv, babeld, bird, frr or olsrd; for batman, batman-iv or batman-v, and not both; repeat for more",
			},
			&cli.DurationFlag{Name: "interval", Usage: "for batman, send originator messages each `DURATION`", DefaultText: "1s and 5s"},
			&cli.StringSliceFlag{
				Name: "scene", Value: cli.NewStringSlice(string(lab.BatmanLadder)),
				Usage: "for batman, play `SCENE`: ladder, some, only, fades or drawn; repeat for more",
			},
			&cli.StringSliceFlag{
				Name: "weather", Value: cli.NewStringSlice("calm", "rough"),
				Usage: "for detours and tcp, the `AIR`: calm, or rough with fades (and for detours collisions)",
			},
			&cli.IntSliceFlag{Name: "speed", Value: cli.NewIntSlice(1, 4, 10), Usage: "for robot, drive at `N` metres a second; repeat for more"},
			&cli.IntFlag{Name: "range", Value: 80, Usage: "for robot, give the radios a range of `N` metres; the relays are 40 apart"},
			&cli.BoolFlag{Name: "off", Usage: "for detours, run each scene without them too", DisableDefaultText: true},
			&cli.StringFlag{
				Name: "congestion", Value: "cubic", Usage: "for balance, saturation, healthy and tcp, TCP's congestion control `ALGORITHM`",
			},
			&cli.StringFlag{Name: "plot", Usage: "for balance, detours and robot, draw the result in `FILE`, a PNG"},
			durationFlag(2*time.Minute), seedFlag, jsonFlag),
	}
}

func bench(c *cli.Context) error {
	only, err := choice(c, "only", append([]string{"all"}, partNames...)...)
	err = errors.Join(err, checkDuration(c), within("failures", c.Int("failures"), 1, 10_000), within("jobs", c.Int("jobs"), 1, 64))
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
	if bench.Tier == lab.Sim && only != "detours" && only != "load" && only != "robot" {
		return command.UsageError{Err: errors.New("but for --only detours, load and robot, bench measures real processes: use --tier air or hwsim, or see ulfralab paper")}
	}
	if tier := parts[only].tier; tier != "" && tier != bench.Tier {
		return command.UsageError{Err: fmt.Errorf("--only %s runs on --tier %s", only, tier)}
	}
	chosen := []string{only}
	if only == "all" {
		chosen = []string{"ladder", "forwarding"}
	}
	var figures []lab.Figure
	series := lab.Series{
		Duration: c.Duration("duration"), Failures: c.Int("failures"), Seed: c.Uint64("seed"),
		Jobs: c.Int("jobs"), Flags: c.Args().Slice(), Congestion: c.String("congestion"),
	}
	for _, name := range chosen {
		if err == nil {
			var more []lab.Figure
			more, err = parts[name].measure(c, bench, series)
			figures = append(figures, more...)
		}
	}
	if len(figures) == 0 {
		return err
	}
	// What was measured is shown, even if the rest then failed.
	return cmp.Or(err, printFigures(c, figures))
}

func printFigures(c *cli.Context, figures []lab.Figure) (err error) {
	results, missed := command.Table{{"", "MEASURED", "TARGET", ""}}, false
	for _, f := range figures {
		switch {
		case f.Target == "":
			results.Add(f.Name, f.Measured)
		case f.Met:
			results.Add(f.Name, f.Measured, f.Target, "met")
		default:
			results.Add(f.Name, f.Measured, f.Target, "MISSED")
			missed = true
		}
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
