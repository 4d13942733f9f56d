// Package judge scores a flow by the numbered packets that reach its receiver.
// It knows nothing of any daemon's own counters.
package judge

import (
	"cmp"
	"encoding/binary"
	"net/netip"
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

// alikeSize is how much of a repeated payload is alike.
// It is all that a receipt's digest covers, so only the judge can tell such packets apart.
const alikeSize = 96

// Repeated returns the contents of a packet of a flow that changes its value once in so many.
func Repeated(every, number int, sent time.Duration, size int) []byte {
	if every <= 1 {
		return Payload(number, sent, size)
	}
	return append(Payload(number/every, 0, alikeSize), Payload(number, sent, size-alikeSize)...)
}

// Unrepeated undoes Repeated.
func Unrepeated(every int, payload []byte) []byte {
	if every <= 1 {
		return payload
	}
	return payload[min(alikeSize, len(payload)):]
}

// DelayStep is the width of each count in a Score's DelayCounts, of which the last has all the longer delays too.
const DelayStep, mostDelaySteps = 10 * time.Millisecond, 300

// Score is what became of a flow.
type Score struct {
	Sent         int           `json:"sent"`
	Delivered    int           `json:"delivered"`
	Duplicated   int           `json:"duplicated"`
	Reordered    int           `json:"reordered"` // came after a packet that was sent later
	LongestGap   time.Duration `json:"longest_gap_ns"`
	TotalDelay   time.Duration `json:"total_delay_ns"`
	Late         int           `json:"late"` // took longer than Timely
	LongestDelay time.Duration `json:"longest_delay_ns"`
	// DelayCounts has how many packets took each DelayStep.
	DelayCounts []int `json:"delay_counts,omitempty"`
	// Moved came to another host than the first packet, or from another address or port, as through another NAT.
	Moved int `json:"moved,omitempty"`
	// Broken is set for a connection that was reset or never made, and Stalled for one that had stopped by the end.
	Broken  bool `json:"broken,omitempty"`
	Stalled bool `json:"stalled,omitempty"`
	// FailureGaps has the longest gap that touches the Aftermath of each failure.
	FailureGaps []time.Duration `json:"failure_gaps_ns,omitempty"`
	// Delays has that of each packet that has arrived, by its number.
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

// Within counts the packets that took no longer than a delay, to the DelayStep.
func (s Score) Within(delay time.Duration) (count int) {
	for _, c := range s.DelayCounts[:min(int(delay/DelayStep), len(s.DelayCounts))] {
		count += c
	}
	return count
}

// UsualDelay returns the median, to the DelayStep, of the packets that took under a second.
// Most of a connection's may have waited out a silence.
func (s Score) UsualDelay() (median time.Duration) {
	for median = DelayStep; 2*s.Within(median) < s.Within(time.Second); {
		median += DelayStep
	}
	return median
}

// DelayOf returns the delay, to the DelayStep, within which a percentage of the packets that arrived did.
func (s Score) DelayOf(percent int) (delay time.Duration) {
	for delay = DelayStep; 100*s.Within(delay) < percent*s.Within(time.Hour); {
		delay += DelayStep
	}
	return delay
}

// WorstDelays returns the longest of each so many packets, up to a limit. A packet that was lost counts as that limit.
func (s Score) WorstDelays(each int, limit time.Duration) []time.Duration {
	worst := make([]time.Duration, (s.Sent+each-1)/each)
	for number := range s.Sent {
		delay, arrived := s.Delays[number]
		if !arrived {
			delay = limit
		}
		worst[number/each] = max(worst[number/each], min(delay, limit))
	}
	return worst
}

// Add joins the score of another flow.
func (s *Score) Add(o Score) {
	counts := make([]int, max(len(s.DelayCounts), len(o.DelayCounts)))
	copy(counts, s.DelayCounts)
	for step, count := range o.DelayCounts {
		counts[step] += count
	}
	*s = Score{
		DelayCounts: counts,
		Sent:        s.Sent + o.Sent, Delivered: s.Delivered + o.Delivered,
		Duplicated: s.Duplicated + o.Duplicated, Reordered: s.Reordered + o.Reordered,
		LongestGap: max(s.LongestGap, o.LongestGap), TotalDelay: s.TotalDelay + o.TotalDelay,
		Late: s.Late + o.Late, LongestDelay: max(s.LongestDelay, o.LongestDelay),
		Moved: s.Moved + o.Moved, Broken: s.Broken || o.Broken, Stalled: s.Stalled || o.Stalled,
		FailureGaps: append(s.FailureGaps, o.FailureGaps...),
		Recoveries:  append(s.Recoveries, o.Recoveries...), Bounds: append(s.Bounds, o.Bounds...),
	}
}

// Judge stands at the receiver of one flow.
type Judge struct {
	score    Score
	failures []time.Duration
	seen     []bool
	highest  int
	origin   Origin        // of the first packet
	last     time.Duration // the last arrival that moved the flow on
	previous time.Duration // and the one before it
}

// New returns the judge of a flow of so many packets, with failures at the times given.
func New(packets int, failures []time.Duration) *Judge {
	return &Judge{
		score:    Score{Sent: packets, FailureGaps: make([]time.Duration, len(failures)), Delays: map[int]time.Duration{}},
		failures: failures, seen: make([]bool, packets), highest: -1,
	}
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
	j.score.TotalDelay, j.score.LongestDelay = j.score.TotalDelay+delay, max(j.score.LongestDelay, delay)
	step := min(max(int(delay/DelayStep), 0), mostDelaySteps)
	j.score.DelayCounts = append(j.score.DelayCounts, make([]int, max(step+1-len(j.score.DelayCounts), 0))...)
	j.score.DelayCounts[step]++
	if delay > Timely {
		j.score.Late++
	}
	j.score.Delays[number] = delay
	if number < j.highest {
		j.score.Reordered++
		return
	}
	if j.highest >= 0 {
		j.gap(now)
	}
	j.highest, j.previous, j.last = number, j.last, now
}

// Origin is where a packet has come to, and from where it seemed to come.
type Origin struct {
	Host int
	Peer netip.AddrPort
}

// Locate takes the origin of each packet, before Receive.
func (j *Judge) Locate(o Origin) {
	j.origin = cmp.Or(j.origin, o)
	if o != j.origin {
		j.score.Moved++
	}
}

// Break says that the flow's connection was reset, or could not be made.
func (j *Judge) Break() { j.score.Broken = true }

// stallTime is for how long a connection brings nothing before it has stalled.
// One record alone is only a retransmission whose ACK has no way back.
const stallTime = 3 * time.Second

// ScoreConnection is Score for TCP.
func (j *Judge) ScoreConnection(end time.Duration) Score {
	j.score.Stalled = !j.score.Broken && j.highest < len(j.seen)-1 && end+Grace-j.previous >= stallTime
	return j.Score(end)
}

// Score returns the result. If the flow's last packets never came, the time from
// the last arrival until its end is a gap too.
func (j *Judge) Score(end time.Duration) Score {
	if j.highest < len(j.seen)-1 {
		j.gap(end)
	}
	return j.score
}
