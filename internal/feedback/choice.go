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

// Chooser weighs what a device has been seen to do, and chooses how it is watched.
type Chooser struct {
	First  Source // the best that could be opened
	Reason string
	Auto   bool
	Wired  bool // so the hook tells only of drops

	Distrusted bool // an audit has found the driver out
	Sealed     bool // reported frames are ciphertext

	lastReport      time.Time // of the first source
	checking        bool      // any report is wanted, as proof
	silent          bool
	unreported      int
	firstUnreported time.Time

	pollsWork  bool
	mutePolls  int
	lastTrial  time.Time
	echoesWork bool
	muteEchoes int
}

// Reported notes that the first source has told the fate of a data frame.
func (c *Chooser) Reported(now time.Time) {
	c.lastReport, c.checking, c.silent, c.unreported = now, false, false, 0
}

// Proven reports whether the first source is working.
func (c *Chooser) Proven() bool { return !c.lastReport.IsZero() && !c.silent }

// EverReported reports whether the first source has worked at any time.
func (c *Chooser) EverReported() bool { return !c.lastReport.IsZero() }

// WantsAll reports whether successes must leave the kernel, whoever they were sent to.
func (c *Chooser) WantsAll() bool { return !c.Wired && (c.checking || !c.Proven()) }

// Echoing notes an echo, and reports whether a poll should be tried beside it.
func (c *Chooser) Echoing(now time.Time) (trial bool) {
	c.checking = c.checking || (c.Auto && now.Sub(c.lastReport) >= recheckAfter)
	c.muteEchoes = min(c.muteEchoes+1, muteEchoes)
	trial = (c.silent || c.First == Probe) && !c.pollsWork && now.Sub(c.lastTrial) >= pollTrial
	if trial {
		c.lastTrial = now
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
	c.silent = c.silent || (c.unreported >= silentAnswers && now.Sub(c.firstUnreported) >= silentFor)
}

// Polling notes that a poll is being sent.
func (c *Chooser) Polling() {
	c.mutePolls++
	if c.mutePolls > mutePolls {
		c.pollsWork, c.mutePolls = false, 0
	}
}

// PollReported notes that the status of a poll has come.
func (c *Chooser) PollReported() { c.pollsWork, c.mutePolls = true, 0 }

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

// Choice returns what the evidence comes to.
func (c *Chooser) Choice() Choice {
	silence := fmt.Sprintf("%s reports nothing of frames that were answered", c.First)
	switch {
	case c.Wired || c.First == Hello:
		return Choice{c.First, ByHellos, c.Reason, false, true}
	case c.First == Bus:
		return Choice{Bus, Trusted, c.Reason, true, true}
	case c.Distrusted:
		return Choice{Probe, Echoed, "the driver did not report a neighbour that had stopped answering; using echoes", true, true}
	case c.First == Probe && c.pollsWork:
		return Choice{Probe, Polled, c.Reason + "; using data frames", true, true}
	case c.First == Probe:
		return Choice{Probe, EchoedOnly, c.Reason + "; using echoes", true, true}
	case c.silent && c.pollsWork:
		return Choice{Probe, Polled, silence + "; using data frames that ask for their status", true, true}
	case c.silent:
		return Choice{Probe, Echoed, silence + "; using echoes", true, true}
	case c.Auto && !c.Proven() && !c.echoesWork && c.muteEchoes >= muteEchoes:
		return Choice{Hello, Audited, fmt.Sprintf("%s reports nothing, and no neighbour answers echoes", c.First), false, true}
	}
	chosen := Choice{c.First, Trusted, c.Reason, c.First == NL80211 || c.Sealed, c.Proven()}
	if c.Auto {
		chosen.Method = Audited
	}
	if !c.Proven() {
		chosen.Reason += "; not yet seen to work"
	} else if c.Sealed {
		chosen.Reason += "; its frames are encrypted"
	}
	return chosen
}

// UsesHellos reports whether a device that is watched so must send hellos, and heed those of its neighbours.
func UsesHellos(c Choice) bool { return c.Source == Hello || c.Method == ByHellos }
