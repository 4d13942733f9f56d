// Package timing has the times that ulfra does not choose: those of radios and of routing daemons.
// Each core derives its own timers from these, from the lfn and from what it measures, in its timers.go.
package timing

import "time"

const (
	// FrameFails is the longest that a frame takes to use up its retries, on 802.11g with the channel to itself.
	// It usually takes half of that.
	FrameFails = 40 * time.Millisecond
	// StatusWait is how long a frame's status is waited for: its retries, and the driver's way back to the daemon.
	StatusWait = FrameFails + 10*time.Millisecond
	// DaemonRejoins is how long a routing daemon may take to use a neighbour again that it has given up.
	DaemonRejoins = 15 * time.Second
)
