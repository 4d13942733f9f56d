package sim

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// This file stands in for the driver, and for the device that reads it. The choice of feedback is the daemon's own code.

const (
	counterInterval = 40 * time.Millisecond
	// answerFor is for how many intervals a node that needs no hellos answers a neighbour that does.
	answerFor = 5
)

type device struct {
	loggedSince time.Time
	chooser     feedback.Chooser
	chosen      feedback.Choice
	listening   []mesh.Link
	logged      bool
	log         tally.Log
	stations    []station

	sendingHellos bool
	answerUntil   time.Duration
}

// station is a neighbour's counters, and what they were when last read.
type station struct {
	node      int
	now, last nl80211.Station
	busy      bool
}

func (h *host) openDevice() {
	h.chooser.First, h.chooser.Auto = h.scheme.firstSource(), h.scheme.Feedback == feedback.Auto
	if h.chooser.Auto && h.scene.Driver == scene.Ethernet {
		h.chooser.First = feedback.Probe
	}
	h.chooser.Polls = h.chooser.First == feedback.Monitor || h.chooser.First == feedback.NL80211
	if h.chooser.Auto && h.chooser.First == feedback.Monitor && feedback.MonitorHarm(h.scene.Driver.KernelName()) != "" {
		h.chooser.First = feedback.NL80211
	}
	h.chosen = h.chooser.Choice()
	h.deliver(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: h.chosen.Method, Time: h.clock()})
	h.followChoice()
	if h.chooser.First == feedback.NL80211 {
		h.every(counterInterval, h.readCounters)
	}
}

func (h *host) followChoice() {
	choice := h.chooser.Choice()
	if choice.Method != h.chosen.Method {
		h.deliver(node.Feedback{Interface: radio, Kind: feedback.Chosen, Method: choice.Method, Time: h.clock()})
	}
	h.chosen = choice
	if feedback.UsesHellos(choice) {
		h.startHellos()
	}
}

func (h *host) feedback(neighbour int, e feedback.Event) {
	e.Interface, e.Neighbour, e.Time = radio, scene.MAC(neighbour), h.clock()
	h.deliver(node.Feedback(e))
	if (e.Kind == feedback.Answered || e.Kind == feedback.Acked) && h.chooser.Trying(h.clock()) {
		for range feedback.TrialFrames {
			h.transmit(neighbour, trial, nil)
		}
	}
}

// SetListening implements node.Host.
func (h *host) SetListening(links []mesh.Link) { h.listening = links }

// SetDistrusted implements node.Host.
func (h *host) SetDistrusted(interfaces []int) {
	h.chooser.Distrusted = len(interfaces) > 0
	h.followChoice()
}

// SetLogging implements node.Host.
func (h *host) SetLogging(l node.Logging) {
	if !h.logged {
		h.loggedSince = h.clock()
	}
	h.logged, h.log.Pause = len(l.Interfaces) > 0 && !h.scheme.Passive && !l.Resting, l.Pause
}

func loggedAs(neighbour int, f medium.Frame) tally.Frame {
	if kind(f.Cookie) == ip {
		return tally.Frame{Neighbour: scene.MAC(neighbour), EtherType: dot11.IPv4, Payload: f.Data}
	}
	return tally.Frame{Neighbour: scene.MAC(neighbour), EtherType: dot11.Ulfra, Payload: f.Data}
}

// noteSent and noteHeard show a frame to the log.
func (h *host) noteSent(f medium.Frame) {
	if h.logged && f.To != medium.Broadcast && h.log.Sent(h.clock(), loggedAs(f.To, f)) {
		h.ring(tally.Bell{Neighbour: scene.MAC(f.To)})
	}
}

func (h *host) noteHeard(f medium.Frame) {
	if h.logged && f.To == medium.Broadcast {
		h.log.Overheard(h.clock(), scene.MAC(f.From))
	}
	if h.logged && f.To != medium.Broadcast && h.log.Heard(h.clock(), loggedAs(f.From, f)) {
		h.ring(tally.Bell{Neighbour: scene.MAC(f.From), Short: true})
	}
}

func (h *host) ring(b tally.Bell) { h.deliver(node.InputFor(radio, b, h.log.Counts(b.Neighbour))) }

func (h *host) readLog() node.Logs {
	log := &receipt.Log{Interface: radio}
	log.Missed = h.log.Read(h.clock(), log.AddHeard, func(p tally.Packet) { log.AddSent(h.clock(), p) })
	log.Missed = deadline.Latest(log.Missed, h.loggedSince)
	h.result.PacketsRead += len(log.Heard) + len(log.Sent)
	h.spend(time.Duration(len(log.Heard)+len(log.Sent)) * loggedCost)
	return node.Logs{*log}
}

// LogOf implements node.Logbook, as do the next two.
func (h *host) LogOf(int) spot.Log { return &h.log }

func (h *host) Logs() []spot.Log { return []spot.Log{&h.log} }

