package ctl

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
)

// survey asks for the status and the links.
func survey(c *cli.Context) (*control.Status, []control.Link, error) {
	status, err := ctlsock.Ask(c.Context, c.String("socket"), control.Request{Command: control.GetStatus})
	if err != nil {
		return nil, nil, err
	}
	links, err := ctlsock.Ask(c.Context, c.String("socket"), control.Request{Command: control.GetLinks})
	return status.Status, links.Links, err
}

// top goes on while the daemon is away, once it has found it. Into a pipe it prints one table after another.
func top(c *cli.Context) error {
	if c.Bool("json") {
		return command.UsageError{Err: errors.New("top is for people; use links --json, or watch --json")}
	}
	var last traffic
	for ticks, first := time.Tick(time.Second), true; ; first = false {
		status, links, err := survey(c)
		if err != nil && first {
			return err
		}
		screen := command.Table{{fmt.Sprint(err)}}
		if err == nil {
			screen = topTable(status, links, last)
			last = traffic{time.Now(), links}
		}
		if c.Err() != nil {
			return nil
		}
		if err := draw(screen); err != nil {
			return err
		}
		select {
		case <-c.Done():
			return nil
		case <-ticks:
		}
	}
}

// traffic is the links as they were at a time.
type traffic struct {
	at    time.Time
	links []control.Link
}

// rate returns a link's packets a second since then.
func (t traffic) rate(l control.Link) string {
	i := slices.IndexFunc(t.links, func(old control.Link) bool { return old.Interface == l.Interface && old.MAC == l.MAC })
	if i < 0 || l.Packets < t.links[i].Packets {
		return "-"
	}
	return fmt.Sprintf("%.0f", float64(l.Packets-t.links[i].Packets)/time.Since(t.at).Seconds())
}

// topTable puts the links in trouble first, so that a small screen has them.
func topTable(s *control.Status, links []control.Link, last traffic) command.Table {
	rank := func(l control.Link) int { return slices.Index([]string{"suspect", "down", "up"}, l.State) }
	slices.SortStableFunc(links, func(a, b control.Link) int {
		return cmp.Or(rank(a)-rank(b), cmp.Compare(b.Fades+b.Failures, a.Fades+a.Failures))
	})
	heading := fmt.Sprintf("%s  routing %s, lfn %s, %d links, %d packets held",
		time.Now().Format(time.TimeOnly), s.Routing, s.Text, len(links), s.Held)
	t := command.Table{
		{heading}, nil, {"NEIGHBOUR", "STATE", "FOR", "DBM", "PACKETS/S", "FADES", "FAILURES", either(s.Observing, "WOULD SAVE (ESTIMATE)", "SAVED")},
	}
	for _, l := range links {
		if s.Observing && l.Observed != nil {
			l.Saved = l.Observed.Estimate.Saved
		}
		t.Add(l.String(), stateOf(l),
			l.For.String(), either(l.Signal != 0, number(l.Signal), "-"),
			last.rate(l), number(l.Fades), number(l.Failures), number(l.Saved))
	}
	return t
}

func draw(t command.Table) error {
	var text strings.Builder
	_ = t.Print(&text) // a Builder cannot fail
	size, err := unix.IoctlGetWinsize(int(os.Stdout.Fd()), unix.TIOCGWINSZ)
	if err != nil {
		_, err = fmt.Println(text.String())
		return err
	}
	const home, clearLine, clearRest = "\x1b[H", "\x1b[K", "\x1b[J"
	lines, screen := slices.Collect(strings.Lines(text.String())), home
	for _, line := range lines[:min(len(lines), int(cmp.Or(size.Row, 24))-1)] {
		screen += fmt.Sprintf("%.*s%s\n", int(cmp.Or(size.Col, 80))-1, strings.TrimSuffix(line, "\n"), clearLine)
	}
	_, err = fmt.Print(screen + clearRest)
	return err
}
