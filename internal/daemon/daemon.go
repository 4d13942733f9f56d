package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/plugin"
)

// daemon runs one node on one set of interfaces and settings.
type daemon struct {
	plan
	*inbox
	log     *slog.Logger
	control *ctlsock.Server
	history *history.History
	names   batHosts

	bus     *plugin.Server
	host    *linux.Host
	routing routing
	pairing

	questions   chan func()
	ready       chan struct{} // closed when the first packet would be served
	start, stop func()
	alive       context.Context // ends with the daemon, and has its error as the cause

	// The loop owns the rest.
	node     *node.Node
	executor node.Executor
	final    control.Stats // once it has ended
}

func startDaemon(s *service, p plan) *daemon {
	d := newDaemon(s, p, s.history)
	if p.companion != nil {
		d.pair(newDaemon(s, *p.companion, s.companionHistory))
	}
	go d.start()
	return d
}

func newDaemon(s *service, p plan, h *history.History) *daemon {
	p.config.LFN = s.lfn
	stopping, stop := context.WithCancel(context.Background())
	alive, end := context.WithCancelCause(context.Background())
	d := &daemon{
		plan: p, inbox: newInbox(), log: s.Log, control: s.control, history: h,
		questions: make(chan func()), ready: make(chan struct{}), stop: stop, alive: alive,
	}
	if p.config.Routing == config.Batman {
		d.names.Path = batHostsFile
	}
	d.start = func() { end(d.run(stopping)) }
	return d
}

// run serves until the context ends. Whatever it returns, it has undone its changes.
func (d *daemon) run(ctx context.Context) (err error) {
	undo := func(step func() error) {
		d.stopTaking() // a reader that waits on it would hold up the closing of its socket
		err = errors.Join(err, step())
	}
	c := d.config
	if !d.isCompanion {
		if d.bus, err = plugin.Listen(plugin.ServerConfig{Group: c.Group.ID, HasGroup: c.Group.Name != ""}); err != nil {
			return err
		}
		defer undo(d.bus.Close)
	}
	d.host, err = linux.Open(linux.Config{
		Wanted: d.profile(), NeedsFilter: d.whyItNeedsAFilter(), Feedback: c.FeedbackOf, MonitorInterfaces: c.MonitorInterfaces,
		KeyFile: c.KeyFile, MTU: d.mesh.MTU, RedundantClasses: c.RedundantClasses,
		BatmanDevice: d.mesh.BatmanDevice, Introduce: d.introduce, Post: d.post, Log: d.log, IsSecond: d.isCompanion,
	})
	defer undo(d.host.Close)
	if err != nil {
		return err
	}
	if info, err := os.Stat(c.KeyFile); err == nil && info.Mode()&0o004 != 0 {
		d.log.Warn("every user can read the keys; chmod 600 them", "file", c.KeyFile)
	}
	if d.routing, err = d.openRouting(); err != nil {
		return err
	}
	defer undo(d.routing.Close)
	// The sysctls come last, when nothing else can be refused.
	if c.Routing == config.AODV {
		err = d.host.EnableRelaying(d.mesh.LANs)
	} else if d.host.Profile().HoldWithdrawn {
		err = d.host.QuickenARP()
	}
	if p := d.host.Profile(); err == nil && p.Filters && p.Salvage {
		err = d.host.TolerateGaps()
	}
	if err != nil {
		return err
	}
	defer undo(d.stopCompanion)
	if err := d.startCompanion(); err != nil {
		return err
	}
	d.node = node.New(time.Now(), d.host.Profile(), d.history)
	d.executor = node.Executor{Host: wholeHost{d.host, d}}
	return d.serve(ctx)
}

func (d *daemon) serveBus(ctx context.Context) error {
	if d.isCompanion {
		return nil
	}
	return d.bus.Serve(ctx, func(from plugin.Sender, o plugin.Order) { d.post(node.Order{From: from, Order: o}) })
}

// serve runs the goroutines that read sockets, around the loop.
func (d *daemon) serve(ctx context.Context) error {
	alarm, err := wire.NewAlarm()
	if err != nil {
		return err
	}
	defer alarm.Close()
	// The loop stops first, so that held packets leave while their routes stand.
	readers, stopReaders := context.WithCancel(context.WithoutCancel(ctx))
	defer stopReaders()
	tasks, running := errgroup.WithContext(readers)
	tasks.Go(func() error { return d.host.Run(running) })
	tasks.Go(func() error { return d.routing.Run(running) })
	tasks.Go(func() error { return d.serveBus(running) })
	tasks.Go(func() error { return d.awaitCompanion(running) })
	tasks.Go(func() error {
		d.watchUplink(running)
		return nil
	})
	looping, stopLoop := context.WithCancel(ctx)
	defer stopLoop()
	defer context.AfterFunc(running, stopLoop)()
	d.loop(alarm, looping.Done())
	d.stopTaking()
	last := control.Reply{Stats: d.stats()}
	_ = d.routing.Describe(running, &last) // one that has failed takes its counts with it
	d.final = *last.Stats
	stopReaders()
	return tasks.Wait()
}
