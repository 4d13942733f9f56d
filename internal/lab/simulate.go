package lab

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/sim"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

func simulate(ctx context.Context, t Trial) (Outcome, error) {
	scheme, err := schemeOf(t.Scene.Routing, t.Flags)
	if err != nil {
		return Outcome{}, fmt.Errorf("tier sim takes ulfrad's --lfn, --salvage, --max-age, --multipath, --feedback, --hello-interval, --routing external and --bridge: %w", err)
	}
	r, err := sim.Run(ctx, t.Scene, scheme)
	return Outcome{Result: testbed.Result{
		Score: r.Score, Flows: r.Flows, Verdicts: r.Verdicts, Failures: len(t.Scene.FailureTimes()),
		FalseAlarms: r.FalseAlarms, RouteErrors: r.RouteErrors, Reactions: r.Reactions,
		Misdelivered: r.Misdelivered, Untranslated: r.Untranslated,
		RoutingFrames: r.Frames[medium.Routing], HookFrames: r.Frames[medium.Hook],
	}}, err
}

// slowRouting is how long the daemon that sim has for routing external takes to find that a link has changed.
const slowRouting = 5 * time.Second

// schemeOf reads the flags of ulfrad that mean something without a kernel.
func schemeOf(routing scene.Routing, args []string) (sim.Scheme, error) {
	c, flags := config.Default(), flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	for _, s := range config.Settings {
		if slices.Contains([]string{"lfn", "salvage", "multipath", "feedback", "hello-interval", "routing", "bridge", "max-age"}, s.Name) {
			flags.Func(s.Name, "", func(value string) error { return s.Set(&c, []string{value}) })
		}
	}
	if routing != scene.AODV {
		c.Routing, c.Bypass = config.External, config.BypassOn
	}
	err := flags.Parse(args)
	scheme := sim.Scheme{
		LFN: c.LFN, Feedback: c.Feedback, Hello: c.HelloInterval, Salvage: c.Salvage, Multipath: c.MultipathMode(),
		Segments: c.Multipath == multipath.Balance, Bypass: c.Bypass == config.BypassOn, MaxAge: c.MaxAge,
	}
	if c.Routing == config.External {
		scheme.Daemon = cmp.Or(sim.Daemons[routing], sim.Daemon{Notices: slowRouting, Rejoins: slowRouting})
	}
	c.Interfaces = []string{testbed.Interface}
	switch {
	case err != nil:
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case c.Upstream || c.Multipath == multipath.Redundant:
		err = errors.New("it has no kernel to number and copy packets; use --tier air")
	case c.Routing != config.AODV && c.Routing != config.External:
		err = fmt.Errorf("it cannot run %s; use --tier air", c.Routing)
	default:
		err = c.Validate()
	}
	return scheme, err
}
