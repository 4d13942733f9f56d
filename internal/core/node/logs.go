package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Most drivers give no failed frame back, and mac80211's queues drop frames in silence. So the host logs what it sends and hears.
// The logs are read only when something is to be judged by them: the executor asks before each input, and before each step.

const (
	// freshFor is how long after a reading the logs need no other for that.
	freshFor = 5 * time.Millisecond
	// watchInterval is the longest pause between two readings while the node follows each packet.
	watchInterval = 100 * time.Millisecond
)

// chooseLog keeps none where hellos find the failures, as on a wire: the log costs every packet something.
func (n *Node) chooseLog(iface int, method feedback.Method) {
	logged := slices.DeleteFunc(slices.Clone(n.state.Log.Interfaces), func(i int) bool { return i == iface })
	wanted := (n.profile.Salvage || n.profile.Observes) && (method != feedback.ByHellos || n.profile.Upstream)
	if n.profile.Layer == Batman {
		wanted = !n.profile.iface(iface).Wired // nothing else shows which links are in use
	}
	if wanted {
		logged = append(logged, iface)
	}
	n.state.Log.Interfaces, n.restate = logged, true
	n.out.Queries.Logs = n.out.Queries.Logs || wanted // the first reading says from when it is whole
}

func (n *Node) isLogged(iface int) bool { return slices.Contains(n.state.Log.Interfaces, iface) }

func (n *Node) logsAreStale(now time.Time) bool {
	return len(n.state.Log.Interfaces) > 0 && now.Sub(n.logsRead) >= freshFor
}

// needsLogs reports whether they are to be read before an input is handled.
func (n *Node) needsLogs(now time.Time, input Input) bool {
	switch in := input.(type) {
	case Feedback:
		return in.Packet != nil && n.logsAreStale(now)
	case Queued, HeldFrame:
		return n.logsAreStale(now)
	case PeerFrame:
		return n.logsAreStale(now) && isJudgedByLogs(in.Data)
	}
	return false
}

// isWatching reports whether the node follows each packet, as it does during trouble and while a flow takes a way round.
func (n *Node) isWatching(now time.Time) bool {
	goesRound := func(o fib.Override) bool { return o.Kind == fib.Detour || o.Kind == fib.Bypass }
	if n.profile.Observes {
		return n.profile.Layer == MeshPoint || n.observer.IsCounting(now)
	}
	return n.receipts.IsWatching(now) || len(n.state.Steering.Rules) > 0 || slices.ContainsFunc(n.state.Routes, goesRound)
}

// nextReading is for an observer, which counts the packets that come for a route that is gone. Those ring no bell.
func (n *Node) nextReading() time.Time {
	if !n.profile.Observes || len(n.state.Log.Interfaces) == 0 || !n.observer.IsCounting(n.logsRead) {
		return time.Time{}
	}
	return n.logsRead.Add(watchInterval)
}

func (n *Node) takeLogs(now time.Time, logs Logs) {
	for _, log := range logs {
		if n.profile.Observes {
			n.observeLog(now, log)
			continue
		}
		for i := range log.Sent {
			n.describeSent(log.Interface, &log.Sent[i])
		}
		if !n.salvages() {
			log.Sent = nil
		}
		n.receipts.Read(now, log)
	}
	n.logsRead, n.loggedAsVideo = now, n.state.Hurried
	n.receipts.LogsRead()
	n.takeFramesAfterLogs(now)
}

// describeSent adds how a packet was routed and queued.
func (n *Node) describeSent(iface int, s *receipt.Sent) {
	link := mesh.Link{Interface: iface, MAC: s.To}
	if u, isFrame := batadv.ParseUnicast(s.Packet); isFrame {
		s.Video = n.batman.Sent(s.At, link, u.Destination) && mesh.ClassPriority+int(batadv.Class(s.Packet)) < mesh.LeastVideoPriority
		return
	}
	h, _ := ippacket.ParseStart(s.Packet) // the book ignores a malformed one
	if n.profile.Layer == IP {
		s.Passage = n.bypasses.PassageOf(mesh.Flow{Source: h.Source, Destination: h.Destination}, link)
	}
	s.Video = isHurried(n.loggedAsVideo, h.Destination) && h.Class < videoClass
}
