// Command ulfralab shows ulfra at work, and measures it, with no radios.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

func main() {
	guest.Init()
	app := &cli.App{
		DisableSliceFlagSeparator: true, // a contender's name may have a comma
		Name:                      "ulfralab", Usage: "run ulfra on emulated radios",
		Commands: []*cli.Command{
			demoCommand(), runCommand(), benchCommand(), paperCommand(), compareCommand(),
			harmCommand(), loopsCommand(), replayCommand(), mapCommand(),
			{Name: lab.GuestCommand, Hidden: true, Action: func(c *cli.Context) error { return lab.RunJob(c.Context) }},
		},
	}
	command.Main(app, command.WordsLast(app, os.Args))
}

func tierFlags(more ...cli.Flag) []cli.Flag {
	return append([]cli.Flag{
		&cli.StringFlag{
			Name: "tier", Value: string(lab.Air),
			Usage: "`TIER`: sim (virtual time), air (network namespaces), ns3 (those, on ns-3's Wi-Fi), or hwsim (Linux's 802.11 stack, in a guest)",
		},
		&cli.StringFlag{Name: "mode", Value: string(hwsim.IBSS), Usage: "the radios' `MODE`: ibss, mesh (802.11s), or sae (802.11s, encrypted)"},
		&cli.StringFlag{
			Name: "kernel", Value: guest.DefaultKernel,
			Usage: "on hwsim, Debian's kernel of `SERIES`, such as 6.12, or mips for its 32-bit MIPS kernel",
		},
		&cli.StringFlag{Name: "driver", Usage: "have the radios behave as `DRIVER` does: ath9k, mt7915, ath10k, fullmac or hwsim"},
		&cli.BoolFlag{Name: "collisions", Usage: "let frames collide, and nodes be hidden from each other", DisableDefaultText: true},
		&cli.BoolFlag{Name: "no-ebpf", Usage: "on hwsim, take eBPF's hooks away, as on OpenWrt", DisableDefaultText: true},
	}, more...)
}

func choice[T ~string](c *cli.Context, flag string, choices ...T) (T, error) {
	if value := T(c.String(flag)); slices.Contains(choices, value) {
		return value, nil
	}
	return "", command.UsageError{Err: fmt.Errorf("--%s: %q is not one of %v", flag, c.String(flag), choices)}
}

func within[T int | float64 | time.Duration](flag string, value, least, most T) error {
	if value >= least && value <= most {
		return nil
	}
	return command.UsageError{Err: fmt.Errorf("--%s: %v is not between %v and %v", flag, value, least, most)}
}

// openBench reads the tier's flags, and gets the rights that the tier needs.
func openBench(c *cli.Context) (b lab.Bench, err error) {
	b = lab.Bench{Kernel: c.String("kernel"), Note: func(text string) { fmt.Fprintln(os.Stderr, text) }}
	b.Collisions, b.WithoutEBPF = c.Bool("collisions"), c.Bool("no-ebpf")
	if c.IsSet("driver") {
		b.Driver = new(scene.Driver)
		if *b.Driver, err = scene.ParseDriver(c.String("driver")); err != nil {
			return b, command.UsageError{Err: fmt.Errorf("--driver: %w", err)}
		}
	}
	if b.Tier, err = choice(c, "tier", lab.Sim, lab.Air, lab.NS3, lab.Hwsim); err != nil {
		return b, err
	}
	if b.Mode, err = choice(c, "mode", hwsim.IBSS, hwsim.Mesh, hwsim.SAE); err != nil || b.Tier == lab.Sim {
		return b, err
	}
	if b.Ulfrad, err = testbed.FindUlfrad(); err != nil || b.Tier == lab.Hwsim {
		return b, err
	}
	return b, getRights(c.Context)
}

// getRights returns nil if this process can run the air tier. Otherwise it runs
// the whole command in a user namespace, and returns how that ended.
func getRights(ctx context.Context) error {
	lacking := func(cause string) error {
		if os.Geteuid() == 0 && netns.Outermost() {
			return fmt.Errorf("%s; in a container, give it --privileged", cause)
		}
		return fmt.Errorf("%s; run: sudo %s", cause, strings.Join(os.Args, " "))
	}
	tun, err := os.OpenFile(air.Tun, os.O_RDWR, 0)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("there is no %s; run: sudo modprobe tun", air.Tun)
	} else if err != nil {
		return lacking("no right to open " + air.Tun)
	}
	_ = tun.Close()
	if netns.Possible() {
		return nil
	}
	cmd, err := netns.AsRoot()
	if err != nil || cmd.Start() != nil {
		return lacking("no right to make network namespaces")
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(syscall.SIGTERM) })()
	if err := cmd.Wait(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		return err
	}
	return command.ExitStatus(cmd.ProcessState.ExitCode())
}

// logOf returns what prints each thing that happens in a scene.
func logOf(s scene.Scene) func(testbed.Line) {
	return func(l testbed.Line) { fmt.Printf("%7.3fs  %s  %s\n", l.At.Seconds(), s.NameOf(l.Node), l.Text) }
}
