package detour

import (
	"testing"
	"time"
)

var epoch = time.Unix(1000, 0)

func TestADetourThatIsNoLongerNeededLingersAndThenDrains(t *testing.T) {
	var m Machine[string]
	m.Begin(epoch, "left")
	const back = time.Second
	for _, step := range []struct {
		at     time.Duration
		needed bool
		want   Stage
	}{
		{0, true, On}, {back, false, Lingering}, {back + Linger - 1, false, Lingering},
		{back + Linger, false, Draining}, {back + Linger + Drain - 1, false, Draining}, {back + Linger + Drain, false, Over},
	} {
		if got := m.Follow(epoch.Add(step.at), step.needed); got != step.want || m.Via() != "left" {
			t.Fatalf("after %v the stage is %v, want %v", step.at, got, step.want)
		}
	}
	change := m.End(epoch.Add(2*back), Back)
	if change != (Change[string]{"left", Back, 2 * back}) || m != (Machine[string]{}) {
		t.Errorf("it ended with %+v, and is %+v", change, m)
	}
}

func TestADetourThatIsNeededAgainStartsItsLingerAfresh(t *testing.T) {
	for _, after := range []time.Duration{Linger / 2, Linger} {
		var m Machine[string]
		m.Begin(epoch, "left")
		m.Follow(epoch, false)
		now := epoch.Add(after)
		m.Follow(now, false)
		if m.Follow(now, true) != On || !m.Deadline().IsZero() {
			t.Errorf("after %v it is %+v", after, m)
		}
		if m.Follow(now, false) != Lingering || m.Deadline() != now.Add(Linger) {
			t.Errorf("after %v it lingers as %+v", after, m)
		}
	}
}
