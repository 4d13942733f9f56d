package main

import (
	"fmt"
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

const introduction = `Six nodes on emulated %v radios. Node 1 sends %d packets a second to node 6.
Relays go silent in turn, and links fade for a moment in between.

      2 --- 4
     /  \ /  \
    1    X    6
     \  / \  /
      3 --- 5
`

func demoCommand() *cli.Command {
	return &cli.Command{
		Name: "demo", Usage: "the ladder with hellos and no salvage, and then with ulfra",
		Flags: tierFlags(), Before: command.NoArguments, Action: demo,
	}
}

// demoScene adds fades to the ladder. Each covers both of node 1's links, and
// so the one in use, and comes when no relay is being routed around.
func demoScene() scene.Scene {
	s := scene.Ladder(25, 4, 20*time.Second, 1)
	s.Driver = scene.Ath9k
	for _, failure := range s.Outages[:4] {
		for peer := 2; peer <= 3; peer++ {
			s.Outages = append(s.Outages,
				scene.Outage{Node: 1, Peer: peer, At: failure.At + failure.For + 200*time.Millisecond, For: 100 * time.Millisecond})
		}
	}
	return s
}

func demo(c *cli.Context) error {
	bench, err := openBench(c)
	if err != nil {
		return err
	}
	bench.Tell = func(l testbed.Line) {
		if !l.Aside {
			printLine(l)
		}
	}
	s := bench.Equip(demoScene())
	fmt.Printf(introduction, s.Driver, s.Flows[0].Rate)
	results := command.Table{{}, outcomeHeading}
	for _, scheme := range []struct {
		name  string
		flags []string
	}{
		{"hellos, no salvage", []string{"--feedback", "hello", "--salvage", "off"}},
		{"ulfra", nil},
	} {
		fmt.Printf("\n== %s, for %v\n", scheme.name, s.Duration)
		outcome, err := bench.Run(c.Context, lab.Trial{Scene: s, Flags: scheme.flags})
		if err != nil {
			return err
		}
		results.Add(outcomeRow(scheme.name, outcome)...)
	}
	return results.Print(os.Stdout)
}
