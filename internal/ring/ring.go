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
func (r *Ring) Take(now time.Time, to [6]byte, since time.Time) (packets [][]byte) {
	for i := range Size {
		if e := &r.entries[(r.next+i)%Size]; e.to == to && !e.at.Before(since) && now.Sub(e.at) <= MaxAge {
			packets = append(packets, e.packet)
			*e = entry{}
		}
	}
	return packets
}
