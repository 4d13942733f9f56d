package feedback

// Linux cannot purge the frames for one neighbour. But when a radio has more frames than its limit, mac80211 drops from
// whichever flow has the most bytes. So a limit that is lowered for an instant purges a dead neighbour, if its flows are the fattest.

// Backlog is what waits in mac80211's queues.
type Backlog struct{ Frames, Bytes int }

// PurgeLimit returns the lowest limit that drops only frames for the neighbour, which are of so many flows.
// The radio's backlog includes the neighbour's. It reports false if that limit would drop nothing.
func PurgeLimit(radio, neighbour Backlog, flows int) (limit int, purges bool) {
	const largestFrame = 2304
	others := radio.Frames - neighbour.Frames
	if neighbour.Frames == 0 || others <= 0 {
		return 1, neighbour.Frames > 1 // mac80211 takes a limit of zero for no change
	}
	// The radio's count of bytes is of memory, and so is no less than the others' frames have.
	otherBytes := min(radio.Bytes-neighbour.Bytes, others*largestFrame)
	// While the neighbour has more than this, one of its flows is fatter than all the others' together.
	kept := max(flows, 1) * (otherBytes*neighbour.Frames/max(neighbour.Bytes, 1) + 1)
	return others + kept, kept < neighbour.Frames
}
