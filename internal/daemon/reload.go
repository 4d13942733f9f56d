package daemon

import (
	"context"
	"errors"
	"log/slog"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/daemon/metrics"
	"github.com/ulfra/ulfra/internal/linux/keyfile"
)

// reload reads the settings again. If they cannot be read, or do not work, the old ones stay in force.
func (s *service) reload(ctx context.Context) error {
	err := s.tryReload(ctx)
	s.reloadError = ""
	if err != nil {
		s.reloadError = err.Error()
		s.Log.Error("cannot reload; the old settings stay in force", "error", err)
	}
	return err
}

func (s *service) tryReload(ctx context.Context) error {
	c, err := s.Reread()
	if err != nil {
		return err
	}
	if c.Socket != s.Config.Socket || c.Group != s.Config.Group {
		return errors.New("a new socket or group takes a restart")
	}
	p, err := makePlan(c, s.memory.clone())
	if err == nil && (!c.Wait || s.current != nil) {
		err = p.whyIdle()
	}
	if err == nil && c.KeyFile != "" {
		_, err = keyfile.Load(c.KeyFile)
	}
	if err != nil {
		return err
	}
	if s.current == nil || !p.sameAs(s.plan) {
		if err := s.restart(ctx, p); err != nil {
			s.follow(ctx)
			return err
		}
	}
	old := s.Config
	s.Config = c
	s.applyLive(ctx, old)
	s.follow(ctx)
	s.Log.Info("settings reloaded")
	return nil
}

// applyLive puts in force the settings that need no fresh start.
func (s *service) applyLive(ctx context.Context, old config.Config) {
	s.Level.Set(slog.LevelInfo)
	if s.Config.Verbose {
		s.Level.Set(slog.LevelDebug)
	}
	lfn, err := s.Config.StartingLFN()
	if err != nil {
		s.Log.Warn("going on with the lfn of the settings", "error", err)
	}
	s.useLFN(lfn)
	if s.Config.Metrics != old.Metrics {
		s.closeMetrics()
		s.openMetrics(ctx)
	}
}

// openMetrics only warns. Any user may have taken the port, and must not be able to keep the daemon out.
func (s *service) openMetrics(ctx context.Context) {
	if !s.Config.Metrics.IsValid() {
		return
	}
	var err error
	s.metrics, err = metrics.Listen(s.Config.Metrics, func() (page []byte) {
		s.do(ctx, func() {
			ask := func(c control.Command) control.Reply { return s.ask(control.Request{Command: c}) }
			if status, stats := ask(control.GetStatus).Status, ask(control.GetStats).Stats; status != nil && stats != nil {
				links := ask(control.GetLinks)
				page = append(metrics.Text(status, links.Links, stats), metrics.Links(links.Links, links.PastLinks)...)
			}
			if page != nil {
				page = append(page, metrics.Originators(ask(control.GetPaths).Paths)...)
			}
		})
		return page
	})
	if err != nil {
		s.Log.Warn("cannot serve metrics; a reload will try again", "error", err)
	}
}

func (s *service) closeMetrics() {
	if s.metrics != nil {
		s.metrics.Close()
	}
	s.metrics = nil
}
