package driverhooks

import (
	"testing"
	"time"
)

// audit is a device that is sent an echo each second.
type audit struct {
	choice
	t   *testing.T
	now time.Time
}

type driver struct{ reports, reportsPolls, answers bool }

func (a *audit) run(seconds int, d driver, source Source, method Method) {
	a.t.Helper()
	for range seconds {
		a.now = a.now.Add(time.Second)
		if a.echoing(a.now) || a.result().Method == Polled {
			if a.polling(); d.reportsPolls {
				a.pollReported()
			}
		}
		if d.reports && a.wantsAll() {
			a.reported(a.now)
		}
		if d.answers {
			a.answered(a.now)
		}
	}
	if got := a.result(); got.Source != source || got.Method != method {
		a.t.Fatalf("with %+v the choice is %+v", d, got)
	}
}

func TestAutoStepsDownAsTheDriverFallsSilentAndBackUp(t *testing.T) {
	a := audit{choice{first: EBPF, auto: true}, t, time.Unix(1000, 0)}
	a.run(3600, driver{true, true, true}, EBPF, Audited)
	a.run(60, driver{}, EBPF, Audited) // a dead neighbour says nothing of the driver
	a.run(5, driver{false, true, true}, Probe, Polled)
	a.run(mutePolls+1, driver{false, false, true}, Probe, Echoed)
	a.run(1, driver{true, true, true}, EBPF, Audited)
}

func TestWithNoReportsAndNoAnswersAutoSendsHellos(t *testing.T) {
	a := audit{choice{first: NL80211, auto: true}, t, time.Unix(1000, 0)}
	a.run(muteEchoes, driver{}, Hello, Audited)
	a.run(3, driver{answers: true}, Probe, Echoed)
}

func TestANamedSourceStays(t *testing.T) {
	a := audit{choice{first: Monitor}, t, time.Unix(1000, 0)}
	a.run(60, driver{answers: true}, Monitor, Trusted)
}
