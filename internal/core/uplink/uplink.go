// Package uplink judges a gateway's way out of the mesh by the traffic that it has. The uplink is dead when nothing has come
// back for some seconds, though packets have gone out that should have had an answer. It reads no clock and opens no socket.
package uplink

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

const (
	// Interval is the pause between two readings, while there is traffic.
	Interval = 500 * time.Millisecond
	// deadAfter outlasts the stalls of a mobile network, and takes in three retransmissions of TCP's.
	deadAfter = 6 * Interval
	// regular is the longest pause in the answers of a flow that is being answered. TCP always is.
	regular = 3 * Interval
	// untriedAfter is how long a verdict stands with no traffic to bear it out. The flows have gone to another gateway then.
	untriedAfter = time.Minute
)

// So many hosts that have never answered must be asked in vain. Fewer may simply be off.
const leastNewHosts = 3

// MaxFlows is how many are remembered.
const MaxFlows = 256

// Flow is the packets to and from one port of a host outside.
type Flow struct {
	Remote   netip.AddrPort
	Protocol uint8
}

// Packet is one that has crossed the uplink.
type Packet struct {
	Flow
	// NeedsAnswer is set for a TCP segment that must be acknowledged.
	NeedsAnswer bool
}

// Read takes the start of an IPv4 packet that comes in, or goes out. It reports false for one that shows nothing.
// An ICMP error is such a one, since a router just beyond the modem may send it.
func Read(start []byte, isIncoming bool) (Packet, bool) {
	const echoReply, echoRequest, finSyn = 0, 8, 3
	h, err := ippacket.ParseStart(start)
	if err != nil || h.LaterFragment || !h.Destination.IsGlobalUnicast() {
		return Packet{}, false
	}
	body, remote, portAt := start[h.Offset:], h.Destination, 2
	if isIncoming {
		remote, portAt = h.Source, 0
	}
	p := Packet{Flow: Flow{netip.AddrPortFrom(remote, 0), h.Protocol}}
	switch {
	case h.Protocol == ippacket.ICMP:
		return p, len(body) > 0 && (body[0] == echoReply || body[0] == echoRequest)
	case h.Protocol == ippacket.TCP && len(body) >= 14:
		p.NeedsAnswer = body[13]&finSyn != 0 || h.Length-h.Offset > int(body[12]>>4)*4
		fallthrough
	case h.Protocol == ippacket.UDP && len(body) >= 4:
		p.Remote = netip.AddrPortFrom(remote, binary.BigEndian.Uint16(body[portAt:]))
	}
	return p, true
}

// answers are the times of a flow's last two readings that had any.
type answers struct{ last, before time.Time }

// Judge has the state of one uplink. Its zero value has seen nothing.
type Judge struct {
	// Probes is set if the owner has named hosts to ping. Their silence then bears out a verdict, and their answer ends it.
	Probes bool

	flows    map[Flow]answers
	answered time.Time
	// These are of the packets since then that should have had an answer.
	firstVain, lastVain time.Time
	newHosts            map[netip.Addr]bool
	dead                bool
}

// IsDead reports the verdict.
func (j *Judge) IsDead() bool { return j.dead }

// IsInDoubt reports whether packets have been sent in vain.
func (j *Judge) IsInDoubt() bool { return !j.firstVain.IsZero() }

// Take takes one reading: some of the packets that have come in since the last, and if there were none, some that have gone out.
func (j *Judge) Take(now time.Time, incoming, outgoing []Packet) {
	if j.flows == nil {
		j.flows, j.newHosts = map[Flow]answers{}, map[netip.Addr]bool{}
	}
	for _, p := range incoming {
		j.noteAnswer(now, p.Flow)
	}
	if len(incoming) > 0 {
		j.answered = now
	}
	if len(incoming) > 0 || (now.Sub(j.lastVain) > untriedAfter && (!j.dead || !j.Probes)) {
		j.firstVain, j.lastVain, j.dead = time.Time{}, now, false
		clear(j.newHosts)
	}
	if len(incoming) > 0 {
		return
	}
	for _, p := range outgoing {
		if j.isInVain(p) {
			j.firstVain, j.lastVain = deadline.Earliest(j.firstVain, now), now
		}
	}
	// A pause in the traffic is no silence. The first packet that was seen may have followed others by two readings.
	j.dead = j.dead || (j.IsInDoubt() && now.Sub(j.answered) >= deadAfter && j.lastVain.Sub(j.firstVain) >= deadAfter/2)
}

func (j *Judge) noteAnswer(now time.Time, flow Flow) {
	a, known := j.flows[flow]
	if !known && len(j.flows) >= MaxFlows {
		maps.DeleteFunc(j.flows, func(_ Flow, old answers) bool { return now.Sub(old.last) > regular })
	}
	if (known || len(j.flows) < MaxFlows) && !a.last.Equal(now) {
		j.flows[flow] = answers{now, a.last}
	}
}

// isInVain is false of a flow that gets no answers anyway, or only now and then, as a stream of video may.
func (j *Judge) isInVain(p Packet) bool {
	a, wasAnswered := j.flows[p.Flow]
	switch {
	case j.Probes:
		return true // the pings that follow will tell
	case wasAnswered && p.NeedsAnswer:
		return j.answered.Sub(a.last) < untriedAfter
	case wasAnswered && p.Protocol != ippacket.TCP:
		return j.answered.Sub(a.last) <= regular && a.last.Sub(a.before) <= regular
	case p.NeedsAnswer && len(j.newHosts) < leastNewHosts:
		j.newHosts[p.Remote.Addr()] = true
	}
	return p.NeedsAnswer && len(j.newHosts) >= leastNewHosts
}
