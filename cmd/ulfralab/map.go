package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab/atlas"
)

func mapCommand() *cli.Command {
	return &cli.Command{
		Name: "map", Usage: "merge nodes' reports, a meshviewer.json or NetJSON into one page with a map and a timeline",
		ArgsUsage: "FILE...", Action: drawMap,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "out", Value: "mesh.html", Usage: "write the page to `FILE`"},
			&cli.StringFlag{Name: "ssh", Usage: "fetch a report from each node in `FILE`, which has one such as root@hall on each line"},
			&cli.StringFlag{Name: "scene", Usage: "also write the whole mesh to `FILE`, as a scene for ulfralab run"},
		},
	}
}

func readMesh(c *cli.Context) (*atlas.Mesh, error) {
	if c.NArg() == 0 && !c.IsSet("ssh") {
		return nil, command.UsageError{Err: errors.New("it takes the nodes' files, or --ssh: ulfralab map reports/*.json")}
	}
	mesh := &atlas.Mesh{}
	for _, path := range c.Args().Slice() {
		if err := mesh.AddFile(path); err != nil {
			return nil, command.UsageError{Err: err}
		}
		if c.Err() != nil {
			return nil, c.Err()
		}
	}
	if !c.IsSet("ssh") {
		return mesh, nil
	}
	hosts, err := atlas.ReadHosts(c.String("ssh"))
	if err != nil {
		return nil, command.UsageError{Err: err}
	}
	reached, err := mesh.Fetch(c.Context, hosts)
	if warnings := mesh.Warnings(); err == nil && reached == 0 {
		err = fmt.Errorf("no node has answered. %s", warnings[len(warnings)-1])
	}
	return mesh, err
}

func drawMap(c *cli.Context) error {
	mesh, err := readMesh(c)
	if err != nil {
		return err
	}
	page, err := mesh.Page()
	if err != nil {
		return command.UsageError{Err: err}
	}
	for _, warning := range mesh.Warnings() {
		fmt.Fprintln(os.Stderr, "ulfralab:", warning)
	}
	if err := os.WriteFile(c.String("out"), page, 0o644); err != nil || !c.IsSet("scene") {
		return err
	}
	s, err := mesh.Scene()
	if err != nil {
		return err
	}
	return os.WriteFile(c.String("scene"), []byte(s.TOML()), 0o644)
}
