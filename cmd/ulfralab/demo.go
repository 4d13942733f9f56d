package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

const introduction = `    2 --- 4      Six nodes on emulated %v radios. Node 1 sends node 6 a live
   /  \ /  \     stream, and node 6 downloads a file from it by TCP, at 0.6 Mbit/s.
  1    X    6    The relays fail in turn, and links fade in between. The same
   \  / \  /     happens to two meshes: one has ulfra, and the other routes
    3 --- 5      alone, and finds a failure by its missed hellos.
`

func demoCommand() *cli.Command {
	return &cli.Command{
		Name: "demo", Usage: "a live stream and a download while relays fail, with ulfra and without", Before: command.NoArguments, Action: demo,
		Flags: tierFlags(&cli.BoolFlag{Name: "verbose", Usage: "show what each ulfrad does, as it happens", DisableDefaultText: true}),
	}
}

// The demo's flows.
const stream, download = 0, 1

// demoScene adds fades to the ladder. Each covers both of node 1's links, and
// so the one in use, and comes when no relay is being routed around.
func demoScene() scene.Scene {
	s := scene.Ladder(25, 4, 20*time.Second, 1)
	s.Driver = scene.Ath9k
	s.Flows = append(s.Flows, scene.Flow{From: 6, To: 1, Rate: 50, Size: 1400, TCP: true, Download: true})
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
	s := bench.Equip(demoScene())
	fmt.Printf(introduction, s.Driver)
	endProgress := func() {}
	if c.Bool("verbose") {
		bench.Tell = func(l testbed.Line) {
			if !l.Aside {
				logOf(s)(l)
			}
		}
	} else {
		endProgress = showProgress(c.Context)
	}
	with, without, err := bench.RunBeside(c.Context, lab.Trial{Scene: s})
	endProgress()
	if err != nil {
		return err
	}
	return demoTable(s, with, without).Print(os.Stdout)
}

// showProgress keeps one line of a terminal up to date, until the function that it returns erases it.
func showProgress(ctx context.Context) (end func()) {
	if _, err := unix.IoctlGetWinsize(int(os.Stdout.Fd()), unix.TIOCGWINSZ); err != nil {
		return func() {}
	}
	const usual, eraseLine = 23, "\r\x1b[K" // seconds, on the tier air
	ctx, cancel := context.WithCancel(ctx)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for seconds := 0; ctx.Err() == nil; seconds++ {
			fmt.Printf("%sPlaying [%-*s] %d s", eraseLine, usual, strings.Repeat("#", min(seconds, usual)), seconds)
			testbed.Sleep(ctx, time.Second)
		}
		fmt.Print(eraseLine)
	}()
	return func() {
		cancel()
		<-ended
	}
}

func demoTable(s scene.Scene, with, without lab.Outcome) command.Table {
	t := command.Table{nil, {"THE LONGEST PAUSE", "STREAM ALONE", "WITH ULFRA", "DOWNLOAD ALONE", "WITH ULFRA"}}
	for i, at := range s.FailureTimes() {
		pause := func(o lab.Outcome, flow int) string { return rounded(o.Flows[flow].FailureGaps[i]) }
		t.Add(fmt.Sprintf("%4.1f s: relay %d fails", at.Seconds(), s.Outages[i].Node),
			pause(without, stream), pause(with, stream), pause(without, download), pause(with, download))
	}
	t = append(t, nil, []string{"The two meshes choose their own relays, and one that is not in use costs no pause."})
	t = append(t, nil, []string{"", "ALONE", "WITH ULFRA"})
	compare := func(name string, of func(lab.Outcome) string) { t.Add(name, of(without), of(with)) }
	compare("stream: packets lost", func(o lab.Outcome) string {
		return fmt.Sprintf("%d of %d", o.Flows[stream].Sent-o.Flows[stream].Delivered, o.Flows[stream].Sent)
	})
	compare("stream: within 150 ms", func(o lab.Outcome) string {
		return fmt.Sprintf("%.1f%%", o.Flows[stream].Share(o.Flows[stream].Within(150*time.Millisecond)))
	})
	compare("download: arrived by the end", func(o lab.Outcome) string {
		score := o.Flows[download]
		return strings.TrimSpace(fmt.Sprintf("%.1f%% %s", score.Share(score.Delivered), fateOf(score)))
	})
	compare("download: longest pause", func(o lab.Outcome) string { return rounded(o.Flows[download].LongestGap) })
	return t
}
