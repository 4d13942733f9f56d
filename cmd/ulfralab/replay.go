package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/internal/ctl/report"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/veto"
)

func replayCommand() *cli.Command {
	return &cli.Command{
		Name: "replay", Usage: "play a report of ulfractl again; fails if its links' events are not the same", ArgsUsage: "FILE", Action: replay,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "lfn", Usage: "show the events that `DURATION`, or auto, would have brought"},
			&cli.BoolFlag{Name: "scene", Usage: "print the report's fades and failures as a scene file, for ulfralab run", DisableDefaultText: true},
			jsonFlag,
		},
	}
}

func replay(c *cli.Context) error {
	if c.NArg() != 1 {
		return command.UsageError{Err: errors.New("it takes one report: ulfralab replay node.json")}
	}
	var lfn *veto.Timeout
	if c.IsSet("lfn") {
		timeout, err := config.ParseLFN(c.String("lfn"))
		if err != nil {
			return command.UsageError{Err: fmt.Errorf("--lfn: %w", err)}
		}
		lfn = &timeout
	}
	text, err := report.ReadFile(c.Args().First())
	if err != nil {
		return command.UsageError{Err: err}
	}
	r, err := report.Parse(text)
	if err != nil {
		return command.UsageError{Err: fmt.Errorf("%s: %w", c.Args().First(), err)}
	}
	if c.Bool("scene") {
		s, err := lab.SceneOf(r)
		if err == nil {
			_, err = fmt.Print(s.TOML())
		}
		return err
	}
	if len(r.Recording) == 0 {
		return errors.New("the report has no recording: no ulfrad was serving when it was taken")
	}
	played := lab.Replay(r, lfn)
	if err := printReplay(c, r, played); err != nil || lfn != nil || played.IsSame() {
		return err
	}
	return fmt.Errorf("these are not the events that the node had; it ran version %s, and this is %s", r.Version, command.Version())
}

func printReplay(c *cli.Context, r report.Report, played lab.Replayed) error {
	if c.Bool("json") {
		return json.NewEncoder(os.Stdout).Encode(append([]lab.TimedEvent{}, played.Events...))
	}
	t := command.Table{{fmt.Sprintf("A report of ulfra %s on Linux %s, %s, taken at %s.",
		r.Version, r.Kernel, r.Machine, r.Taken.Format(time.DateTime))}, nil}
	for _, e := range played.Events {
		after := ""
		if e.Verdict != flight.Suspect {
			after = "after " + e.After.Round(time.Millisecond).String()
		}
		t.Add(e.Time.In(r.Taken.Location()).Format("Jan 02 15:04:05.000"), e.Verdict, e.MAC.String(), after)
	}
	t = append(t, nil, []string{"", "RECORDED", "REPLAYED"})
	for _, verdict := range []string{flight.Suspect, flight.Veto, flight.Down, flight.Up} {
		count := func(events []lab.TimedEvent) string {
			return fmt.Sprint(len(slices.DeleteFunc(slices.Clone(events), func(e lab.TimedEvent) bool { return e.Verdict != verdict })))
		}
		t.Add(verdict, count(played.Recorded), count(played.Events))
	}
	if played.IsSame() {
		t = append(t, nil, []string{"The events are the same, byte for byte."})
	}
	return t.Print(os.Stdout)
}
