package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab/paper"
)

func paperCommand() *cli.Command {
	return &cli.Command{
		Name: "paper", Usage: "repeat the paper's Figures 4 to 6 in virtual time", Before: command.NoArguments, Action: reproduce,
		Flags: []cli.Flag{
			outFlag,
			&cli.IntFlag{Name: "seeds", Value: 14, Usage: "run each point `N` times"},
			durationFlag(300 * time.Second),
		},
	}
}

func reproduce(c *cli.Context) error {
	if err := errors.Join(within("seeds", c.Int("seeds"), 2, 1000), checkDuration(c)); err != nil {
		return err
	}
	study := paper.Study{Duration: c.Duration("duration"), Seeds: c.Int("seeds")}
	directory := c.String("out")
	if err := os.MkdirAll(directory, 0o755); err != nil {
		return err
	}
	for i, figure := range []func(context.Context, string) error{study.Figure4, study.Figure5, study.Figure6} {
		if err := figure(c.Context, directory); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "wrote figure %d into %s\n", i+4, command.OneLine(directory))
	}
	findings, err := study.Findings(c.Context)
	if err != nil {
		return err
	}
	fmt.Printf("Simulated, on fades that are fitted to the paper and were not measured. Means of %d runs of %v.\n\n",
		study.Seeds, study.Duration)
	return findings.Print(os.Stdout)
}
