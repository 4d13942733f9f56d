package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/veto"
)

// do has the service's goroutine make a call, unless it is stopping.
func (s *service) do(ctx context.Context, call func()) {
	done := make(chan struct{})
	select {
	case s.calls <- func() { call(); close(done) }:
		<-done
	case <-ctx.Done():
	}
}

// answer serves a request of ulfractl, from a goroutine of the control socket.
func (s *service) answer(ctx context.Context, request control.Request) control.Reply {
	reply := control.Reply{Error: "ulfrad is stopping"}
	s.do(ctx, func() {
		var err error
		switch request.Command {
		case control.Reload:
			reply = control.Reply{}
			if err = s.reload(ctx); err != nil {
				err = fmt.Errorf("%w; the old settings stay in force", err)
			}
		case control.SetLFN, control.ResetLFN:
			err = s.changeLFN(request)
			reply = control.Reply{LFN: control.DescribeLFN(s.lfn)}
		default:
			reply = s.ask(request)
		}
		if err != nil {
			reply = control.Reply{Error: err.Error()}
		}
	})
	return reply
}

func (s *service) changeLFN(request control.Request) (err error) {
	lfn := s.Config.LFN
	if request.Command == control.ResetLFN {
		err = s.Config.ForgetLFN()
	} else if lfn, err = config.ParseLFN(request.Value); err != nil {
		return fmt.Errorf("lfn: %w", err)
	} else if request.Save {
		err = s.Config.SaveLFN(lfn)
	}
	if err != nil {
		return fmt.Errorf("lfn stays at %v, since its file cannot be changed: %w", s.lfn, err)
	}
	s.useLFN(lfn)
	s.Log.Info("lfn changed", "lfn", lfn)
	return nil
}

func (s *service) useLFN(lfn veto.Timeout) {
	s.lfn = lfn
	if s.current != nil {
		s.current.post(node.SetLFN(lfn))
	}
	if s.current != nil && s.current.hasCompanion() {
		s.current.other.post(node.SetLFN(lfn))
	}
}

// ask adds what the service knows to the daemon's reply.
func (s *service) ask(request control.Request) (reply control.Reply) {
	if s.current != nil {
		reply = s.current.answerForBoth(request)
	} else {
		reply = s.answerIdle(request)
	}
	if reply.Stats != nil {
		reply.Stats.Add(s.past)
	}
	if status := reply.Status; status != nil {
		status.PID, status.Version, status.Uptime = os.Getpid(), command.Version(), control.InMilliseconds(time.Since(s.started))
		status.Goroutines = runtime.NumGoroutine()
		status.ReloadError = s.reloadError
		status.Trouble = s.trouble
		settings := s.plan.settings()
		for _, a := range s.plan.absent {
			settings.Interfaces = append(slices.Clip(settings.Interfaces), a.name)
			status.Interfaces = append(status.Interfaces, control.Interface{Name: a.name, Absent: true, Feedback: "none", Reason: a.why.Error()})
		}
		status.Settings = settings.TOML()
	}
	return reply
}

func (s *service) answerIdle(request control.Request) control.Reply {
	switch request.Command {
	case control.GetStatus:
		return control.Reply{Status: &control.Status{
			LFN: *control.DescribeLFN(s.lfn), Routing: string(s.Config.Routing), Multipath: string(s.Config.MultipathMode()),
			Prefixes: []netip.Prefix{}, Interfaces: []control.Interface{},
		}}
	case control.GetLinks:
		return control.Reply{Links: []control.Link{}}
	case control.GetRoutes:
		return control.Reply{Routes: []control.Route{}}
	case control.GetStats:
		return control.Reply{Stats: &control.Stats{}}
	case control.GetLFN:
		return control.Reply{LFN: control.DescribeLFN(s.lfn)}
	case control.GetHistory:
		reply := control.Reply{History: s.history.List()}
		reply.Join(control.Reply{History: s.companionHistory.List()})
		return reply
	default:
		return control.Reply{Error: "ulfrad has no interface to serve yet; see its status"}
	}
}
