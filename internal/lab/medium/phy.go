package medium

import (
	"cmp"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Retries is how often a unicast frame is repeated before it has failed.
const Retries = 7

const (
	macOverhead = 36 // header, LLC and checksum
	ackSize     = 14
	cwMax       = 1023
)

// phy is the timing of IEEE 802.11's distributed coordination.
type phy struct {
	slot, sifs, preamble time.Duration
	cwMin                int
	rates                [Retries + 1]float64 // Mbit/s, by attempt
	basic                float64              // of broadcasts and ACKs
}

var phys = map[scene.PHY]phy{
	scene.OFDM: {9 * time.Microsecond, 10 * time.Microsecond, 26 * time.Microsecond, 15, [...]float64{24, 24, 24, 12, 12, 6, 6, 6}, 6},
	scene.DSSS: {20 * time.Microsecond, 10 * time.Microsecond, 192 * time.Microsecond, 31, [...]float64{11, 11, 11, 11, 11, 11, 11, 11}, 2},
}

func (p phy) difs() time.Duration { return p.sifs + 2*p.slot }

func (p phy) window(attempt int) int { return min((p.cwMin+1)<<attempt-1, cwMax) }

func (p phy) sending(bytes int, rate float64) time.Duration {
	return p.preamble + time.Duration(float64(8*bytes)/rate*float64(time.Microsecond))
}

// airtime includes the ACK, or the wait for it.
func (p phy) airtime(to, bytes, attempt int, bitrate float64) time.Duration {
	if to == Broadcast {
		return p.sending(bytes, p.basic)
	}
	return p.sending(bytes, cmp.Or(bitrate, p.rates[attempt])) + p.sifs + p.sending(ackSize, p.basic)
}
