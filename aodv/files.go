package aodv

import (
	"errors"
	"os"
	"time"
)

// sequenceReserve is how far ahead of the sequence number the state file is
// written. At the highest rate of requests that lasts for over a day.
const sequenceReserve = 1 << 20

// loadState reads the state file, and marks it as that of a running node.
func (r *Runner) loadState(now time.Time) Memory {
	m, err := LoadMemory(r.config.StateFile)
	cause, isFirstStart := "the last run did not stop cleanly", errors.Is(err, os.ErrNotExist)
	if err != nil {
		// Neighbours may remember our number. One from the clock has risen faster than requests could raise it.
		m, cause = Memory{Sequence: uint32(now.UnixMilli() / (1000 / (2 * rreqRateLimit))), Lost: true}, "cannot use the state file: "+err.Error()
	}
	// A file that cannot be marked may be one that an earlier run could not mark either.
	if err := r.reserve(m.Sequence); err != nil {
		m.Lost, isFirstStart, cause = true, false, "cannot write the state file: "+err.Error()
	}
	if isFirstStart {
		r.config.Log.Info("this is AODV's first start, so it waits before it routes freely", "wait", deletePeriod)
	} else if m.Lost {
		r.config.Log.Warn("AODV waits, and meanwhile takes only routes that their destinations have proved, so as to make no loop",
			"wait", deletePeriod, "cause", cause, "file", r.config.StateFile)
	}
	return m
}

func (r *Runner) reserve(from uint32) error {
	r.reserved = sequence(from + sequenceReserve)
	return Memory{Sequence: uint32(r.reserved), Lost: true}.Save(r.config.StateFile)
}

// keepAhead writes at most once an hour, however a neighbour makes the number jump.
func (r *Runner) keepAhead(now time.Time) {
	if !r.reserved.atLeast(r.router.seq) && now.Sub(r.lastSaved) > time.Hour {
		r.lastSaved = now
		r.warnUnsaved(r.reserve(uint32(r.router.seq)))
	}
}

func (r *Runner) warnUnsaved(err error) {
	if err != nil {
		r.config.Log.Warn("cannot write the state file; the next start will wait", "error", err)
	}
}
