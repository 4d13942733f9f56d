// Package ring keeps the last packets that an interface has sent, for links
// whose failed frames the driver does not give back.
package ring

import "time"

// Limits of a ring.
const (
	Size   = 256
	MaxAge = 3 * time.Second
)

type entry struct {
	to     [6]byte
	at     time.Time
	packet []byte
}

// Ring overwrites its oldest packet. Its zero value is empty.
type Ring struct {
	entries [Size]entry
	next    int
}

// Add copies a packet in.
func (r *Ring) Add(now time.Time, to [6]byte, packet []byte) {
	e := &r.entries[r.next]
	*e = entry{to, now, append(e.packet[:0], packet...)}
	r.next = (r.next + 1) % Size
}

// Take removes the packets sent to a neighbour since a time, and returns them in order.
func (r *Ring) Take(now time.Time, to [6]byte, since time.Time) [][]byte {
	return r.take(now, to, since, func([]byte) bool { return true })
}

// TakeLast does so with the wanted packets that were sent within a span of the last such.
func (r *Ring) TakeLast(now time.Time, to [6]byte, span time.Duration, wanted func(packet []byte) bool) [][]byte {
	for back := 1; back <= Size; back++ {
		if e := &r.entries[(r.next-back+Size)%Size]; e.to == to && wanted(e.packet) {
			return r.take(now, to, e.at.Add(-span), wanted)
		}
	}
	return nil
}

func (r *Ring) take(now time.Time, to [6]byte, since time.Time, wanted func([]byte) bool) (packets [][]byte) {
	for i := range Size {
		if e := &r.entries[(r.next+i)%Size]; e.to == to && !e.at.Before(since) && now.Sub(e.at) <= MaxAge && wanted(e.packet) {
			packets = append(packets, e.packet)
			*e = entry{}
		}
	}
	return packets
}
