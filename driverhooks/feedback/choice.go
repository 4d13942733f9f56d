package feedback

import (
	"fmt"
	"time"
)

// Source is a source of feedback.
type Source string

// The sources, from the best down.
const (
	Auto    Source = "auto"    // the first of the others that is seen to work
	EBPF    Source = "ebpf"    // the status of each frame, and the frame itself, from a hook in the kernel
	Monitor Source = "monitor" // the same, from a monitor interface
	NL80211 Source = "nl80211" // station events and counters, and the status of probes
	Probe   Source = "probe"   // polls or echoes, on links that carry traffic
	Hello   Source = "hello"   // a broadcast in each interval
	Bus     Source = "bus"     // only what a plugin reports; Auto never takes it
)

// Method is how an interface's failures are to be found.
type Method uint8

// The methods. A poll is a data frame whose status the driver reports. An echo
// is a probe that the neighbour's kernel answers, and needs nothing of the
// driver. Both go only over links that carry traffic.
const (
	Trusted    Method = iota // the driver's word stands
	Audited                  // and an echo each second checks it
	Polled                   // polls find failures, and an echo each second checks the driver
	Echoed                   // echoes find failures, of neighbours that have answered one
	EchoedOnly               // as Echoed, and a neighbour that has never answered is down too
	ByHellos                 // a neighbour that is silent for two intervals is down
	EchoedWire               // as Echoed, on a cable, a tunnel, or a radio behind Ethernet
)

const (
	// recheckAfter is how long one report proves that the source still works.
	recheckAfter = 2 * time.Second
	// An answered echo was a frame on the air. So many, over so long, with no report show a silent driver.
	silentAnswers = 3
	silentFor     = time.Second

	// So many polls in a row with no status show that none gets one. Fewer do if none ever has.
	mutePolls, firstPolls = 25, 5
	muteEchoes            = 5 // with no answer ever
	pollTrial             = time.Second
)

// Some drivers report on a sample of frames. So a source is tried with a burst of frames that do not ask for their status.
const (
	// TrialFrames are sent, and the source is proved if it reports trialShare of them.
	TrialFrames, trialShare = 8, 6
	trialTime               = 500 * time.Millisecond
	// A source that has failed so many trials in a row is given up, and is tried again only after the rest.
	trialsFailed, trialRest = 2, time.Minute
)

// Chooser weighs what a device has been seen to do, and chooses how it is watched.
type Chooser struct {
	First  Source // the best that could be opened
	Reason string
	Auto   bool
	Wired  bool // so the hook tells only of drops
	// Polls is set if the status of a poll could be read, and a poll would cross just the one link.
	Polls bool
	// Forwards is set if 802.11s does. Its links are probed by management frames, and only after a failure.
	Forwards bool
	// Echoless is set if the neighbours have no address that an echo could be sent to.
	Echoless bool

	Distrusted bool // an audit has found the driver out
	Sealed     bool // reported frames are ciphertext
	Frameless  bool // fates are reported, and no frames

	lastReport      time.Time // of the first source
	checking        bool      // any report is wanted, as proof
	silent          bool
	unreported      int
	firstUnreported time.Time

	whole         bool // it has passed a trial
	trial         time.Time
	trying        bool
	trialReports  int
	lastShare     int
	failedTrials  int
	pollsWork     bool
	pollsAreMute  bool
	mutePolls     int
	lastPollTrial time.Time
	echoesWork    bool
	muteEchoes    int
}

func (c *Chooser) isPerFrame() bool { return !c.Wired && (c.First == EBPF || c.First == Monitor) }

// Reported notes that the first source has told the fate of a data frame.
func (c *Chooser) Reported(now time.Time) {
	c.lastReport = now
	c.checking = false
	c.silent = false
	c.unreported = 0
}

// Proven reports whether the first source is working. One that is set by name needs only one report.
func (c *Chooser) Proven() bool {
	return c.EverReported() && !c.silent && (c.whole || !c.Auto || !c.isPerFrame())
}

// EverReported reports whether the first source has worked at any time.
func (c *Chooser) EverReported() bool { return !c.lastReport.IsZero() }

// PollsWork reports whether they have been seen to get their status.
func (c *Chooser) PollsWork() bool { return c.pollsWork }

// WantsAll reports whether successes must leave the kernel, whoever they were sent to.
func (c *Chooser) WantsAll() bool { return !c.Wired && (c.checking || !c.Proven()) }

// NeedsCounters reports whether the stations' counters are the source, or stand in for one that is not proven and for polls.
func (c *Chooser) NeedsCounters() bool {
	if c.First == NL80211 && !c.Auto {
		return true
	}
	pollsSuffice := c.Auto && c.pollsWork && !c.Forwards
	return (c.First == NL80211 || (c.isPerFrame() && !c.Proven())) && !pollsSuffice
}

// AwaitsPolls reports whether those have yet to be tried.
// The first traffic will try them, so the counters need not be read often meanwhile.
func (c *Chooser) AwaitsPolls() bool { return c.Auto && c.Polls && !c.pollsWork && !c.pollsAreMute }

// Trying is called when a link is seen to work, and reports whether TrialFrames are to be sent over it now.
func (c *Chooser) Trying(now time.Time) bool {
	if c.trying && now.Sub(c.trial) >= trialTime {
		c.trying, c.lastShare = false, c.trialReports
		c.failedTrials++
	}
	if !c.Auto || !c.isPerFrame() || c.whole || c.trying || (c.samples() && now.Sub(c.trial) < trialRest) {
		return false
	}
	c.trying, c.trial, c.trialReports = true, now, 0
	return true
}

