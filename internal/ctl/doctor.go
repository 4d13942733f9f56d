package ctl

import (
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/ctl/doctor"
	"github.com/ulfra/ulfra/internal/daemon/config"
)

func doctorCommand() *cli.Command {
	return &cli.Command{
		Name: "doctor", Usage: "look for what stands in ulfra's way, with a daemon or without; fails if it finds a problem",
		Before: command.NoArguments, Action: examine,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "config", Usage: "judge by the settings in `FILE`", DefaultText: "the daemon's, or " + config.DefaultFile},
			&cli.StringSliceFlag{Name: "interface", Usage: "look at `NAME`, and not those of the settings; repeat for more"},
		},
	}
}

func examine(c *cli.Context) (err error) {
	findings := doctor.Examine(c.Context,
		doctor.Patient{Socket: c.String("socket"), ConfigFile: c.String("config"), Interfaces: c.StringSlice("interface")})
	var t command.Table
	for _, f := range findings {
		t.Add(string(f.Level), f.Subject, f.Text)
		if f.Fix != "" {
			t.Add("", "", "fix: "+f.Fix)
		}
	}
	if c.Bool("json") {
		err = jsonOutput().Encode(findings)
	} else {
		err = t.Print(os.Stdout)
	}
	if err == nil && slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Problem }) {
		return command.ExitStatus(command.Failed)
	}
	return err
}
