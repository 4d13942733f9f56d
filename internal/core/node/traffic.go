package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// A healthy link's packets stay in the kernel. Its log only rings a bell now and then, with the link's counts. A neighbour that
// is heard is alive, so the link is polled only while it is sent packets into silence, or has a tally to carry.

const (
	// recently is for how long a frame from the neighbour stands in for a poll.
	recently = 20 * time.Millisecond
	// A flow often begins with a burst, of the packets that have waited for its route. Among hidden nodes a few frames
	// of ours in that burst can start collisions that go on for seconds. So a link that was idle gets none at first.
	idleAfter, quietStart = 2 * time.Second, 250 * time.Millisecond
	// A link that is sent so many packets from one poll to the next has little airtime to spare, and is polled less often.
	densePackets, densePause = 4, 36 * time.Millisecond
	// longestUnpolled is for a link that works in one direction only.
	longestUnpolled = 500 * time.Millisecond
	// On a crowded channel a neighbour waits long for its turn, and each poll may collide. These then stand for those two.
	crowdedRecently, crowdedUnpolled = 250 * time.Millisecond, 2 * time.Second
	// The packets just after a bell ring none, so the counts are read once more if no other bell comes. That
	// is soon where no poll has gone: a sender that waits for answers may just have stopped for want of them.
	soonAfter, longAfter = 10 * time.Millisecond, 100 * time.Millisecond
)

// use is what is known of a link that carries traffic.
type use struct {
	mesh.Link
	tally.Counts
	began           time.Time // after it had been idle
	probed, tallied time.Time
	probedAfter     uint32 // so many packets
	nextLook        time.Time
}

// useOf forgets the links that have long been idle, if the link is a new one.
func (n *Node) useOf(now time.Time, link mesh.Link) *use {
	i := slices.IndexFunc(n.uses, func(u *use) bool { return u.Link == link })
	if i < 0 {
		n.uses = slices.DeleteFunc(n.uses, func(u *use) bool { return now.Sub(u.Sent) > idleAfter && u.nextLook.IsZero() })
		n.uses = append(n.uses[max(len(n.uses)-tally.MaxNeighbours+1, 0):], &use{Link: link})
		i = len(n.uses) - 1
	}
	return n.uses[i]
}

func (n *Node) takeTraffic(now time.Time, t Traffic) {
	if !n.isLogged(t.Link.Interface) {
		return
	}
	u := n.useOf(now, t.Link)
	if t.Sent.Sub(u.Sent) > idleAfter && !n.receipts.IsWatching(now) {
		u.began = now
	}
	if !u.Sent.IsZero() {
		n.budget.packets += max(int(int32(t.Packets-u.Packets)), 0)
	}
	u.Counts, u.nextLook = t.Counts, time.Time{}
	if t.Rung {
		n.budget.bells++
		u.nextLook = now.Add(n.state.Log.Pause + longAfter)
		n.noteCarried(now, t)
	}
	if n.links.Has(t.Link) {
		n.packets[t.Link] = max(n.packets[t.Link], n.packets[t.Link]+uint64(int32(t.Packets-uint32(n.packets[t.Link]))))
	}
	if n.isWatching(now) {
		n.out.Queries.Logs = true
	}
	isStarting := now.Sub(u.began) < quietStart
	if n.salvages() {
		n.receipts.Carried(now, t.Link, t.Counts, !isStarting)
	}
	if n.profile.Layer == MeshPoint {
		return
	}
	n.links.Logged(now, t.Link, t.Heard)
	if isStarting {
		u.nextLook = u.began.Add(quietStart)
	} else {
		n.check(now, u, t.Rung)
	}
}

func (n *Node) noteCarried(now time.Time, t Traffic) {
	if n.profile.Layer == Batman {
		n.links.Meet(now, t.Link)
		n.batman.Carried(now, t.Link)
	}
	if n.profile.Observes && n.links.State(t.Link) == veto.Down {
		n.links.WantedLink(now, t.Link) // nothing else would show when its packets arrive again
	}
}

