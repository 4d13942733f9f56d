package dot11

import "time"

// MeshPath is an entry of 802.11s's forwarding table.
type MeshPath struct {
	Destination, NextHop [6]byte
	Sequence, Metric     uint32
	Hops                 int // zero if the kernel does not say
	Expires              time.Duration
	Active, Fixed        bool
}

// Counter is a station counter, which a driver may leave out.
type Counter struct {
	Value uint32
	Known bool
}

// Since returns how far the counter has risen. One that was reset has not.
func (c Counter) Since(earlier Counter) uint32 {
	if rise := c.Value - earlier.Value; c.Known && earlier.Known && int32(rise) > 0 {
		return rise
	}
	return 0
}
