package spot

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

const (
	// smallPacket is no larger than a check may be, so its loss says nothing of sizes.
	smallPacket = 256
	// So many rounds must show a fault, and three times as many on a crowded channel. An inquiry has spareRounds that show nothing.
	proofs, spareRounds = 3, 2
	// Collisions too spare small frames. So a link that drops large ones is avoided at once, and named after so many retries.
	confirmations = 2
	// discardPort is that of a canary. It has the TTL for just one relay.
	discardPort, canaryTTL = 9, 2
)

// inquiry is the rounds that follow a bad answer.
type inquiry struct {
	fault          control.Fault // that is suspected; empty if there is no inquiry
	rounds, proven int
	paddedIDs      []uint16
}

// judge takes the answer to a check, or to a round.
func (c *Checker) judge(now time.Time, l *link, m Message) {
	hasArrived, hasGoneOn := m.Size >= l.sample.Size || l.sample.Size <= smallPacket, slices.Contains(m.Fates, Forwarded)
	switch {
	case (l.fault == control.LargeFrames && hasArrived) || (l.fault == control.NoForwarding && hasGoneOn):
		c.acquit(now, l)
	case l.fault != "":
		// The padded check was queued ahead of this one, and so has been lost.
		c.endRound(now, l, l.fault == control.LargeFrames || hasStoppedCanary(l.flows, m.Fates))
	case l.isAvoided:
		if (l.finding.Fault == control.NoForwarding && hasGoneOn) || (l.finding.Fault == control.LargeFrames && m.Size >= l.finding.Bytes) {
			c.setFinding(l, control.Finding{}, false)
		}
	case now.Before(l.restUntil):
		l.proved = l.sample.Since
	case !hasGoneOn && slices.Contains(m.Fates, Stopped):
		c.begin(now, l, control.NoForwarding, 1)
	case !hasArrived:
		c.begin(now, l, control.LargeFrames, 0)
	default:
		l.proved = l.sample.Since
	}
}

func (c *Checker) begin(now time.Time, l *link, fault control.Fault, proven int) {
	l.inquiry = inquiry{fault: fault, proven: proven}
	c.nextRound(now, l)
}

// tryAgain tests a link that is avoided. It may carry no traffic that would show its fault to be gone.
func (c *Checker) tryAgain(now time.Time, l *link) {
	l.retryLater(now)
	l.sample.Since = now
	if l.finding.Fault == control.LargeFrames {
		l.sample.Size = l.finding.Bytes
	}
	if l.finding.Fault == control.LargeFrames || l.finding.Fault == control.NoForwarding {
		c.begin(now, l, l.finding.Fault, c.proofsFor(l)-1)
	} else {
		c.ask(now, l, nil)
	}
}

func (c *Checker) proofsFor(l *link) int {
	if c.config.IsCrowded(l.Link) {
		return 3 * proofs
	}
	return proofs
}

func (c *Checker) nextRound(now time.Time, l *link) {
	l.rounds++
	if l.fault == control.LargeFrames {
		c.lastID++
		l.paddedIDs = append(l.paddedIDs, c.lastID)
		c.work.Sends = append(c.work.Sends, Outgoing{To: l.Link, Message: Message{Kind: Check, ID: c.lastID}, PadTo: l.sample.Size})
		c.ask(now, l, nil)
		return
	}
	// The neighbour has a route to some of this node's addresses, and most likely to those that are like its own.
	flows, peers := slices.Clone(l.sample.Flows), c.config.AddressesOf(l.Link)
	byLikeness := func(a, b netip.Addr) int { return likeness(b, peers) - likeness(a, peers) }
	for _, own := range slices.SortedStableFunc(slices.Values(c.config.OwnAddresses()), byLikeness) {
		isOfFamily := slices.ContainsFunc(l.sample.Flows, func(f mesh.Flow) bool { return f.Destination.Is4() == own.Is4() })
		if end := netip.AddrPortFrom(own, discardPort); own.IsGlobalUnicast() && isOfFamily && len(flows) < MaxFlows {
			flows = append(flows, mesh.Flow{Source: own, Destination: own})
			c.work.Canaries = append(c.work.Canaries, Canary{l.Link, ippacket.NewUDP(end, end, canaryTTL, []byte{byte(c.lastID)})})
		}
	}
	if l.rounds == 1 {
		l.due = now.Add(roundPause) // a check would overtake the first canaries
	} else {
		c.ask(now, l, flows)
	}
}

// likeness returns the length of the longest prefix that an address shares with any of some others.
func likeness(address netip.Addr, others []netip.Addr) int {
	bits := address.BitLen()
	for bits > 0 && !slices.ContainsFunc(others, netip.PrefixFrom(address, bits).Contains) {
		bits--
	}
	return bits
}

func (c *Checker) endRound(now time.Time, l *link, proves bool) {
	if proves {
		l.proven++
	}
	switch needed := c.proofsFor(l); {
	case l.proven >= needed:
		finding := control.Finding{Fault: l.fault}
		if l.fault == control.LargeFrames {
			finding.Bytes = l.sample.Size
		}
		if !l.isAvoided {
			l.retry = 0
			l.retryLater(now)
		} else if l.confirmed < confirmations {
			l.confirmed++
			c.work.Changed = append(c.work.Changed, l.Link)
		}
		c.setFinding(l, finding, true)
		l.inquiry = inquiry{}
	case l.rounds >= needed+spareRounds: // a relay that has no route back forwards no canary, and stops none
		c.acquit(now, l)
	default:
		l.due = now.Add(roundPause)
	}
}

// acquit ends an inquiry that has found the link sound.
func (c *Checker) acquit(now time.Time, l *link) {
	if !l.isAvoided {
		l.restUntil = now.Add(restAfter)
	}
	l.asked, l.due, l.inquiry, l.proved = time.Time{}, time.Time{}, inquiry{}, l.sample.Since
	c.setFinding(l, control.Finding{}, false)
}
