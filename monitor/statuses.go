package monitor

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/veto"
)

// mt76 calls a frame acknowledged if its status has not come in 250 ms, though it was then most likely lost. No status says
// which poll it is for. So while a poll of about that age has had none, an acknowledgement is taken for that one's, and proves nothing.

// awaitedPolls has when those polls were sent that have had no status, oldest first. The places that are free come last.
type awaitedPolls [16]time.Time

func (a *awaitedPolls) count(now time.Time) int {
	kept := slices.DeleteFunc(a[:], func(sent time.Time) bool { return now.Sub(sent) > doubtedUntil })
	return len(kept)
}

func (a *awaitedPolls) add(now time.Time) { a[min(a.count(now), len(a)-1)] = now }

// take takes a status, and reports whether it is an acknowledgement that proves nothing.
func (a *awaitedPolls) take(now time.Time, acked bool) (doubted bool) {
	count := a.count(now)
	if count == 0 {
		return false
	}
	doubted = acked && now.Sub(a[0]) >= doubtedFrom
	at := count - 1 // to err on the side of doubt
	if doubted {
		at = 0
	}
	_ = slices.Delete(a[:], at, at+1)
	return doubted
}

// doubtsStatus takes a status, and reports whether it is to be ignored.
// The old poll's status may simply have been lost, and each later acknowledgement would then be taken for that of the poll before.
// So a link that is up gets another poll at once, and an acknowledgement that is beyond doubt settles all its polls.
func (l *link) doubtsStatus(now time.Time, acked bool) bool {
	e := &l.echo
	doubted := e.awaited.take(now, acked)
	if doubted {
		e.doubtedAck = now
	}
	switch {
	case l.State != veto.Up || !acked:
	case doubted:
		e.poll = now
	default:
		e.awaited = awaitedPolls{}
	}
	return doubted
}

// needsSecondAck is for a link in trouble whose polls go without status.
// The acknowledgement may be such a false one, for an ordinary frame. So it has a poll sent at once.
func (l *link) needsSecondAck(now time.Time) bool {
	e := &l.echo
	lacksStatus := now.Sub(e.doubtedAck) < doubtedUntil || (e.awaited.count(now) > 0 && now.Sub(e.awaited[0]) >= probeTimeout)
	if l.State == veto.Up || !lacksStatus || now.Sub(e.firstAck) < probeTimeout {
		return false
	}
	e.firstAck, l.nextProbe = now, now
	return true
}
