package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/timing"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// A packet is saved if it would have been lost without ulfra. Only the first few are held: the rest take the way round in the kernel.
// Those are saved too, until the link is back or routing would have left it by itself, and an observer counts the same packets.
// Nothing reads them, so they are known by the link's former rate, as far as the other links now carry that much more.

// pace measures a link's packets a second, over the last second or two in which it was sent any.
type pace struct{ older, newer tally.Counts }

func (p *pace) note(before, now tally.Counts) {
	switch {
	case now.Sent.Sub(before.Sent) > idleAfter:
		p.older, p.newer = now, now
	case now.Sent.Sub(p.newer.Sent) >= time.Second:
		p.older, p.newer = p.newer, now
	}
}

func (u *use) rate(now time.Time) float64 {
	span := u.Sent.Sub(u.pace.older.Sent)
	if span <= 0 || now.Sub(u.Sent) > idleAfter {
		return 0
	}
	return float64(u.Packets-u.pace.older.Packets) / span.Seconds()
}

// saving follows one silence.
type saving struct {
	link             mesh.Link
	record           *control.Failure
	began, until     time.Time
	rate, othersRate float64 // until it began
	elsewhere        int     // the packets that the other links have been sent since
}

// followSilence takes a link's event, with the history's record of its silence.
func (w *watch) followSilence(now time.Time, e monitor.Event, record *control.Failure) {
	if e.State == veto.Up || e.Forgotten {
		w.savings = slices.DeleteFunc(w.savings, func(s *saving) bool { return s.link == e.Link })
		return
	}
	own := w.useOf(e.Link)
	if e.Was != veto.Up || record == nil || own == nil || w.profile.Observes {
		return
	}
	s := &saving{link: e.Link, record: record, began: now.Add(-timing.FrameFails), rate: own.rate(now)}
	s.until = now.Add(w.history.RoutingTook(w.profile.RoutingTakes))
	for _, u := range w.uses {
		// A link that has missed three of its usual packets has lost its flow, perhaps to the one that is now silent.
		if rate := u.rate(now); u != own && rate*(now.Sub(u.Sent)-w.sensing.Log.Pause).Seconds() < 3 {
			s.othersRate += rate
		}
	}
	w.savings = append(w.savings, s)
}

// countSaved takes the packets that a link has lately been sent.
func (w *watch) countSaved(now time.Time, link mesh.Link, packets int) {
	w.savings = slices.DeleteFunc(w.savings, func(s *saving) bool { return now.After(s.until) })
	for _, s := range slices.Backward(w.savings) {
		if s.link == link {
			continue
		}
		s.elsewhere += packets
		if lasted := now.Sub(s.began).Seconds(); len(s.record.Routes) > 0 {
			carried := min(s.rate*lasted-float64(s.record.Lost), float64(s.elsewhere)-s.othersRate*lasted)
			s.record.Saved = max(s.record.Saved, int(carried))
			return // a flow whose way round has failed too is saved once
		}
	}
}
