// Package command is what the three programs share: how they start, how they fail, and how they print columns.
package command

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"unicode"

	"github.com/urfave/cli/v2"

	"github.com/ulfra/ulfra/internal/base/files"
)

// Exit statuses.
const (
	Failed      = 1
	Misused     = 2
	Interrupted = 130
)

// UsageError is a mistake in a flag, an argument or a file.
type UsageError struct{ Err error }

func (e UsageError) Error() string { return e.Err.Error() }

// ExitStatus ends the program with no message, where one has been given already.
type ExitStatus int

func (s ExitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// Main runs the program with a context that a signal ends. An error becomes one line.
func Main(app *cli.App, args []string) {
	run(app, args, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
}

// Serve is Main for a daemon, which has its own use for SIGHUP.
func Serve(app *cli.App, args []string) { run(app, args, syscall.SIGINT, syscall.SIGTERM) }

func run(app *cli.App, args []string, endings ...os.Signal) {
	app.Version = Version()
	cli.VersionFlag = &cli.BoolFlag{Name: "version", Usage: "print the version", DisableDefaultText: true}
	if text, asked, err := generate(app); asked {
		app.Action, args = func(*cli.Context) error { fmt.Print(text); return err }, args[:1]
	}
	misused := func(c *cli.Context, err error, _ bool) error {
		return UsageError{fmt.Errorf("%w%s; see %s --help", err, suggestFlag(c, err), c.Command.HelpName)}
	}
	var explainMisuse func([]*cli.Command)
	explainMisuse = func(commands []*cli.Command) {
		for _, c := range commands {
			c.OnUsageError = misused
			explainMisuse(c.Subcommands)
		}
	}
	explainMisuse(app.Commands)
	app.OnUsageError, app.ExitErrHandler, app.HelpName = misused, func(*cli.Context, error) {}, app.Name
	if app.Action == nil {
		app.Action = func(c *cli.Context) error {
			if c.NArg() == 0 {
				_ = cli.ShowAppHelp(c)
				return ExitStatus(Misused)
			}
			var names []string
			for _, known := range app.VisibleCommands() {
				names = append(names, known.Name)
			}
			return UsageError{files.Unknown("command", c.Args().First(), names)}
		}
	}

	ctx, stop := signal.NotifyContext(context.Background(), endings...)
	err := app.RunContext(ctx, args)
	interrupted := ctx.Err() != nil
	stop()
	if err == nil {
		return
	}
	if status, ok := errors.AsType[ExitStatus](err); ok {
		os.Exit(int(status))
	}
	if interrupted && errors.Is(err, context.Canceled) {
		os.Exit(Interrupted)
	}
	fmt.Fprintf(os.Stderr, "%s: %s\n", app.Name, OneLine(shorten(err.Error())))
	if _, ok := errors.AsType[UsageError](err); ok {
		os.Exit(Misused)
	}
	os.Exit(Failed)
}

// suggestFlag returns words to add to the parser's error, if that is for a slip of a flag's name.
func suggestFlag(c *cli.Context, err error) string {
	typed, isUnknown := strings.CutPrefix(err.Error(), "flag provided but not defined: -")
	var names []string
	for _, f := range slices.Concat(c.Command.VisibleFlags(), c.App.VisibleFlags()) {
		names = append(names, f.Names()[0])
	}
	if best := files.Nearest(typed, names); isUnknown && best != "" {
		return " (did you mean --" + best + "?)"
	}
	return ""
}

// shorten cuts the middle out of an error that quotes a long input.
func shorten(text string) string {
	const kept = 500
	if len(text) <= 2*kept {
		return text
	}
	return text[:kept] + " ... " + text[len(text)-kept:]
}

// WordsLast lets a command's own flags follow its words, which the parser takes only before them.
func WordsLast(app *cli.App, args []string) []string {
	at := slices.IndexFunc(args, func(arg string) bool { return app.Command(arg) != nil })
	if at < 1 {
		return args
	}
	front, words := slices.Clone(args[:at+1]), []string{}
	for i, flags := at+1, app.Command(args[at]).Flags; i < len(args); i++ {
		name, _, hasValue := strings.Cut(strings.TrimLeft(args[i], "-"), "=")
		known := slices.IndexFunc(flags, func(f cli.Flag) bool { return slices.Contains(f.Names(), name) })
		switch {
		case args[i] == "--":
			return slices.Concat(front, words, args[i:])
		case known < 0 || !strings.HasPrefix(args[i], "-"):
			words = append(words, args[i])
		case hasValue || !flags[known].(cli.DocGenerationFlag).TakesValue():
			front = append(front, args[i])
		case i+1 == len(args):
			return append(front, args[i]) // the parser will say what it lacks
		default:
			front, i = append(front, args[i], args[i+1]), i+1
		}
	}
	return append(front, words...)
}

// NoArguments refuses words that no flag takes.
func NoArguments(c *cli.Context) error {
	if c.NArg() > 0 {
		return UsageError{fmt.Errorf("unexpected argument %q; see %s --help", c.Args().First(), c.Command.HelpName)}
	}
	return nil
}

// OneLine keeps text from ending a line or steering a terminal.
func OneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, strings.ReplaceAll(text, "\n", "; "))
}
