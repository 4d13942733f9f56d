package daemon

import (
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/daemon/logging"
	"github.com/ulfra/ulfra/internal/linux"
)

// This file is the command line of ulfrad.

// Main runs the program.
func Main() {
	app := &cli.App{
		Name: "ulfrad", Usage: "link-failure service for wireless meshes", UsageText: "ulfrad --interface NAME... [options]",
		Description: "ulfrad learns from the radio that a frame went unacknowledged, holds the packets behind it, and tells the routing protocol if the link has failed. " +
			"It stays in the foreground. Each option is also a key of the config file, which SIGHUP reads again. The manual is in /usr/share/doc/ulfra.",
		HideHelpCommand: true, Action: serve,
	}
	defaults := config.Default()
	for _, s := range config.Settings {
		switch s.Kind {
		case config.List:
			app.Flags = append(app.Flags, &cli.StringSliceFlag{Name: s.Name, Usage: s.Usage})
		case config.Keyed:
			app.Flags = append(app.Flags, &cli.StringSliceFlag{Name: s.Name, Usage: s.Usage, DefaultText: s.Get(&defaults)[0]})
		case config.Switch:
			app.Flags = append(app.Flags, &cli.BoolFlag{Name: s.Name, Usage: s.Usage, DisableDefaultText: true})
		case config.Text:
			app.Flags = append(app.Flags, &cli.StringFlag{Name: s.Name, Usage: s.Usage, DefaultText: s.Get(&defaults)[0]})
		}
	}
	app.Flags = append(app.Flags,
		&cli.StringFlag{Name: "config", Usage: "read settings from the TOML `FILE`; flags override it"},
		&cli.BoolFlag{Name: "check", Usage: "print the settings in effect and exit, touching nothing", DisableDefaultText: true},
		&cli.BoolFlag{Name: linux.SweepFlag, Hidden: true})
	command.Serve(app, repeatInterfaceFlag(os.Args))
}

// repeatInterfaceFlag lets "--interface w0 w1" name two interfaces.
func repeatInterfaceFlag(args []string) (out []string) {
	const flag = "--interface"
	for _, arg := range args {
		if len(out) > 2 && out[len(out)-2] == flag && !strings.HasPrefix(arg, "-") {
			out = append(out, flag)
		}
		out = append(out, arg)
	}
	return out
}

func readSettings(c *cli.Context) (config.Config, error) {
	settings := config.Default()
	if c.IsSet("config") {
		if err := settings.Load(c.String("config")); err != nil {
			return settings, err
		}
	}
	for _, s := range config.Settings {
		if !c.IsSet(s.Name) {
			continue
		}
		values := []string{c.String(s.Name)}
		switch s.Kind {
		case config.List:
			values = c.StringSlice(s.Name)
		case config.Keyed:
			values = lastForAll(c.StringSlice(s.Name))
		case config.Switch:
			values[0] = strconv.FormatBool(c.Bool(s.Name))
		case config.Text:
		}
		if err := s.Set(&settings, values); err != nil {
			return settings, fmt.Errorf("--%s: %w", s.Name, err)
		}
	}
	return settings, settings.Validate()
}

// lastForAll lets a flag that is repeated override itself, as those with one value do.
func lastForAll(values []string) (kept []string) {
	for i, value := range values {
		if config.HasKey(value) || !slices.ContainsFunc(values[i+1:], func(later string) bool { return !config.HasKey(later) }) {
			kept = append(kept, value)
		}
	}
	return kept
}

func serve(c *cli.Context) error {
	if err := command.NoArguments(c); err != nil {
		return err
	}
	if c.Bool(linux.SweepFlag) {
		return linux.SweepAfterCrash()
	}
	settings, err := readSettings(c)
	if err != nil {
		return command.UsageError{Err: err}
	}
	if c.Bool("check") {
		// A config may be checked before its radio is up, or on another machine.
		if mesh, err := Survey(settings); err != nil {
			fmt.Fprintf(os.Stderr, "ulfrad: the settings are valid, but could not serve here now: %s\n", command.OneLine(err.Error()))
		} else {
			settings.Prefixes = mesh.Prefixes
		}
		if lfn, _ := settings.StartingLFN(); lfn != settings.LFN {
			fmt.Fprintf(os.Stderr, "ulfrad: the saved lfn of %v stands over this one; ulfractl reset lfn forgets it\n", lfn)
		}
		_, err := fmt.Print(settings.TOML())
		return err
	}

	// Two loops do the work. More processors and a lazier collector would only cost memory.
	runtime.GOMAXPROCS(min(2, runtime.GOMAXPROCS(0)))
	debug.SetGCPercent(33)
	_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) // huge pages would round the heap up by megabytes
	// A closed log pipe must not kill the daemon before it has put things back.
	signal.Ignore(syscall.SIGPIPE)
	hangups, level := make(chan os.Signal, 1), &slog.LevelVar{}
	signal.Notify(hangups, syscall.SIGHUP)
	log, finish := logging.New(os.Stderr, level)
	defer finish()
	return Run(c.Context, Options{
		Config: settings, Reread: func() (config.Config, error) { return readSettings(c) }, Hangups: hangups, Log: log, Level: level,
	})
}
