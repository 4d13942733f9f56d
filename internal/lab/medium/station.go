package medium

import (
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Access is an access category of 802.11. Background counts as best effort.
type Access uint8

// The categories.
const (
	BestEffort Access = iota
	Video
	Voice
	categories
)

// AccessOf returns the category of an 802.1D priority.
func AccessOf(priority uint8) Access {
	return [8]Access{4: Video, 5: Video, 6: Voice, 7: Voice}[priority&7]
}

// Priority returns an 802.1D priority of the category.
func (a Access) Priority() uint8 { return [categories]uint8{Video: 5, Voice: 6}[a] }

// station is one radio.
type station struct {
	node, channel int
	queues        [categories]queue
	contenders    [categories]*contender
	nextSample    map[int]time.Duration

	busySince, busyUntil time.Duration
	sendsUntil           time.Duration
	garbled              time.Duration // when it last heard two signals at once
}

// contender backs off, sends and retries one burst at a time.
type contender struct {
	*station
	serves     []queue // the most urgent first
	current    *burst
	attempt    int
	onAir      bool
	began, due time.Duration
}

// newStation gives each category a contender of its own, as EDCA does, so that one sends while another backs off. All
// have the same window, as in an IBSS. hwsim's radio has one contender, whose urgent frames wait for the retries under way.
func (m *Medium) newStation(node, channel int) *station {
	s := &station{node: node, channel: channel, nextSample: map[int]time.Duration{}}
	if m.driver == scene.Hwsim {
		urgent, data := &fifo{}, &fifo{}
		only := &contender{station: s, serves: []queue{urgent, data}}
		s.queues, s.contenders = [...]queue{data, urgent, urgent}, [...]*contender{only, only, only}
		return s
	}
	drop := func(f Frame) { m.radios.Report(f, Status{Dropped: true}) }
	for access := range categories {
		s.queues[access] = &txqs{voice: access == Voice, drop: drop}
		s.contenders[access] = &contender{station: s, serves: s.queues[access : access+1]}
	}
	return s
}

func (s *station) hear(now, until time.Duration) {
	if s.busyUntil > now {
		s.garbled = now
	} else {
		s.busySince = now
	}
	s.busyUntil = max(s.busyUntil, until)
}
