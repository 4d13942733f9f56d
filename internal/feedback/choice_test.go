package feedback

import (
	"testing"
	"time"
)

// audit is a device that is sent an echo each second.
type audit struct {
	Chooser
	t   *testing.T
	now time.Time
}

type driver struct{ reports, reportsPolls, answers bool }

func (a *audit) run(seconds int, d driver, source Source, method Method) {
	a.t.Helper()
	for range seconds {
		a.now = a.now.Add(time.Second)
		if a.Echoing(a.now) || a.Choice().Method == Polled {
			a.Polling()
			if d.reportsPolls {
				a.PollReported()
			}
		}
		if d.reports && a.WantsAll() {
			a.Reported(a.now)
		}
		if d.answers {
			a.Answered(a.now)
		}
	}
	if got := a.Choice(); got.Source != source || got.Method != method {
		a.t.Fatalf("with %+v the choice is %+v", d, got)
	}
}

func TestAutoStepsDownAsTheDriverFallsSilentAndBackUp(t *testing.T) {
	a := audit{Chooser{First: EBPF, Auto: true}, t, time.Unix(1000, 0)}
	a.run(3600, driver{true, true, true}, EBPF, Audited)
	a.run(60, driver{}, EBPF, Audited) // a dead neighbour says nothing of the driver
	a.run(5, driver{false, true, true}, Probe, Polled)
	a.run(mutePolls+1, driver{false, false, true}, Probe, Echoed)
	a.run(1, driver{true, true, true}, EBPF, Audited)
}

func TestWithNoReportsAndNoAnswersAutoSendsHellos(t *testing.T) {
	a := audit{Chooser{First: NL80211, Auto: true}, t, time.Unix(1000, 0)}
	a.run(muteEchoes, driver{}, Hello, Audited)
	a.run(3, driver{answers: true}, Probe, Echoed)
}

func TestANamedSourceStays(t *testing.T) {
	a := audit{Chooser{First: Monitor}, t, time.Unix(1000, 0)}
	a.run(60, driver{answers: true}, Monitor, Trusted)
}
