package medium

import (
	"slices"

	"github.com/ulfra/ulfra/driverhooks/feedback"
)

// purge drops from the fattest flow until the radio is within the limit, whosever that flow is.
func purge(queues []*txqs, neighbour, flows int) (dropped int) {
	type queued struct {
		*flow
		in *txqs
	}
	var all []queued
	var radio, own feedback.Backlog
	for _, q := range queues {
		for _, t := range q.stations {
			for _, f := range slices.Concat(t.fresh, t.old) {
				all = append(all, queued{f, q})
				radio.Frames, radio.Bytes = radio.Frames+len(f.frames), radio.Bytes+f.bytes
				if t.to == neighbour {
					own.Frames, own.Bytes = own.Frames+len(f.frames), own.Bytes+f.bytes
				}
			}
		}
	}
	limit, purges := feedback.PurgeLimit(radio, own, flows)
	for ; purges && radio.Frames-dropped > limit; dropped++ {
		f := slices.MaxFunc(all, func(a, b queued) int { return a.bytes - b.bytes })
		oldest := f.frames[0]
		f.frames, f.bytes, f.in.bytes = f.frames[1:], f.bytes-oldest.Size, f.in.bytes-oldest.Size
		f.in.drop(oldest.Frame)
	}
	return dropped
}
