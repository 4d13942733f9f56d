package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab/sim/schedule"
)

func loopsCommand() *cli.Command {
	return &cli.Command{
		Name: "loops", Usage: "search random schedules of faults for a routing loop, in virtual time", Before: command.NoArguments,
		Flags: []cli.Flag{&cli.IntFlag{Name: "schedules", Value: 1_000_000, Usage: "play `N` schedules"}, seedFlag},
		Action: func(c *cli.Context) error {
			if err := within("schedules", c.Int("schedules"), 1, 1_000_000_000); err != nil {
				return err
			}
			totals, err := schedule.Search(c.Context, c.Uint64("seed"), uint64(c.Int("schedules")))
			if err == nil {
				_, err = fmt.Printf("%d schedules, %d steps, %d detours: no loop, and every reachable destination was found.\n",
					c.Int("schedules"), totals.Steps, totals.Detours)
			}
			return err
		},
	}
}
