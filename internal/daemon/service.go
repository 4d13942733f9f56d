// Package daemon is ulfrad. The service lasts as long as the process: it follows the
// interfaces and the settings, and answers questions. For each set of those it
// runs one daemon, which joins a node to its Linux host, the bus and the routing protocol, and runs its loop.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/sdnotify"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/daemon/metrics"
	"github.com/ulfra/ulfra/internal/daemon/survey"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/stacked"
	"github.com/ulfra/ulfra/veto"
)

const (
	// settle lets a burst of changes to the interfaces end.
	settle = 200 * time.Millisecond
	// tunnelInterval is the pause between two looks at where a tunnel runs, which changes with the routes.
	tunnelInterval = 10 * time.Second
	// These are the pauses between two looks for a routing daemon, before one has been found and after.
	seekInterval, foundInterval = 3 * time.Second, 30 * time.Second
	// The pause before a daemon that has failed is tried again doubles between these.
	leastRetry, mostRetry = time.Second, time.Minute
)

// Options are what a process gives its service.
type Options struct {
	Config  config.Config
	Reread  func() (config.Config, error)
	Hangups <-chan os.Signal
	Log     *slog.Logger
	Level   *slog.LevelVar
}

// service is owned by the goroutine of Run, but for what a running daemon's loop borrows: the history and the lfn.
type service struct {
	Options
	started  time.Time
	control  *ctlsock.Server
	metrics  *metrics.Server // nil if it is off, or its port is taken
	notifier *sdnotify.Notifier
	calls    chan func()
	check    *time.Timer

	current     *daemon // nil while no interface can be used
	plan        plan
	memory      memory
	retry       time.Duration
	trouble     string // why there is no daemon, though there are interfaces
	reloadError string

	lfn                       veto.Timeout
	history, companionHistory *history.History
	past                      control.Stats // of the daemons that have ended
	account                   account
}

// Run serves until the context ends. Whatever it returns, it has undone its changes.
func Run(ctx context.Context, o Options) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &service{
		Options: o, started: time.Now(), calls: make(chan func()), check: time.NewTimer(settle),
		memory: newMemory(), companionHistory: history.New(),
	}
	first, err := makePlan(s.Config, s.memory)
	if err != nil {
		return err
	}
	if err := first.whyIdle(); err != nil && !s.Config.Wait {
		if errors.Is(err, survey.ErrNoInterface) {
			err = fmt.Errorf("%w; with --wait, ulfrad waits for it", err)
		}
		return err
	}
	if !kernel.HasCapabilities(unix.CAP_NET_ADMIN, unix.CAP_NET_RAW) {
		return errors.New("no privilege: run as root, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_NET_BIND_SERVICE")
	}
	unlock, err := kernel.Lock()
	if err != nil {
		return err
	}
	defer unlock()
	s.loadAccount()
	if s.control, err = ctlsock.Listen(s.Config.Socket, s.Config.Group); err != nil {
		return err
	}
	defer s.control.Close()
	changes := make(chan struct{}, 1)
	if err := kernel.FollowInterfaces(ctx, func() {
		select {
		case changes <- struct{}{}:
		default:
		}
	}); err != nil {
		return err
	}
	s.applyLive(ctx, config.Config{})
	defer s.closeMetrics()
	if err := s.start(ctx, first); err != nil {
		return err
	}
	var answering sync.WaitGroup
	defer answering.Wait()
	answering.Go(func() { s.control.Serve(ctx, s.answer) })
	s.supervise(ctx, changes)
	defer s.saveAccount()
	return s.stop()
}

func (s *service) supervise(ctx context.Context, changes <-chan struct{}) {
	s.notifier, _ = sdnotify.New() // nil, and harmless, under any other init
	defer func() { _, _ = s.notifier.Notify(sdnotify.Stopping), s.notifier.Close() }()
	_ = s.notifier.Notify(sdnotify.Ready)
	watchdog, due := time.NewTimer(0), true
	defer watchdog.Stop()
	hours := time.Tick(time.Hour)
	for {
		var failed <-chan struct{}
		if s.current != nil {
			failed = s.current.alive.Done()
		}
		select {
		case <-ctx.Done():
			return
		case call := <-s.calls:
			call()
		case <-s.Hangups:
			_ = s.reload(ctx) // it has been logged
		case <-failed:
			s.fail(s.stop())
		case <-changes:
			if !due {
				due = true
				s.check.Reset(max(settle, s.retry/8)) // a start that fails may itself be the change
			}
		case <-s.check.C:
			due = false
			s.follow(ctx)
		case <-hours:
			s.keepAccount()
		case <-watchdog.C:
			s.feed(watchdog)
		}
	}
}

// start returns once a packet would find its route, so that a script may wait on `ulfractl status`, or when the context ends.
func (s *service) start(ctx context.Context, p plan) error {
	if len(p.config.Interfaces) > 0 {
		s.current = startDaemon(s, p)
		select {
		case <-s.current.ready:
		case <-s.current.alive.Done():
			return s.stop()
		case <-ctx.Done():
			return s.stop()
		}
	}
	for _, a := range p.absent {
		if !slices.ContainsFunc(s.plan.absent, func(old absence) bool { return old.why.Error() == a.why.Error() }) {
			s.Log.Warn("waiting for an interface", "cause", a.why)
		}
	}
	if p.unrouted != nil && fmt.Sprint(p.unrouted) != fmt.Sprint(s.plan.unrouted) {
		s.Log.Info("waiting", "cause", p.unrouted)
	}
	s.plan, s.trouble = p, ""
	return nil
}

func (s *service) stop() error {
	r := s.current
	s.current = nil
	if r == nil {
		return nil
	}
	r.stop()
	<-r.alive.Done()
	s.past.Add(r.final)
	s.history.Interrupt()
	s.companionHistory.Interrupt()
	if err := context.Cause(r.alive); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

func (s *service) restart(ctx context.Context, p plan) error {
	if s.current != nil {
		s.past.Restarts++
	}
	if err := s.stop(); err != nil {
		s.Log.Warn("not all was put back", "error", err)
	}
	return s.start(ctx, p)
}

func (s *service) fail(err error) {
	s.retry, s.trouble = min(max(2*s.retry, leastRetry), mostRetry), fmt.Sprint(err)
	s.Log.Error("cannot serve; trying again", "error", err, "in", s.retry)
	s.check.Reset(s.retry)
}

// follow starts afresh if the interfaces are no longer those of the running daemon.
func (s *service) follow(ctx context.Context) {
	if s.metrics == nil {
		s.openMetrics(ctx) // its address may have just appeared
	}
	p, err := makePlan(s.Config, s.memory)
	switch {
	case err == nil && s.current != nil && p.sameAs(s.plan):
		s.plan, s.retry = p, 0
	case err == nil:
		err = s.restart(ctx, p)
	}
	if err != nil {
		s.fail(err)
		return
	}
	if s.current != nil {
		s.current.post(node.OtherWays(stacked.HasOtherTunnel(p.mesh.Interfaces)))
	}
	switch {
	case p.unrouted != nil:
		s.check.Reset(seekInterval)
	case p.hasTunnels:
		s.check.Reset(tunnelInterval)
	case s.Config.Routing == config.Auto:
		s.check.Reset(foundInterval)
	}
}
