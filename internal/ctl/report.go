package ctl

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/ctl/doctor"
	"github.com/ulfra/ulfra/internal/ctl/report"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

func reportCommand() *cli.Command {
	return &cli.Command{
		Name:      "report",
		Usage:     "write what this node has seen to one file, with no packet's contents, no key and no real address; - is standard output",
		ArgsUsage: "FILE", Action: writeReport,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "real-addresses", Usage: "keep the addresses and names", DisableDefaultText: true},
			&cli.StringFlag{
				Name: "secret", Usage: "replace the addresses as other nodes do that are given the same `WORDS`, so that a map can join their reports",
			},
		},
	}
}

func writeReport(c *cli.Context) error {
	isReal, secret := c.Bool("real-addresses"), c.String("secret")
	if c.NArg() != 1 || (c.IsSet("secret") && (isReal || secret == "")) {
		return command.UsageError{Err: errors.New("it takes a file, and either a secret or real addresses: ulfractl report /tmp/node.json")}
	}
	if secret == "" {
		secret = rand.Text()
	}
	r := gather(c, !isReal)
	text, err := r.Marshal()
	if !isReal {
		text, err = r.Disguised([]byte(secret))
	}
	if err == nil && c.Args().First() == "-" {
		_, err = os.Stdout.Write(text)
	} else if err == nil {
		err = os.WriteFile(c.Args().First(), text, 0o600)
	}
	if err == nil && r.Status == nil {
		fmt.Fprintln(os.Stderr, "ulfractl: no ulfrad has answered, so the report has only the doctor's findings")
	}
	return err
}

// gather asks the daemon before the doctor looks, whose frames would be in the recording.
func gather(c *cli.Context, nameless bool) report.Report {
	var system unix.Utsname
	_ = unix.Uname(&system) // it cannot fail
	ask := func(what control.Command) control.Reply {
		// The doctor will say why it fails.
		reply, _ := ctlsock.Ask(c.Context, c.String("socket"), control.Request{Command: what, Nameless: nameless})
		return reply
	}
	links := ask(control.GetLinks)
	r := report.Report{
		Format: report.Format, Taken: time.Now(), Version: command.Version(),
		Kernel: unix.ByteSliceToString(system.Release[:]), Machine: runtime.GOARCH, Drivers: map[string]string{},
		Recording: ask(control.GetRecording).Recording, History: ask(control.GetHistory).History,
		Status: ask(control.GetStatus).Status, Links: links.Links, PastLinks: links.PastLinks, Stats: ask(control.GetStats).Stats,
	}
	r.Findings = doctor.Examine(c.Context, doctor.Patient{Socket: c.String("socket"), Nameless: nameless})
	for i := 0; r.Status != nil && i < len(r.Status.Interfaces); i++ {
		if iface, err := net.InterfaceByName(r.Status.Interfaces[i].Name); err == nil {
			r.Drivers[iface.Name] = stacked.Driver(stacked.Under(iface).Radio.Name)
		}
	}
	return r
}