func (h *host) CountsOf(link mesh.Link) tally.Counts { return h.log.Counts(link.MAC) }

func (h *host) pollWithTally(link mesh.Link, afresh bool) []byte {
	return h.log.Counts(link.MAC).Tally(h.clock(), afresh).Poll()
}

// Probe implements node.Host. Where no poll is known to get its status, an echo goes too.
func (h *host) Probe(probes []node.Probe) {
	for _, p := range probes {
		if h.scheme.Passive {
			return
		}
		to, echoes := scene.NodeOf(p.MAC), p.Echo || !h.chooser.Polls
		if !echoes || h.chooser.Echoing(h.clock()) {
			if h.chooser.First == feedback.NL80211 || h.chooser.WantsAll() {
				h.chooser.Polling()
			}
			var payload []byte
			if p.Tally {
				payload = h.pollWithTally(p.Link, p.Afresh)
			}
			h.transmit(to, poll, payload)
		}
		if reported := h.chooser.PollsWork() || (h.chooser.First == feedback.Monitor && h.chooser.Proven()); echoes || !reported {
			h.transmit(to, echo, nil)
		}
		h.followChoice()
	}
}

func (h *host) echoAnswered(from int) {
	h.chooser.Answered(h.clock())
	h.followChoice()
	h.feedback(from, feedback.Event{Kind: feedback.Answered})
}

// report takes the fate of a frame that this node has sent.
func (h *host) report(f medium.Frame, status medium.Status) {
	if f.To == medium.Broadcast || status.Dropped {
		return
	}
	k := kind(f.Cookie)
	if k == ip && port(f.Data) != aodv.Port {
		h.result.Unicasts++
		if status.Failed && h.air.Joined(h.number, f.To, h.now) {
			h.result.FailedFrames = append(h.result.FailedFrames, h.now)
		}
	}
	e := feedback.Event{Kind: feedback.Acked}
	if status.Failed {
		e = feedback.Event{Kind: feedback.Failed, Probe: k == poll || k == trial || k == receipts}
		if k == ip {
			e.Packet = f.Data
		}
	}
	source := h.chooser.First
	if source == feedback.NL80211 && k != poll && h.scene.Driver != scene.FullMAC {
		h.count(f.To, status)
	}
	shown := source == feedback.Monitor && (status.Failed || h.chooser.WantsAll() || slices.Contains(h.listening, linkTo(f.To)))
	if seen := shown || (source == feedback.NL80211 && k == poll); !status.Returned || !seen {
		return
	}
	switch k {
	case poll:
		h.chooser.PollReported()
	case trial:
		h.chooser.TrialReported(h.clock())
	case receipts:
	default:
		h.chooser.Reported(h.clock())
	}
	h.followChoice()
	h.feedback(f.To, e)
}

func (h *host) count(node int, status medium.Status) {
	i := slices.IndexFunc(h.stations, func(s station) bool { return s.node == node })
	if i < 0 {
		zero := nl80211.Station{Retries: dot11.Counter{Known: true}, Failed: dot11.Counter{Known: true}}
		i, h.stations = len(h.stations), append(h.stations, station{node: node, now: zero, last: zero})
	}
	s := &h.stations[i]
	s.now.Retries.Value += uint32(status.Retries)
	s.now.Failed.Value += uint32(status.Counted)
	s.busy = true
}

func (h *host) readCounters() {
	for i, s := range h.stations {
		h.stations[i].last, h.stations[i].busy = s.now, false
		if !h.chooser.NeedsCounters() {
			continue
		}
		if s.busy {
			h.chooser.Reported(h.clock())
			h.followChoice()
		}
		if s.now.FailuresSince(s.last) > 0 {
			h.feedback(s.node, feedback.Event{Kind: feedback.Failed, Late: counterInterval})
		}
	}
}

func (h *host) startHellos() {
	if !h.sendingHellos {
		h.sendingHellos = true
		h.post(h.now+h.within(h.scheme.helloInterval()), h.sendHello)
	}
}

func (h *host) sendHello() {
	switch {
	case h.stalledUntil() > h.now:
	case feedback.UsesHellos(h.chosen):
		h.transmit(medium.Broadcast, hello, nil)
	case h.now < h.answerUntil:
		h.transmit(medium.Broadcast, helloAnswer, nil)
	default:
		h.sendingHellos = false
		return
	}
	interval := h.scheme.helloInterval()
	h.post(h.now+interval-h.within(interval/20), h.sendHello)
}

func (h *host) helloHeard(from int, k kind) {
	if h.plain {
		return
	}
	if feedback.UsesHellos(h.chosen) {
		h.feedback(from, feedback.Event{Kind: feedback.Heard, Interval: h.scheme.helloInterval()})
	} else if k == hello {
		h.answerUntil = h.now + answerFor*h.scheme.helloInterval()
		h.startHellos()
	}
}
