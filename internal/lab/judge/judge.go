// Package judge scores a flow by the numbered packets that reach its receiver.
// It knows nothing of any daemon's own counters.
package judge

import (
	"encoding/binary"
	"slices"
	"time"
)

// MinSize is the smallest payload that holds a number and a time.
const MinSize = 12

// Grace is how long after its end a flow's packets still count.
const Grace = 1500 * time.Millisecond

// Timely is the delay that voice bears. Aftermath is for how long a gap is put down to a failure.
const (
	Timely    = 50 * time.Millisecond
	Aftermath = 500 * time.Millisecond
)

// Payload returns a packet's contents.
func Payload(number int, sent time.Duration, size int) []byte {
	b := make([]byte, max(size, MinSize))
	binary.BigEndian.PutUint32(b, uint32(number))
	binary.BigEndian.PutUint64(b[4:], uint64(sent))
	return b
}

// Score is what became of a flow.
type Score struct {
	Sent       int           `json:"sent"`
	Delivered  int           `json:"delivered"`
	Duplicated int           `json:"duplicated"`
	Reordered  int           `json:"reordered"` // came after a packet that was sent later
	LongestGap time.Duration `json:"longest_gap_ns"`
	TotalDelay time.Duration `json:"total_delay_ns"`
	Late       int           `json:"late"` // took longer than Timely
	// FailureGaps has the longest gap that touches the Aftermath of each failure.
	FailureGaps []time.Duration `json:"failure_gaps_ns,omitempty"`
	// Delays has that of each packet that was Late, by its number.
	Delays map[int]time.Duration `json:"-"`
	// Gaps are all that touch one.
	Gaps []Span `json:"-"`
	// Recoveries has that from each failure, and Bounds that of a router which knows the scene.
	Recoveries []time.Duration `json:"recoveries_ns,omitempty"`
	Bounds     []time.Duration `json:"bounds_ns,omitempty"`
}

// Share returns a count as a percentage of the packets sent.
func (s Score) Share(count int) float64 { return 100 * float64(count) / float64(max(s.Sent, 1)) }

// MeanDelay returns the mean time from sender to receiver.
func (s Score) MeanDelay() time.Duration { return s.TotalDelay / time.Duration(max(s.Delivered, 1)) }

// Add joins the score of another flow.
func (s *Score) Add(o Score) {
	*s = Score{
		s.Sent + o.Sent, s.Delivered + o.Delivered, s.Duplicated + o.Duplicated, s.Reordered + o.Reordered,
		max(s.LongestGap, o.LongestGap), s.TotalDelay + o.TotalDelay, s.Late + o.Late, append(s.FailureGaps, o.FailureGaps...),
		nil, nil, append(s.Recoveries, o.Recoveries...), append(s.Bounds, o.Bounds...),
	}
}

// Judge stands at the receiver of one flow.
type Judge struct {
	score    Score
	failures []time.Duration
	seen     []bool
	highest  int
	last     time.Duration // the last arrival that moved the flow on
}

// New returns the judge of a flow of so many packets, with failures at the times given.
func New(packets int, failures []time.Duration) *Judge {
	return &Judge{score: Score{Sent: packets, FailureGaps: make([]time.Duration, len(failures))}, failures: failures, seen: make([]bool, packets), highest: -1}
}

func (j *Judge) gap(until time.Duration) {
	j.score.LongestGap = max(j.score.LongestGap, until-j.last)
	gap := Span{j.last, until}
	for i, at := range j.failures {
		if gap.follows(at) {
			j.score.FailureGaps[i] = max(j.score.FailureGaps[i], until-j.last)
		}
	}
	if slices.ContainsFunc(j.failures, gap.follows) {
		j.score.Gaps = append(j.score.Gaps, gap)
	}
}

// Receive takes a packet. A late or repeated one does not end a gap.
func (j *Judge) Receive(now time.Duration, payload []byte) {
	if len(payload) < MinSize || binary.BigEndian.Uint32(payload) >= uint32(len(j.seen)) {
		return
	}
	number := int(binary.BigEndian.Uint32(payload))
	if j.seen[number] {
		j.score.Duplicated++
		return
	}
	j.seen[number] = true
	j.score.Delivered++
	delay := now - time.Duration(binary.BigEndian.Uint64(payload[4:]))
	j.score.TotalDelay += delay
	if delay > Timely {
		j.score.Late++
		if j.score.Delays == nil {
			j.score.Delays = map[int]time.Duration{}
		}
		j.score.Delays[number] = delay
	}
	if number < j.highest {
		j.score.Reordered++
		return
	}
	if j.highest >= 0 {
		j.gap(now)
	}
	j.highest, j.last = number, now
}

// Score returns the result. If the flow's last packets never came, the time from
// the last arrival until its end is a gap too.
func (j *Judge) Score(end time.Duration) Score {
	if j.highest < len(j.seen)-1 {
		j.gap(end)
	}
	return j.score
}
