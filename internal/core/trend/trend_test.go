package trend

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

func linkTo(n byte) mesh.Link { return mesh.Link{Interface: 1, MAC: mesh.MAC{2, 0, 0, 0, 0, n}} }

type rig struct {
	Table
	now     time.Time
	changes int
}

func newRig() *rig { return &rig{now: time.Unix(1000, 0)} }

// run measures links 1, 2 and so on four times a second.
func (r *rig) run(d time.Duration, crowded bool, qualities func() []feedback.Quality) {
	for end := r.now.Add(d); r.now.Before(end); r.now = r.now.Add(movingInterval) {
		for i, q := range qualities() {
			r.Measure(r.now, linkTo(byte(i+1)), q, crowded)
		}
		r.changes += len(r.Weigh(r.now))
	}
}

func signals(all ...float64) (qualities []feedback.Quality) {
	for _, signal := range all {
		qualities = append(qualities, feedback.Quality{Signal: int(math.Round(signal))})
	}
	return qualities
}

func TestALinkRecedesAsItsSignalFallsAndCeasesWhenThatRises(t *testing.T) {
	r, signal, slope := newRig(), -50.0, -1.0
	drive := func() []feedback.Quality {
		signal += slope
		return signals(signal, -60)
	}
	r.run(3*time.Second, false, drive)
	if r.Of(linkTo(1)).Receding || r.Interval(r.now) != movingInterval {
		t.Errorf("at %v dBm it is %+v, and measured each %v", signal, r.Of(linkTo(1)), r.Interval(r.now))
	}
	r.run(3*time.Second, false, drive)
	if !r.Of(linkTo(1)).IsLeft() || r.Of(linkTo(2)) != (Outlook{Cost: 1}) {
		t.Errorf("at %v dBm they are %+v and %+v", signal, r.Of(linkTo(1)), r.Of(linkTo(2)))
	}
	slope = 1
	r.run(3*time.Second, false, drive)
	if r.Of(linkTo(1)) != (Outlook{Cost: 1}) {
		t.Errorf("back at %v dBm it is %+v", signal, r.Of(linkTo(1)))
	}
}

// mac80211's average of frames under Rayleigh fading has a deviation of about 1.4 dB.
func TestWeakLinksThatStandStillNeverRecede(t *testing.T) {
	r, random := newRig(), rand.New(rand.NewPCG(1, 2))
	for range 3600 {
		r.run(time.Second, false, func() []feedback.Quality { return signals(-80+1.4*random.NormFloat64(), -80+1.4*random.NormFloat64()) })
		if a, b := r.Of(linkTo(1)), r.Of(linkTo(2)); a.Receding || b.Receding || max(a.Cost, b.Cost) > mesh.HighCost {
			t.Fatalf("at %v: %+v and %+v", r.now, a, b)
		}
	}
}

func TestABitrateCountsUnlessItIsOnlyTriedOrTheChannelIsCrowded(t *testing.T) {
	for name, c := range map[string]struct {
		bitrates []int
		crowded  bool
		want     int
	}{
		"slow": {[]int{256}, false, mesh.MaxCost}, "crowded": {[]int{256}, true, 1}, "tried": {[]int{54_000, 1000, 1000}, false, 1},
	} {
		r, turn := newRig(), 0
		r.run(5*time.Second, c.crowded, func() []feedback.Quality {
			turn++
			retries := map[bool]int{true: 5}[c.crowded] // collisions have lowered the bitrate
			return []feedback.Quality{{Bitrate: c.bitrates[turn%len(c.bitrates)], Frames: 10, Retries: retries}, {Bitrate: 54_000, Frames: 10}}
		})
		if got := r.Of(linkTo(1)); got != (Outlook{Cost: c.want}) || r.changes > 1 {
			t.Errorf("%s: %+v after %d changes", name, got, r.changes)
		}
	}
}

func TestWithNoSignalALinkRecedesByItsRetries(t *testing.T) {
	r, retries := newRig(), 0
	r.run(15*time.Second, false, func() []feedback.Quality {
		retries += 2
		return []feedback.Quality{{Bitrate: 24_000, Frames: 10, Retries: retries}}
	})
	if !r.Of(linkTo(1)).Receding {
		t.Errorf("%+v", r.Of(linkTo(1)))
	}
}

func TestAFullTableTakesNoMoreLinksUntilSomeAreStale(t *testing.T) {
	r := newRig()
	for n := range MaxLinks + 1 {
		r.Measure(r.now, mesh.Link{Interface: n}, feedback.Quality{Signal: -50}, false)
	}
	last := mesh.Link{Interface: MaxLinks}
	if r.Signal(r.now, last) != 0 {
		t.Error("it has taken one too many")
	}
	later := r.now.Add(staleAfter)
	r.Measure(later, last, feedback.Quality{Signal: -50}, false)
	if r.Signal(later, last) != -50 {
		t.Error("it has made no room")
	}
}