// TrialReported notes the fate of one of those frames, or of one that cannot be told from them.
func (c *Chooser) TrialReported(now time.Time) {
	if !c.trying {
		return
	}
	c.trialReports++
	if c.trialReports >= trialShare {
		c.whole, c.trying, c.failedTrials = true, false, 0
		c.Reported(now)
	}
}

func (c *Chooser) samples() bool { return c.failedTrials >= trialsFailed }

// GivenUp returns why the first source is not in use, or nothing if it is or may yet be.
func (c *Chooser) GivenUp() string {
	switch {
	case !c.Auto || !c.isPerFrame():
	case c.Distrusted:
		return "the driver did not report a neighbour that had stopped answering"
	case c.samples() && c.lastShare > 0:
		return fmt.Sprintf("%s reported only %d of %d frames", c.First, c.lastShare, TrialFrames)
	case c.samples() && c.EverReported() && !c.silent:
		return fmt.Sprintf("%s reports only a sample of frames", c.First)
	case c.silent || c.samples():
		return fmt.Sprintf("%s reports nothing of frames that were answered", c.First)
	}
	return ""
}

// Echoing notes an echo, and reports whether a poll should be tried beside it.
func (c *Chooser) Echoing(now time.Time) (trial bool) {
	c.checking = c.checking || (c.Auto && now.Sub(c.lastReport) >= recheckAfter)
	if !c.Echoless {
		c.muteEchoes = min(c.muteEchoes+1, muteEchoes)
	}
	trial = c.Polls && (c.pollsAreMute || c.First == Probe) && !c.pollsWork && now.Sub(c.lastPollTrial) >= pollTrial
	if trial {
		c.lastPollTrial = now
	}
	return trial
}

// Answered notes that a neighbour has answered an echo.
func (c *Chooser) Answered(now time.Time) {
	c.echoesWork = true
	if !c.Auto || !c.checking {
		return
	}
	c.unreported++
	if c.unreported == 1 {
		c.firstUnreported = now
	}
	if c.unreported >= silentAnswers && now.Sub(c.firstUnreported) >= silentFor {
		c.silent, c.whole = true, false
	}
}

// Polling notes that a poll is being sent.
func (c *Chooser) Polling() {
	c.mutePolls++
	if c.mutePolls > mutePolls || (c.mutePolls > firstPolls && !c.pollsWork) {
		c.pollsWork, c.pollsAreMute, c.mutePolls = false, true, 0
	}
}

// PollReported notes that the status of a poll has come.
func (c *Chooser) PollReported() { c.pollsWork, c.pollsAreMute, c.mutePolls = true, false, 0 }

// Choice is how a device is being watched.
type Choice struct {
	Source Source
	Method Method
	Reason string
	// Proven is set once the source has been seen to work, or if it needs nothing of the driver.
	Proven bool
}

// These end the reason of a choice that has nothing better.
const (
	ByEchoes  = "; using echoes"
	ByCarrier = "; only a lost carrier shows a failure"
)

const (
	byPolls  = "; using data frames that ask for their status"
	unproven = "; not yet seen to work"
)

// Choice returns what the evidence comes to.
func (c *Chooser) Choice() Choice {
	switch {
	case c.Wired || c.First == Hello:
		return Choice{c.First, ByHellos, c.Reason, true}
	case c.First == Bus:
		return Choice{Bus, Trusted, c.Reason, true}
	case c.Distrusted:
		return Choice{Probe, Echoed, "the driver did not report a neighbour that had stopped answering" + ByEchoes, true}
	case c.First == Probe && c.Auto:
		return Choice{Probe, EchoedWire, c.Reason + ByEchoes, true}
	case c.First == Probe && c.pollsWork:
		return Choice{Probe, Polled, c.Reason + "; using data frames", true}
	case c.First == Probe:
		return Choice{Probe, EchoedOnly, c.Reason + ByEchoes, true}
	case !c.Auto:
		return c.first(Trusted)
	case c.isPerFrame() && c.Proven(), c.Forwards && c.GivenUp() == "":
		return c.first(Audited)
	case c.Forwards:
		return Choice{NL80211, Audited, c.GivenUp(), true}
	case !c.EverReported() && !c.pollsWork && !c.echoesWork && c.muteEchoes >= muteEchoes:
		return Choice{Hello, Audited, fmt.Sprintf("%s reports nothing, and no neighbour answers echoes", c.First), true}
	}
	method, how := Polled, byPolls
	if !c.Polls || c.pollsAreMute {
		method, how = Echoed, ByEchoes
		if c.Echoless {
			how = ByCarrier
		}
	}
	switch why := c.GivenUp(); {
	case why != "":
		return Choice{Probe, method, why + how, true}
	case c.isPerFrame():
		return c.first(method)
	case method == Polled && !c.pollsWork:
		return Choice{Probe, method, c.Reason + how + unproven, false}
	}
	return Choice{Probe, method, c.Reason + how, true}
}

func (c *Chooser) first(method Method) Choice {
	chosen := Choice{c.First, method, c.Reason, c.Proven()}
	switch {
	case !c.Proven():
		chosen.Reason += unproven
	case c.Frameless:
		chosen.Reason += "; the driver gives no frame back"
	case c.Sealed:
		chosen.Reason += "; its frames are encrypted"
	}
	return chosen
}

// UsesHellos reports whether a device that is watched so must send hellos, and heed those of its neighbours.
func UsesHellos(c Choice) bool { return c.Source == Hello || c.Method == ByHellos }
