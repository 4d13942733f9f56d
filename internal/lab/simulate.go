package lab

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/config"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/sim"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/multipath"
)

func simulate(ctx context.Context, t Trial) (Outcome, error) {
	scheme, err := schemeOf(t.Flags)
	if err != nil {
		return Outcome{}, fmt.Errorf("tier sim takes ulfrad's --lfn, --salvage, --multipath, --feedback and --hello-interval: %w", err)
	}
	r, err := sim.Run(ctx, t.Scene, scheme)
	return Outcome{Result: testbed.Result{
		Score: r.Score, Verdicts: r.Verdicts, Failures: len(t.Scene.FailureTimes()), RouteErrors: r.RouteErrors,
		RoutingFrames: r.Frames[medium.Routing], HookFrames: r.Frames[medium.Hook],
	}}, err
}

// schemeOf reads the flags of ulfrad that mean something without a kernel.
func schemeOf(args []string) (sim.Scheme, error) {
	c, flags := config.Default(), flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	for _, s := range config.Settings {
		if slices.Contains([]string{"lfn", "salvage", "multipath", "feedback", "hello-interval"}, s.Name) {
			flags.Func(s.Name, "", func(value string) error { return s.Set(&c, []string{value}) })
		}
	}
	err := flags.Parse(args)
	scheme := sim.Scheme{LFN: c.LFN, Salvage: c.Salvage, Multipath: c.Multipath, Segments: c.Multipath == multipath.Balance}
	switch {
	case err != nil:
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case c.Upstream || c.Multipath == multipath.Redundant:
		err = errors.New("it has no kernel to number and copy packets; use --tier air")
	case c.Feedback == driverhooks.Hello:
		scheme.Hello = c.HelloInterval
	case c.Feedback == driverhooks.Auto:
		scheme.Method = driverhooks.Audited
	case c.Feedback == driverhooks.Probe:
		scheme.Method = driverhooks.EchoedOnly
	case c.Feedback == driverhooks.NL80211:
		scheme.Counters = true
	}
	return scheme, err
}
