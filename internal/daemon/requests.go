package daemon

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/history"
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
	switch {
	case request.Command == control.GetHistory:
		reply.History = s.book().Records
	case request.Command == control.Tune:
		_, links := s.book().Sums(time.Now())
		reply.Tuning = history.Tune(links, *control.DescribeLFN(s.lfn))
	case s.current != nil:
		reply = s.current.answerForBoth(request)
	default:
		reply = s.answerIdle(request)
	}
	switch {
	case reply.Stats != nil:
		reply.Stats.Add(s.past)
		reply.Stats.Total = s.total(reply.Stats)
	case reply.Status != nil:
		s.addStatus(reply.Status)
	case reply.Links != nil:
		s.addAccounts(&reply)
	}
	if d := s.current; d != nil && !request.Nameless {
		if d.hasCompanion() {
			d = d.other
		}
		d.names.nameReply(&reply)
	}
	return reply
}

func (s *service) addStatus(status *control.Status) {
	status.PID, status.Version, status.Uptime = os.Getpid(), command.Version(), control.InMilliseconds(time.Since(s.started))
	status.Goroutines, status.Memory = runtime.NumGoroutine(), residentMemory()
	status.ReloadError, status.Trouble = s.reloadError, s.trouble
	if s.plan.unrouted != nil {
		status.Trouble = s.plan.unrouted.Error()
	}
	settings := s.plan.settings()
	status.Routing = string(settings.Routing)
	for i, iface := range status.Interfaces {
		status.Interfaces[i].Routing = string(cmp.Or(settings.InterfaceRouting[iface.Name], settings.Routing))
	}
	for _, a := range s.plan.absent {
		settings.Interfaces = append(slices.Clip(settings.Interfaces), a.name)
		status.Interfaces = append(status.Interfaces, control.Interface{Name: a.name, Absent: true, Feedback: "none", Reason: a.why.Error()})
	}
	status.Settings = settings.TOML()
	status.Protection, _ = status.Judge()
	if stats := s.ask(control.Request{Command: control.GetStats}).Stats; stats != nil {
		status.Total, status.Today = stats.Total, s.account.today(stats.Total)
	}
}

func (s *service) answerIdle(request control.Request) control.Reply {
	switch request.Command {
	case control.GetStatus:
		return control.Reply{Status: &control.Status{
			LFN: *control.DescribeLFN(s.lfn), Observing: s.Config.Observe, Multipath: string(s.Config.MultipathMode()),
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
	default:
		return control.Reply{Error: "ulfrad has no interface to serve yet; see its status"}
	}
}
