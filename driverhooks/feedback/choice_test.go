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

type driver struct{ reports, reportsPolls, answers, samples bool }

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
			a.try(d)
		}
	}
	if got := a.Choice(); got.Source != source || got.Method != method {
		a.t.Fatalf("with %+v the choice is %+v", d, got)
	}
}

func (a *audit) try(d driver) {
	if !a.Trying(a.now) || !d.reports {
		return
	}
	for i := range TrialFrames {
		if !d.samples || i == 0 {
			a.TrialReported(a.now)
		}
	}
}

func TestADriverThatReportsASampleIsNeverTakenForOneThatReportsAll(t *testing.T) {
	a := audit{Chooser{First: Monitor, Auto: true, Polls: true}, t, time.Unix(1000, 0)}
	sampling := driver{true, true, true, true}
	a.run(1, sampling, Monitor, Polled)
	if c := a.Choice(); c.Proven {
		t.Errorf("during the trials: %+v", c)
	}
	a.run(2, sampling, Probe, Polled)
	for range 200 {
		a.run(1, sampling, Probe, Polled)
	}
	if why := a.GivenUp(); why != "monitor reported only 1 of 8 frames" || a.NeedsCounters() {
		t.Errorf("given up as %q; counters %v", why, a.NeedsCounters())
	}
}

func TestNoMonitorIsMadeWhereItHarms(t *testing.T) {
	for driver, harms := range map[string]bool{"ath9k": true, "ath9k_htc": true, "mt7915e": true, "mt76x2e": true, "ath10k_pci": true, "morse_spi": true, "mac80211_hwsim": false, "": false} {
		if got := MonitorHarm(driver); (got != "") != harms {
			t.Errorf("%s: %q", driver, got)
		}
	}
}

func TestAutoStepsDownAsTheDriverFallsSilentAndBackUp(t *testing.T) {
	a := audit{Chooser{First: EBPF, Auto: true, Polls: true}, t, time.Unix(1000, 0)}
	a.run(3600, driver{true, true, true, false}, EBPF, Audited)
	a.run(60, driver{}, EBPF, Audited) // a dead neighbour says nothing of the driver
	a.run(5, driver{false, true, true, false}, Probe, Polled)
	a.run(mutePolls+1, driver{false, false, true, false}, Probe, Echoed)
	a.run(int(trialRest/time.Second), driver{true, true, true, false}, EBPF, Audited)
}

func TestWithNoReportsAndNoAnswersAutoSendsHellos(t *testing.T) {
	a := audit{Chooser{First: NL80211, Auto: true, Polls: true}, t, time.Unix(1000, 0)}
	a.run(muteEchoes, driver{}, Hello, Audited)
	a.run(firstPolls+2, driver{answers: true}, Probe, Echoed)
}

func TestANamedSourceStays(t *testing.T) {
	a := audit{Chooser{First: Monitor}, t, time.Unix(1000, 0)}
	a.run(60, driver{answers: true}, Monitor, Trusted)
}
