package driverhooks

import (
	"fmt"
	"time"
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
)

const (
	// recheckAfter is how long one report proves that the source works.
	recheckAfter = 2 * time.Second
	// An answered echo was a frame on the air. So many, over so long, with no report show a silent driver.
	silentAnswers = 3
	silentFor     = time.Second

	mutePolls  = 25 // in a row with no status
	muteEchoes = 5  // with no answer ever
	pollTrial  = time.Second
)

// choice weighs what a device has been seen to do. It reads no clock.
type choice struct {
	first  Source // the best that could be opened
	reason string
	auto   bool
	wired  bool // so the hook tells only of drops

	lastReport      time.Time // of the first source
	checking        bool      // any report is wanted, as proof
	silent          bool
	unreported      int
	firstUnreported time.Time
	distrusted      bool
	sealed          bool // reported frames are ciphertext

	pollsWork  bool
	mutePolls  int
	lastTrial  time.Time
	echoesWork bool
	muteEchoes int
}

func (c *choice) reported(now time.Time) {
	c.lastReport, c.checking, c.silent, c.unreported = now, false, false, 0
}

// proven reports whether the first source is working.
func (c *choice) proven() bool { return !c.lastReport.IsZero() && !c.silent }

// wantsAll reports whether successes must leave the kernel, whoever they were sent to.
func (c *choice) wantsAll() bool { return !c.wired && (c.checking || !c.proven()) }

// echoing notes an echo, and reports whether a poll should be tried beside it.
func (c *choice) echoing(now time.Time) (trial bool) {
	c.checking = c.checking || (c.auto && now.Sub(c.lastReport) >= recheckAfter)
	c.muteEchoes = min(c.muteEchoes+1, muteEchoes)
	if trial = (c.silent || c.first == Probe) && !c.pollsWork && now.Sub(c.lastTrial) >= pollTrial; trial {
		c.lastTrial = now
	}
	return trial
}

func (c *choice) answered(now time.Time) {
	if c.echoesWork = true; !c.auto || !c.checking {
		return
	}
	if c.unreported++; c.unreported == 1 {
		c.firstUnreported = now
	}
	c.silent = c.silent || (c.unreported >= silentAnswers && now.Sub(c.firstUnreported) >= silentFor)
}

func (c *choice) polling() {
	if c.mutePolls++; c.mutePolls > mutePolls {
		c.pollsWork, c.mutePolls = false, 0
	}
}

func (c *choice) pollReported() { c.pollsWork, c.mutePolls = true, 0 }

// Choice is how a device is being watched.
type Choice struct {
	Source Source
	Method Method
	Reason string
	// Blind is set where failed frames do not come back, and salvage needs copies.
	Blind bool
	// Proven is set once the source has been seen to work, or if it needs nothing of the driver.
	Proven bool
}

func (c *choice) result() Choice {
	silence := fmt.Sprintf("%s reports nothing of frames that were answered", c.first)
	switch {
	case c.wired || c.first == Hello:
		return Choice{c.first, ByHellos, c.reason, false, true}
	case c.first == Bus:
		return Choice{Bus, Trusted, c.reason, true, true}
	case c.distrusted:
		return Choice{Probe, Echoed, "the driver did not report a neighbour that had stopped answering; using echoes", true, true}
	case c.first == Probe && c.pollsWork:
		return Choice{Probe, Polled, c.reason + "; using data frames", true, true}
	case c.first == Probe:
		return Choice{Probe, EchoedOnly, c.reason + "; using echoes", true, true}
	case c.silent && c.pollsWork:
		return Choice{Probe, Polled, silence + "; using data frames that ask for their status", true, true}
	case c.silent:
		return Choice{Probe, Echoed, silence + "; using echoes", true, true}
	case c.auto && !c.proven() && !c.echoesWork && c.muteEchoes >= muteEchoes:
		return Choice{Hello, Audited, fmt.Sprintf("%s reports nothing, and no neighbour answers echoes", c.first), false, true}
	}
	chosen := Choice{c.first, Trusted, c.reason, c.first == NL80211 || c.sealed, c.proven()}
	if c.auto {
		chosen.Method = Audited
	}
	if !c.proven() {
		chosen.Reason += "; not yet seen to work"
	} else if c.sealed {
		chosen.Reason += "; its frames are encrypted"
	}
	return chosen
}
