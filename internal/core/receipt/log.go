package receipt

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// Log is what an interface has sent and heard since it was last read.
// While all is well that may be hours ago, and then it has the last of that time.
type Log struct {
	Interface int
	Sent      []Sent
	Heard     []Heard
	// Missed is the time until which Heard may lack a packet, or zero.
	Missed time.Time
	// Arrivals has the destinations of the heard packets, if Observed is set.
	Arrivals []Arrival
	Observed bool

	unvouched []unvouched
}

// Sent is a packet that was given to the driver.
type Sent struct {
	To      mesh.MAC
	At      time.Time
	Packet  []byte
	Cut     bool // Packet is only its start, since it is too old to be sent again
	Video   bool // it was expedited into that queue
	Passage Passage
}

// Heard is a packet that has come from a neighbour.
type Heard struct {
	From mesh.MAC
	At   time.Time
	Digest
}

// Arrival is where such a packet was bound.
type Arrival struct {
	Destination netip.Addr
	At          time.Time
}

// unvouched is a flow whose packets have come in a form that has no digest: merged by GRO, or with a checksum that only a veth accepts.
type unvouched struct {
	ends mesh.Flow
	flow uint32
	at   time.Time
}

// MaxUnvouched is how many such flows a node tells apart. With more, it vouches for none.
const MaxUnvouched = 16

// AddSent copies a packet that the log has recorded.
func (l *Log) AddSent(now time.Time, p tally.Packet) {
	if p.Cut || p.Segment > 0 {
		return // it is not what the neighbour hears
	}
	s := Sent{To: p.Neighbour, At: p.At, Packet: p.Data}
	if now.Sub(p.At) > keptWhole {
		s.Packet, s.Cut = p.Data[:min(len(p.Data), tally.Snap)], true
	}
	s.Packet = bytes.Clone(s.Packet)
	if h, err := ippacket.Parse(s.Packet); err == nil {
		inner := ippacket.Tunnelled(h, s.Packet)
		if h, err := ippacket.Parse(inner); err == nil {
			ippacket.FinishChecksum(h, inner) // the digest covers it
		}
	}
	l.Sent = append(l.Sent, s)
}

// AddHeard takes the digests of one.
func (l *Log) AddHeard(p tally.Packet) {
	if l.Observed {
		l.Arrivals = append(l.Arrivals, Arrival{EndsOf(p.Data).Destination, p.At})
	}
	h, _ := ippacket.ParseStart(p.Data) // a frame of batman-adv has none
	inner := ippacket.Tunnelled(h, p.Data)
	innerHeader, _ := ippacket.ParseStart(inner)
	digests, understood := make([]Digest, 0, 1), !ippacket.IsUnfinished(innerHeader, inner)
	if p.Segment > 0 {
		digests, understood = AppendSegments(digests, p.Data, p.Segment)
	} else if d, ok := DigestOf(p.Data); ok {
		digests = append(digests, d)
	}
	for _, d := range digests {
		l.Heard = append(l.Heard, Heard{p.Neighbour, p.At, d})
	}
	if !understood && h.Source.IsValid() {
		l.unvouched, l.Missed = addUnvouched(l.unvouched, l.Missed,
			unvouched{mesh.Flow{Source: h.Source, Destination: h.Destination}, flowOf(h, p.Data), p.At})
	}
}

// addUnvouched keeps the newest last. It returns until when packets of any other flow may have been missed.
func addUnvouched(flows []unvouched, missed time.Time, u unvouched) ([]unvouched, time.Time) {
	flows = append(slices.DeleteFunc(flows, func(old unvouched) bool { return old.flow == u.flow }), u)
	if len(flows) > MaxUnvouched {
		return flows[1:], deadline.Latest(missed, flows[0].at)
	}
	return flows, missed
}

// wholeFor returns from when the node has the digest of every packet between two hosts that it has heard.
func (b *Book) wholeFor(ends mesh.Flow) time.Time {
	since := b.wholeSince
	for _, u := range b.unvouched {
		if u.ends == ends {
			since = deadline.Latest(since, u.at)
		}
	}
	return since
}

// receiptFor names the flows that it cannot vouch for. To a node that would not understand that, it vouches for no packet since theirs.
func (b *Book) receiptFor(now time.Time, q *question, heard []bool) Message {
	m := Message{Kind: Receipt, ID: q.ID, Span: now.Sub(b.wholeSince), Heard: heard}
	for _, u := range b.unvouched {
		if !q.Cooperates {
			m.Span = min(m.Span, now.Sub(u.at))
		} else if now.Sub(u.at) < MaxAge && len(heard) > 0 {
			m.Unvouched = append(m.Unvouched, u.flow)
		}
	}
	return m
}

// Read takes a log, and keeps its packets.
func (b *Book) Read(now time.Time, log Log) {
	b.wholeSince = deadline.Latest(b.wholeSince, log.Missed)
	for _, u := range log.unvouched {
		b.unvouched, b.wholeSince = addUnvouched(b.unvouched, b.wholeSince, u)
	}
	var l *link
	linkTo := func(mac mesh.MAC) *link {
		if l == nil || l.MAC != mac {
			l = b.link(now, mesh.Link{Interface: log.Interface, MAC: mac})
		}
		return l
	}
	for _, h := range log.Heard {
		if from := linkTo(h.From); from != nil {
			from.brought = h.At
		}
		b.wholeSince = deadline.Latest(b.wholeSince, b.heard.add(h.At, h.Digest, l))
	}
	for _, s := range log.Sent {
		if e := newEntry(s.At, s.Packet); e != nil && linkTo(s.To) != nil {
			b.readSent(l, e, s)
		}
	}
	for _, l := range b.links {
		if l.Interface == log.Interface {
			l.early = nil
		}
	}
}

func (b *Book) readSent(l *link, e *entry, s Sent) {
	if i := slices.IndexFunc(l.early, func(o *entry) bool { return o.Digest == e.Digest }); i >= 0 {
		l.early = slices.Delete(l.early, i, i+1)
		return
	}
	if s.Video {
		e.video, e.flow = true, e.flow+1
	}
	if s.Cut {
		b.remember(l, e)
	} else {
		if l.troubled.IsZero() && !b.relays {
			e.delivery = presumed
		}
		b.add(l, e)
	}
	b.follow(e, s.Passage)
}

// newEntry takes a packet, or its start.
func newEntry(at time.Time, packet []byte) *entry {
	if u, isFrame := batadv.ParseUnicast(packet); isFrame {
		return newFrameEntry(at, u, packet)
	}
	return newPacketEntry(at, packet)
}

func newPacketEntry(at time.Time, packet []byte) *entry {
	h, err := ippacket.ParseStart(packet)
	if err != nil {
		return nil
	}
	d, _ := DigestOf(packet) // it has been parsed
	e := &entry{Digest: d, packet: packet[:min(h.Length, len(packet))], sent: at, flow: flowOf(h, packet)}
	e.ends = mesh.Flow{Source: h.Source, Destination: h.Destination}
	switch {
	case h.Protocol != ippacket.TCP:
	case h.Offset+len(tcpHeader(h, packet)) == h.Length:
		e.content = bareAck
	default:
		e.content = segment
	}
	return e
}
