// Package ctl is the command line of ulfractl.
package ctl

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
)

func flags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "socket", Usage: "find the daemon at `PATH`", Value: config.DefaultSocket},
		&cli.BoolFlag{Name: "json", Usage: "print JSON, for scripts", DisableDefaultText: true},
	}
}

var saveFlag = &cli.BoolFlag{Name: "save", Usage: "keep the lfn for later starts too", DisableDefaultText: true}

// Main runs the program.
func Main() {
	query := func(name control.Command, usage string) *cli.Command {
		return &cli.Command{Name: string(name), Usage: usage, Before: command.NoArguments, Action: func(c *cli.Context) error {
			return ask(c, control.Request{Command: name})
		}}
	}
	app := &cli.App{
		Name: "ulfractl", Usage: "show and set the state of ulfrad", Flags: flags(),
		Commands: []*cli.Command{
			query(control.GetStatus, "whether this node is protected, what that has saved and cost today, and how each interface is watched"),
			query(control.GetLinks, "the neighbours, with each link's state, fades, failures and packets saved"),
			query(control.GetRoutes, "the routes that lead through a neighbour"),
			query(control.GetPaths, "the peers and mesh paths of 802.11s, or the originators of batman-adv"),
			query(control.GetStats, "the counters"),
			query(control.GetHistory, "each recent failure and fade: the frame, the probes, the verdict, the new route and the packets"),
			doctorCommand(), drillCommand(), reportCommand(),
			{Name: "top", Usage: "the links, live", Before: command.NoArguments, Action: top},
			{Name: "netjson", Usage: "the links as a NetJSON NetworkGraph, for a mesh map", Before: command.NoArguments, Action: netJSON},
			{Name: "watch", Usage: "each failure, veto, detour and release as it happens", Before: command.NoArguments, Action: watch},
			{
				Name: "tune", Usage: "the fades seen, and what each lfn would have made of them", Before: command.NoArguments, Action: tune,
				Flags: []cli.Flag{&cli.BoolFlag{Name: "apply", Usage: "set lfn to the advice", DisableDefaultText: true}, saveFlag},
			},
			{
				Name: "handoff", Usage: "have a neighbour serve a moving client too, for a minute or until off",
				ArgsUsage: "CLIENT NEIGHBOUR|off", Action: handoff,
			},
			{Name: "get", Usage: "print a setting: get lfn", ArgsUsage: "lfn", Action: get},
			{Name: "set", Usage: "change a setting: set lfn 120ms", ArgsUsage: "lfn DURATION", Action: set, Flags: []cli.Flag{saveFlag}},
			{Name: "reset", Usage: "go back to the config's setting, and forget a saved one: reset lfn", ArgsUsage: "lfn", Action: reset},
			{Name: "reload", Usage: "read the config again, as on SIGHUP; fails if it is refused", Before: command.NoArguments, Action: reload},
		},
	}
	command.Main(app, command.WordsLast(app, flagsFirst(os.Args)))
}

// flagsFirst lets the flags stand anywhere: "stats --json" is "--json stats".
func flagsFirst(args []string) []string {
	front, back := []string{args[0]}, []string{}
	for i := 1; i < len(args); i++ {
		name, _, hasValue := strings.Cut(strings.TrimLeft(args[i], "-"), "=")
		if !strings.HasPrefix(args[i], "-") || (name != "json" && name != "socket") {
			back = append(back, args[i])
			continue
		}
		if name == "socket" && !hasValue {
			i++
			if i == len(args) {
				return append(front, args[i-1]) // the parser will say what it lacks
			}
			front = append(front, args[i-1])
		}
		front = append(front, args[i])
	}
	return append(front, back...)
}

func get(c *cli.Context) error {
	if c.NArg() != 1 || c.Args().First() != "lfn" {
		return command.UsageError{Err: errors.New("the one setting is lfn: ulfractl get lfn")}
	}
	return ask(c, control.Request{Command: control.GetLFN})
}

func set(c *cli.Context) error {
	words := c.Args().Slice()
	if len(words) < 2 || words[0] != "lfn" {
		return command.UsageError{Err: errors.New("the one setting is lfn: ulfractl set lfn 120ms")}
	}
	return ask(c, control.Request{Command: control.SetLFN, Value: strings.Join(words[1:], " "), Save: c.Bool("save")})
}

func reset(c *cli.Context) error {
	if c.NArg() != 1 || c.Args().First() != "lfn" {
		return command.UsageError{Err: errors.New("the one setting is lfn: ulfractl reset lfn")}
	}
	return ask(c, control.Request{Command: control.ResetLFN})
}

func reload(c *cli.Context) error {
	_, err := ctlsock.Ask(c.Context, c.String("socket"), control.Request{Command: control.Reload})
	return err
}

func handoff(c *cli.Context) (err error) {
	var h control.Handoff
	if h.Client, err = netip.ParseAddr(c.Args().First()); err == nil && c.Args().Get(1) != "off" {
		h.Neighbour, err = netip.ParseAddr(c.Args().Get(1))
	}
	if err != nil || c.NArg() != 2 {
		return command.UsageError{Err: errors.New("it takes two addresses, or one and off: ulfractl handoff 192.168.7.5 10.0.0.2")}
	}
	_, err = ctlsock.Ask(c.Context, c.String("socket"), control.Request{Command: control.SetHandoff, Handoff: &h})
	return err
}

func ask(c *cli.Context, request control.Request) error {
	reply, err := ctlsock.Ask(c.Context, c.String("socket"), request)
	if err != nil {
		return err
	}
	return show(c, reply)
}

func tune(c *cli.Context) error {
	reply, err := ctlsock.Ask(c.Context, c.String("socket"), control.Request{Command: control.Tune})
	if err != nil {
		return err
	}
	if t := reply.Tuning; c.Bool("apply") || c.Bool("save") {
		if t.Fades == 0 {
			return errors.New("no fade has been seen yet, so there is no advice to apply")
		}
		set, err := ctlsock.Ask(c.Context, c.String("socket"),
			control.Request{Command: control.SetLFN, Value: t.Advice.String(), Save: c.Bool("save")})
		if err != nil {
			return err
		}
		t.LFN = *set.LFN
	}
	return show(c, reply)
}

func jsonOutput() *json.Encoder {
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "  ")
	return out
}

func show(c *cli.Context, reply control.Reply) error {
	if !c.Bool("json") {
		return printTables(os.Stdout, reply)
	}
	out := jsonOutput()
	switch {
	case reply.History != nil:
		return out.Encode(reply.History)
	case reply.Status != nil:
		return out.Encode(reply.Status)
	case reply.Stats != nil:
		return out.Encode(reply.Stats)
	case reply.LFN != nil:
		return out.Encode(reply.LFN)
	case reply.Tuning != nil:
		return out.Encode(reply.Tuning)
	case reply.Paths != nil:
		return out.Encode(reply.Paths)
	case reply.Links != nil:
		return out.Encode(reply.Links)
	}
	return out.Encode(reply.Routes)
}

func watch(c *cli.Context) error {
	session, err := ctlsock.Open(c.Context, c.String("socket"), control.Request{Command: control.Watch})
	if err != nil {
		return err
	}
	defer session.Close()
	return session.Follow(c.Context, func(e control.Event) error {
		if c.Bool("json") {
			return json.NewEncoder(os.Stdout).Encode(e)
		}
		_, err := fmt.Println(e.Time.Local().Format("15:04:05.000"), command.OneLine(e.String()))
		return err
	})
}
