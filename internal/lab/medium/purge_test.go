package medium

import (
	"math/rand/v2"
	"testing"
)

// The limit is worked out from the radio's sums alone, and the queues drop by their own rule.
func TestAPurgeDropsNoFrameOfAnotherNeighbour(t *testing.T) {
	const dead = 2
	random, purged, queued := rand.New(rand.NewPCG(1, 2)), 0, 0
	for range 2000 {
		q := &txqs{drop: func(f Frame) {
			if f.To != dead {
				t.Fatalf("it has dropped a frame for node %d", f.To)
			}
		}}
		flows := 1 + random.IntN(4)
		fill := func(to, flows, frames int) {
			size := 60 + random.IntN(1440)
			for range frames {
				q.station(to).flow(uint32(random.IntN(flows))).add(waiting{Frame: Frame{To: to, Size: size}})
			}
		}
		frames := random.IntN(300)
		fill(dead, flows, frames)
		for to := range random.IntN(3) {
			fill(dead+1+to, 3, random.IntN(10))
		}
		purged, queued = purged+purge([]*txqs{q}, dead, flows), queued+frames
	}
	if purged < queued*3/4 {
		t.Errorf("it has dropped only %d of %d", purged, queued)
	}
}
