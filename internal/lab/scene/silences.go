package scene

import "time"

// Silence is one that a link of a real mesh has had.
type Silence struct {
	A, B  int
	Began time.Time
	// Lasted is zero if its end was not seen.
	Lasted time.Duration
}

// Reenact adds silences, which are in the order of time, and makes the scene long enough for them.
// Those that overlapped still do. Long ones, and long pauses between them, are cut short.
func (s *Scene) Reenact(silences []Silence) {
	const longestPause, longestSilence = 2 * time.Second, 10 * time.Second
	var at, quiet time.Duration // in the scene: when the last silence began, and when all had ended
	var last time.Time
	for _, silence := range silences {
		lasted := longestSilence
		if silence.Lasted > 0 {
			lasted = min(max(silence.Lasted.Round(time.Millisecond), time.Millisecond), longestSilence)
		}
		at, last = (at + min(max(silence.Began.Sub(last), 0), quiet+longestPause-at)).Round(time.Millisecond), silence.Began
		s.Outages = append(s.Outages, Outage{Node: silence.A, Peer: silence.B, At: at, For: lasted})
		quiet = max(quiet, at+lasted)
	}
	s.Duration = max(s.Duration, (quiet + longestPause).Round(time.Second))
}