// check sends a link the poll or the tally that is due, and sets when to look at it again.
func (n *Node) check(now time.Time, u *use, rung bool) {
	proofLasts, mostUnpolled := recently, longestUnpolled
	if n.links.IsCrowded(u.Interface) {
		proofLasts, mostUnpolled = crowdedRecently, crowdedUnpolled
	}
	unprobed, isHeard := u.Sent.After(u.probed), now.Sub(u.Heard) < proofLasts
	probes := unprobed && ((!isHeard && u.Sent.After(u.Heard)) || now.Sub(u.probed) >= mostUnpolled)
	if probes && rung && u.Packets-u.probedAfter >= densePackets && now.Sub(u.probed) < densePause {
		probes, u.nextLook = false, now.Add(n.state.Log.Pause+soonAfter)
	}
	if !probes && isHeard && (rung || (unprobed && u.Sent.After(u.Heard))) {
		u.nextLook = now.Add(n.state.Log.Pause + soonAfter)
	}
	if n.links.IsCalm(u.Link) && n.takesTallies(now, u.Link) && u.tallied.Before(u.SentTallied.Add(tally.Settle)) {
		interval := n.receipts.IntervalOf(u.Link)
		due := u.tallied.Add(interval)
		switch {
		case now.Before(due):
		case n.methods[u.Interface] == feedback.Polled:
			probes, due = true, now.Add(interval)
		case !isHeard: // nothing would show that it was lost, so it waits for an echo's answer
			probes, due = true, now
		default:
			n.out.Messages.Tallies, due = append(n.out.Messages.Tallies, u.Link), now.Add(interval)
			n.noteTallied(now, u)
		}
		u.nextLook = deadline.Earliest(u.nextLook, due.Add(n.state.Log.Pause)) // a bell will come first, if the flow goes on
	}
	if probes {
		n.links.Follow(now, u.Link)
	}
}

func (n *Node) noteTallied(now time.Time, u *use) {
	u.tallied = now
	n.receipts.Tallied(now, u.Link)
}

// takesTallies is false where the driver reports each frame that fails. What else is lost has been dropped by a full queue.
func (n *Node) takesTallies(now time.Time, link mesh.Link) bool {
	method := n.methods[link.Interface]
	return !n.load.isAside && method != feedback.Trusted && method != feedback.Audited && n.receipts.TakesTallies(now, link)
}

// withTallies has each poll of a healthy link carry one.
func (n *Node) withTallies(now time.Time, probes []monitor.Probe) (all []Probe) {
	for _, p := range probes {
		carries := false
		if i := slices.IndexFunc(n.uses, func(u *use) bool { return u.Link == p.Link }); i >= 0 && (!p.Echo || n.methods[p.Interface] != feedback.Polled) {
			u := n.uses[i]
			u.probed, u.probedAfter, carries = now, u.Packets, !p.Echo && n.takesTallies(now, p.Link)
			if carries && n.links.State(p.Link) == veto.Up {
				n.noteTallied(now, u)
			}
		}
		all = append(all, Probe{p, carries, carries && n.links.State(p.Link) != veto.Up})
	}
	return all
}

func (n *Node) lookAtUses(now time.Time) {
	for _, u := range n.uses {
		if deadline.Due(u.nextLook, now) {
			u.nextLook, n.out.Queries.Counts = time.Time{}, append(n.out.Queries.Counts, u.Link)
		}
	}
}

func (n *Node) nextLook() (at time.Time) {
	for _, u := range n.uses {
		at = deadline.Earliest(at, u.nextLook)
	}
	return at
}

// awaitedLinks returns those whose poll or echo has had no answer.
func (n *Node) awaitedLinks() (links []mesh.Link) {
	for _, u := range n.uses {
		if n.links.AwaitsAnswer(u.Link) {
			links = append(links, u.Link)
		}
	}
	return links
}

// isInUse reports whether the log has lately shown packets for a link that is not down.
func (n *Node) isInUse(now time.Time, link mesh.Link) bool {
	isIt := func(u *use) bool { return u.Link == link && now.Sub(u.Sent) < idleAfter }
	return n.profile.Layer != MeshPoint && n.links.State(link) != veto.Down && slices.ContainsFunc(n.uses, isIt)
}

func (n *Node) noteHeard(now time.Time, counts Input) {
	if t, isTraffic := counts.(Traffic); isTraffic {
		n.links.Logged(now, t.Link, t.Heard)
	}
}
