package node

import (
	"errors"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// rescuer is what the planes that act have in common: the receipts that say what a link has lost, the stores of held packets,
// and the check that the daemon keeps up with them.
type rescuer struct {
	*watch
	*acts
	receipts *receipt.Book
	stores   []store
	spots    *spot.Checker
	// dutyTo says whether the node should forward a flow. Only the IP plane can tell.
	dutyTo func(now time.Time, from mesh.Link, flow mesh.Flow) spot.Duty

	load load
	// givesStatus has the interfaces that have reported on any frame. Elsewhere every poll is overdue, until an audit has shown why.
	givesStatus  map[int]bool
	expediting   expediting
	primers      primers
	failedTrials uint64
	spotFrames   uint64
	unsent       uint64 // released packets that the host could not send
}

// store holds packets or frames.
type store interface {
	Accounts() backlog.Accounts
	SetLFN(time.Duration)
	StandAside(bool)
}

func newRescuer(w *watch, a *acts, book *receipt.Book, stores ...store) *rescuer {
	r := &rescuer{watch: w, acts: a, receipts: book, stores: stores, givesStatus: map[int]bool{}}
	r.primers.primed = map[mesh.Link]bool{}
	r.dutyTo = func(time.Time, mesh.Link, mesh.Flow) spot.Duty { return spot.Excused }
	r.spots = r.newSpotChecker()
	book.SetCrowded(w.links.MayCollide)
	book.SetDoubted(r.spots.DoubtedSince)
	r.shareLFN()
	return r
}

// shareLFN has the cores wait for a neighbour's verdict as long as this node may take for its own.
func (r *rescuer) shareLFN() {
	longest := r.links.LFN()
	for _, iface := range r.profile.Interfaces {
		if iface.LFN != nil {
			longest = max(longest, *iface.LFN)
		}
	}
	r.receipts.SetLFN(time.Duration(longest))
	for _, s := range r.stores {
		s.SetLFN(time.Duration(longest))
	}
}

func (r *rescuer) take(now time.Time, input Input) {
	r.watch.take(now, input)
	switch in := input.(type) {
	case Feedback:
		if in.Kind == feedback.Acked || in.Kind == feedback.Failed {
			r.givesStatus[in.Interface] = true
		}
		if in.Kind == feedback.Joined {
			delete(r.primers.primed, in.link())
		}
	case Traffic:
		u := r.countTraffic(now, in)
		r.pollIfDue(now, u, in.Rung)
		r.tallyIfDue(now, u)
		if !u.isStarting(now) && r.salvages() {
			r.spots.Carried(now, u.Link, u.Sent)
		}
	case Sampled:
		r.spots.Sampled(now, spot.Sample(in))
	case Sighted:
		r.spots.Sighted(spot.Sighting(in))
	case Shortfall:
		if r.salvages() {
			r.receipts.Short(now, in.From, in.Agreed)
		}
	case Unsent:
		r.unsent += uint64(len(in.Released) + in.Frames)
		r.history.Unsent(now, in.Released)
	case SetLFN:
		r.shareLFN()
	}
}

// readLogs gives them to the receipts. describe adds how a packet was routed and queued.
func (r *rescuer) readLogs(now time.Time, logs Logs, describe func(mesh.Link, *receipt.Sent)) {
	for _, log := range logs {
		for i := range log.Sent {
			describe(mesh.Link{Interface: log.Interface, MAC: log.Sent[i].To}, &log.Sent[i])
		}
		if !r.salvages() {
			log.Sent = nil
		}
		r.receipts.Read(now, log)
	}
	r.logsRead, r.expediting.whileLogged = now, r.wanted.Expedited
	r.receipts.LogsRead()
}

// parseReceipt reports false for any other message of a neighbour, and for one that the node has no log to answer by.
func (r *rescuer) parseReceipt(now time.Time, f PeerFrame) (m receipt.Message, ok bool) {
	m, err := receipt.Parse(f.Data)
	if errors.Is(err, receipt.ErrMalformed) {
		r.malformed++
	}
	if err != nil || !r.isLogged(f.From.Interface) {
		return m, false
	}
	if m.Kind == receipt.Trace || m.Kind == receipt.Aged || m.Kind == receipt.Trial {
		r.links.TroubleNearby(now, f.From)
		r.wakeLogs(now)
	}
	return m, true
}

// mustSalvage reports whether a frame that the radio has given up on is to be sent again at once. It is not if the
// receipts take it, since they will show whether only its acknowledgement was lost. They know it by the link that it was logged on.
func (r *rescuer) mustSalvage(e Feedback, loggedOn mesh.Link, isSurelyLogged bool) bool {
	switch {
	case e.Packet == nil:
		return false
	case r.links.IsExcused(e.link()):
		return false // the log has it, should the link be failing after all
	case !r.isLogged(e.Interface) || tally.KindOfPacket(e.Packet) == tally.Upkeep:
		return true
	}
	return !r.receipts.Failed(e.Time, loggedOn, e.Packet, isSurelyLogged)
}

// stateOf returns the state by which a link's packets are treated. A poor link is suspect too often to wait for each verdict.
func (r *rescuer) stateOf(l monitor.Row) veto.State {
	switch {
	case l.Overdue && r.heedsOverdue(l.Link):
		return veto.Suspect
	case l.Poor && l.State == veto.Suspect && r.salvages():
		return veto.Up
	}
	return l.State
}

func (r *rescuer) heedsOverdue(link mesh.Link) bool {
	return !r.load.isAside && r.givesStatus[link.Interface] && r.receipts.GivesReceipts(link)
}

// beginStep reports whether some link may now have to be treated differently.
func (r *rescuer) beginStep(now time.Time, verdicts monitor.Work) (changed bool) {
	r.addTalliesToPolls(now)
	r.forgetDownLinks(verdicts)
	return r.weighLoad(now) || changesLinks(verdicts)
}

// newlyTroubled returns the links whose frames have just begun to stick in the radio.
func (r *rescuer) newlyTroubled(work monitor.Work) (links []mesh.Link) {
	for _, d := range work.Overdue {
		if r.heedsOverdue(d.Link) {
			links = append(links, d.Link)
		}
	}
	for _, e := range work.Events {
		if e.Verdict == veto.Suspected && !e.Poor {
			links = append(links, e.Link)
		}
	}
	return links
}

// takeFailedTrials returns the ways round that a flow's packets have not got through.
func (r *rescuer) takeFailedTrials() []receipt.FailedTrial {
	failed := r.receipts.FailedTrials()
	for _, f := range failed {
		if f.Refuted {
			r.failedTrials++
		}
	}
	return failed
}

// tellReceipts gives them the verdicts on the links. They then hand over the packets that are lost or in doubt.
func (r *rescuer) tellReceipts(now time.Time, verdicts monitor.Work) {
	for _, link := range verdicts.Answered {
		r.receipts.Up(now, link)
	}
	for _, e := range verdicts.Events {
		if r.isLogged(e.Interface) {
			r.followLink(now, e, verdicts.Doubts)
		}
	}
	for _, d := range verdicts.Overdue {
		if r.heedsOverdue(d.Link) {
			r.receipts.Suspect(now, d.Link, d.Since, true)
			r.readings.Logs = true
		}
	}
}

// followLink has packets wait for the verdict on a poor link: they would leave at once, and each fade would repeat them.
func (r *rescuer) followLink(now time.Time, e monitor.Event, doubts []monitor.Doubt) {
	var unproven time.Time
	if i := slices.IndexFunc(doubts, func(d monitor.Doubt) bool { return d.Link == e.Link }); i >= 0 {
		unproven = doubts[i].Since
	}
	switch {
	case e.Verdict == veto.Suspected || (e.Verdict == veto.Declared && e.Was == veto.Up):
		r.receipts.Suspect(now, e.Link, unproven, !e.Poor)
		r.readings.Logs = true
	case e.Verdict == veto.Vetoed || e.Verdict == veto.Recovered || e.Forgotten:
		r.receipts.Up(now, e.Link)
	}
	if e.Verdict == veto.Declared {
		if r.profile.Upstream {
			r.receipts.Recent(e.Link, upstreamSpan, ippacket.IsNumbered)
		}
		r.receipts.Down(now, e.Link)
	}
}

// lost returns the packets that are to be sent again, or may have to be.
func (r *rescuer) lost(now time.Time) []receipt.Packet {
	lost := r.receipts.Collect(now)
	if r.load.isAside {
		return nil
	}
	return lost
}

// judgeOn says what has become of a packet in doubt, which could now leave by a link. The zero link stands for one that cannot be asked.
func (r *rescuer) judgeOn(now time.Time, link mesh.Link, packet []byte) backlog.Fate {
	if !r.isLogged(link.Interface) {
		link = mesh.Link{}
	}
	r.links.Carried(now, link)
	return r.receipts.Judge(now, link, packet)
}

func (r *rescuer) stepReceipts(now time.Time) {
	r.messages.Receipts = r.receipts.Step(now)
	for i, m := range r.messages.Receipts {
		if m.Kind != receipt.Trace {
			continue
		}
		// Its packets are about to take that link, which may have died while it was idle.
		r.links.Carried(now, m.To)
		r.links.Follow(now, m.To)
		if isExpedited(r.wanted.Expedited, m.Destination) {
			r.messages.Receipts[i].Video = true // the voice queue has a poll that is failing
		}
	}
	r.readings.Logs = r.readings.Logs || r.receipts.HasQuestions()
	r.stepSpots(now)
}

func (r *rescuer) publish(e plugin.Event) { r.routing.Bus = append(r.routing.Bus, e) }

func (r *rescuer) deadline() time.Time {
	return deadline.Earliest(r.receipts.Deadline(), r.expediting.deadline(), r.spots.Deadline())
}

func (r *rescuer) describe(a answer) {
	if s := a.status; s != nil {
		s.Held, s.StandsAside = r.accounts().Held, r.load.isAside
	}
	if s := a.stats; s != nil {
		setAccounts(s, r.accounts())
		c := r.receipts.Counts()
		s.Receipts.Sent = c.Sent
		s.Receipts.Missing = c.Missing
		s.Receipts.Left = c.Left
		s.Receipts.Repeated = c.Repeated
		s.TrialsFailed = r.failedTrials
		s.SpotChecks = r.spotFrames
	}
}

// accounts are those of every packet that the node has taken. One that the host could not send counts as refused.
func (r *rescuer) accounts() backlog.Accounts {
	a := backlog.NoAccounts()
	for _, s := range r.stores {
		a.Add(s.Accounts())
	}
	a.Released -= r.unsent
	a.Dropped[backlog.Refused] += r.unsent
	return a
}
