package receipt

import (
	"cmp"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// A packet must not meet the same connection tracking twice: NAT would take it for a new connection. So a relay
// whose only way leads back does not hand its packets back. It names them, and the neighbour sends them again from its own log.

// CameFrom returns the link by which a packet was heard, or the zero Link. What has been read of the log may have
// a packet's departure and not its arrival. That one is taken to have come as its flow does.
func (b *Book) CameFrom(packet []byte) mesh.Link {
	d, _ := DigestOf(packet) // a malformed one was not heard
	from := b.HeardBy(d.Sum)
	if c := b.courses[EndsOf(packet)]; c != nil {
		return cmp.Or(from, c.from)
	}
	return from
}

// HeardBy returns the link by which the log shows that a packet has come, from the sum of its digest.
func (b *Book) HeardBy(sum uint32) mesh.Link {
	if r, _ := b.heard.find(sum); r.link != nil {
		return r.link.Link
	}
	return mesh.Link{}
}

// Return names a packet to the neighbour that it came from.
func (b *Book) Return(key mesh.Link, packet []byte) {
	l := b.byLink[key]
	d, ok := DigestOf(packet)
	if l == nil || !l.cooperates || !ok {
		return
	}
	i := slices.IndexFunc(b.work.Sends, func(o Outgoing) bool { return o.Kind == Return && o.To == key && len(o.Digests) < MaxDigests })
	if i < 0 {
		i = len(b.work.Sends)
		b.send(l, Message{Kind: Return, ID: b.newID()})
	}
	b.work.Sends[i].Digests = append(b.work.Sends[i].Digests, d)
}

func (b *Book) takeReturn(from *link, m Message) {
	returned := map[uint32]int{} // packets that are alike have one sum
	for _, d := range m.Digests {
		returned[d.Sum]++
	}
	for _, e := range slices.Backward(from.entries) {
		if returned[e.Sum] == 0 || e.isGone() {
			continue
		}
		returned[e.Sum]--
		if e.doubt != nil {
			e.doubt.decide(backlog.Lost)
		} else {
			b.giveUp(e, false)
		}
	}
}
