package spot

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// This file reads the newest end of the logs. The host calls it, and stops at the first packets that settle a question.

// Log is that of one interface. Each method passes on the packets since a time, newest first, until it is told to stop.
type Log interface {
	LatelySent(since time.Time, visit func(tally.Packet) (more bool))
	LatelyHeard(since time.Time, visit func(tally.Packet) (more bool))
}

// Limits of a sample.
const sampledPackets, sampledFlows = 16, MaxFlows / 2

// Sample is what a link has been sent between two times. Take fills it in.
type Sample struct {
	mesh.Link
	Since, Until time.Time
	Size         int // of the largest packet, or zero if there was none
	Flows        []mesh.Flow
	// IsAnswered is set if packets have lately come back for the flow of the largest.
	IsAnswered bool
}

// describe returns a packet's size on the link, and its header. In a frame of batman-adv that is the client's, with no TTL.
func describe(p tally.Packet) (size int, h ippacket.Header) {
	const leastTCPHeaders = 40
	data := p.Data[:min(len(p.Data), tally.Snap)] // as much as the receiver's log has
	if u, isFrame := batadv.ParseUnicast(data); isFrame {
		h, _ = ippacket.ParseStart(u.Packet()) // the size of any other frame is not known
		h.TTL = 0
		return len(data) - len(u.Packet()) + h.Length, h
	}
	h, _ = ippacket.ParseStart(data) // a malformed one has no size
	if p.Segment > 0 && h.Protocol == ippacket.TCP {
		return p.Segment + leastTCPHeaders, h
	} else if p.Segment > 0 {
		return p.Segment, h
	}
	return h.Length, h
}

func flowOf(h ippacket.Header) mesh.Flow {
	return mesh.Flow{Source: h.Source, Destination: h.Destination}
}

// isCanary reports whether a flow is one of the packets that a node sends to itself through a neighbour.
func isCanary(f mesh.Flow) bool { return f.Source == f.Destination }

// Take returns the sample of the last few packets, with the time of the oldest as its start.
func (s Sample) Take(log Log) Sample {
	var newest time.Time
	var back mesh.Flow
	count := 0
	log.LatelySent(s.Since, func(p tally.Packet) bool {
		if count > 0 && newest.Sub(p.At) > sampleSpan {
			return false
		}
		if p.Neighbour != s.MAC || p.At.After(s.Until) {
			return true
		}
		size, h := describe(p)
		if count == 0 {
			newest = p.At
		}
		if size > s.Size {
			s.Size, back = size, mesh.Flow{Source: h.Destination, Destination: h.Source}
		}
		s.Since = p.At
		if flow := flowOf(h); h.TTL > 0 && !isCanary(flow) && len(s.Flows) < sampledFlows && !slices.Contains(s.Flows, flow) {
			s.Flows = append(s.Flows, flow)
		}
		count++
		return count < sampledPackets
	})
	if count > 0 {
		log.LatelyHeard(s.Since, func(p tally.Packet) bool {
			_, h := describe(p)
			s.IsAnswered = flowOf(h) == back
			return !s.IsAnswered
		})
	}
	return s
}

// Sighting is what the logs show of a neighbour's check. Look fills it in.
type Sighting struct {
	From  mesh.Link
	Came  time.Time
	Check Message
	// Largest is the size of the largest packet that was heard, or the first that is as large as the check says.
	Largest int
	// Heard has the TTL with which each flow has come, or zero, and SentOn says whether the flow has left again.
	Heard  [MaxFlows]uint8
	SentOn [MaxFlows]bool
	// EndsHere marks the flows that are for this node, and so need no search.
	EndsHere [MaxFlows]bool
}

// Look searches the log of the check's interface, and then all the node's logs.
// A packet counts as sent on whatever its source has become, since NAT may have changed that.
func (s Sighting) Look(in Log, all []Log) Sighting {
	since, flows := s.Came.Add(-s.Check.Span), s.Check.Flows
	unheard := 0
	for i := range flows {
		if !s.EndsHere[i] {
			unheard++
		}
	}
	unsent := unheard
	in.LatelyHeard(since, func(p tally.Packet) bool {
		if p.Neighbour == s.From.MAC {
			size, h := describe(p)
			s.Largest = max(s.Largest, size)
			i := slices.Index(flows, flowOf(h))
			if i >= 0 && !s.EndsHere[i] && s.Heard[i] == 0 && h.TTL > 1 && s.Came.Sub(p.At) >= leastAge/2 {
				s.Heard[i], unheard = h.TTL, unheard-1
			}
		}
		return s.Largest < s.Check.Size || unheard > 0
	})
	unsent -= unheard
	for i := 0; i < len(all) && unsent > 0; i++ {
		all[i].LatelySent(since, func(p tally.Packet) bool {
			_, h := describe(p)
			for i, flow := range flows {
				if h.Destination == flow.Destination && s.Heard[i] > 0 && h.TTL == s.Heard[i]-1 && !s.SentOn[i] {
					s.SentOn[i], unsent = true, unsent-1
				}
			}
			return unsent > 0
		})
	}
	return s
}
