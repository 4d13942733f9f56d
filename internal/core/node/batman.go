package node

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/layer2/batman"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// batmanPlane serves batman-adv, which cannot be told of a failure. It holds and steers that mesh's frames on its hard interfaces.
type batmanPlane struct {
	*rescuer
	lookout *batmanLookout
	steerer *batman.Steerer
	// awaitLogs are frames of one batch that may have come back to this node, and those behind them.
	awaitLogs []layer2.Frame
}

func newBatmanPlane(now time.Time, w *watch, a *acts) *batmanPlane {
	p := &batmanPlane{}
	p.lookout = newBatmanLookout(w, batman.Config{
		Detours:     w.profile.Multipath.Detours(),
		Judge:       func(now time.Time, via mesh.Link, frame []byte) backlog.Fate { return p.judgeOn(now, via, frame) },
		IsExpedited: func(destination mesh.MAC) bool { return isExpedited(a.wanted.Expedited, batadv.Address(destination)) },
	})
	p.steerer = p.lookout.steerer
	p.steerer.MaxAge = w.profile.MaxAge
	p.rescuer = newRescuer(w, a, receipt.New(now, false, p.wayOn, w.profile.Seed), p.steerer)
	return p
}

func (p *batmanPlane) take(now time.Time, input Input) {
	switch in := input.(type) {
	case HeldFrame:
		p.load.held++
		p.takeFrame(now, layer2.Frame(in))
	case Logs:
		p.readLogs(now, in, p.describeSent)
		p.takeFramesAfterLogs(now)
	case PeerFrame:
		p.watch.take(now, in)
		if p.takeSpotMessage(now, in) {
			return
		}
		if m, ok := p.parseReceipt(now, in); ok && p.receipts.Receive(now, in.From, m, !p.steerer.IsNeighbour(now, in.From)) {
			p.links.Confirmed(now, in.From)
		}
	case OriginatorMessages:
		p.spots.Heard(in.From)
		p.lookout.take(now, in, p.rescuer.take)
	default:
		p.lookout.take(now, in, p.rescuer.take)
	}
}

// takeFrame has a frame that may have come back wait for the logs, which show whether it has. Those behind it keep their place.
func (p *batmanPlane) takeFrame(now time.Time, f layer2.Frame) {
	switch {
	case !batadv.IsUnicast(f.Data):
		p.malformed++
	case f.Arriving:
		if _, repeated := p.receipts.Admit(now, f.Data); !repeated {
			p.packets.Frames = append(p.packets.Frames, f)
		}
	case batman.MayHaveComeBack(f) || len(p.awaitLogs) > 0:
		p.awaitLogs = append(p.awaitLogs, f)
		p.readings.Logs = true
	default:
		p.steerer.Take(now, f, false)
	}
}

func (p *batmanPlane) takeFramesAfterLogs(now time.Time) {
	for _, f := range p.awaitLogs {
		p.steerer.Take(now, f, p.receipts.HasComeBack(f.Data))
	}
	p.awaitLogs = nil
}

func (p *batmanPlane) describeSent(link mesh.Link, s *receipt.Sent) {
	if u, isFrame := batadv.ParseUnicast(s.Packet); isFrame {
		isOrdinary := mesh.ClassPriority+int(batadv.Class(s.Packet)) < mesh.LeastVideoPriority
		s.Video = p.steerer.Sent(s.At, link, u.Destination) && isOrdinary
	}
}

// wayOn is where batman-adv would send a neighbour's frames. It takes an interface with no log for a way out of the mesh.
func (p *batmanPlane) wayOn(now time.Time, _ mesh.Link, _, destination netip.Addr) (receipt.Way, mesh.Link) {
	originator, isOne := batadv.OriginatorAt(destination)
	if !isOne || !p.profile.Steers {
		return receipt.Out, mesh.Link{}
	}
	way, link := p.steerer.WayOn(now, originator)
	if way == receipt.Onward && !p.isLogged(link.Interface) {
		return receipt.Exit, mesh.Link{}
	}
	return way, link
}

func (p *batmanPlane) step(now time.Time, verdicts monitor.Work) {
	if p.beginStep(now, verdicts) {
		p.findTroubled(p.stateOf)
	}
	troubled := p.newlyTroubled(verdicts)
	p.expedite(now, troubled)
	p.takeFailedTrials()
	p.tellReceipts(now, verdicts)
	p.purgeQueues(now, verdicts)
	p.prime(now, verdicts, p.steerer.IsNeighbour)
	p.salvageLost(now)

	for _, e := range verdicts.Events {
		if e.Verdict == veto.Declared {
			troubled = append(troubled, e.Link)
		}
	}
	for _, link := range troubled {
		p.steerer.Trouble(now, link)
	}
	if p.trends.weighed.Equal(now) && p.steerer.IsLeaving(now) {
		p.readings.Logs = true
	}
	for _, destination := range p.steerer.Moving(now) {
		p.receipts.Moved(now, fib.Host(batadv.Address(destination)))
		p.readings.Logs = true
	}
	p.salvageLost(now)

	work := p.lookout.step(now)
	p.sendFrames(now, work.Work)
	for _, m := range work.Moves {
		p.reportMove(now, detourKind(m.Ending != ""), m)
	}
	p.stepReceipts(now)
	p.steer(now, append(work.Rules, p.duplicateRules()...))
	p.reportLinks(now, verdicts, p.publishLink)
}

func (p *batmanPlane) salvageLost(now time.Time) {
	for _, lost := range p.lost(now) {
		u, _ := batadv.ParseUnicast(lost.Data) // the log has no other kind
		p.history.Frame(lost.Link, u.Packet())
		p.steerer.Lost(now, lost)
	}
}

// duplicateRules have the frames come to the node whose copies it is to stop.
func (p *batmanPlane) duplicateRules() (rules []layer2.Rule) {
	for _, flow := range p.receipts.Filtered() {
		originator, isOne := batadv.OriginatorAt(flow.Destination)
		if !isOne {
			continue
		}
		for _, iface := range p.sensing.Log.Interfaces {
			rules = append(rules, layer2.Rule{Match: layer2.Match{Link: mesh.Link{Interface: iface}, Originator: originator}})
		}
	}
	return rules
}

func (p *batmanPlane) flush(now time.Time) {
	p.takeFramesAfterLogs(now)
	p.sendFrames(now, p.steerer.Flush(now))
}

func (p *batmanPlane) deadline() time.Time {
	return deadline.Earliest(p.rescuer.deadline(), p.steerer.Deadline(), p.wanted.Steering.Deadline())
}

func (p *batmanPlane) followsPackets(now time.Time) bool { return p.followsFrames(now) }

func (p *batmanPlane) describe(a answer) {
	p.rescuer.describe(a)
	p.lookout.describe(a)
	if a.stats != nil {
		a.stats.Detours = p.steerer.Detours()
	}
}
