package veto_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

func Example() {
	var link veto.Link
	now := time.Now()
	link.Failed(now, veto.DefaultLFN)
	fmt.Println(link.State())
	link.Acked() // it was a fade
	fmt.Println(link.State())
	link.Failed(now, veto.DefaultLFN)
	link.Tick(now.Add(veto.DefaultLFN))
	fmt.Println(link.State())
	// Output:
	// suspect
	// up
	// down
}

// The stories follow §IV-B of the ulfra paper.
func TestStories(t *testing.T) {
	type act func(*veto.Link, time.Time, time.Duration) veto.Verdict
	var (
		fail    act = (*veto.Link).Failed
		ack     act = func(l *veto.Link, _ time.Time, _ time.Duration) veto.Verdict { return l.Acked() }
		lose    act = func(l *veto.Link, _ time.Time, _ time.Duration) veto.Verdict { return l.Lost() }
		tick    act = func(l *veto.Link, now time.Time, _ time.Duration) veto.Verdict { return l.Tick(now) }
		recheck act = func(l *veto.Link, now time.Time, lfn time.Duration) veto.Verdict {
			l.Recheck(now, lfn)
			return veto.Unchanged
		}
	)
	type step struct {
		at   time.Duration
		do   act
		want veto.Verdict
	}
	for _, story := range []struct {
		name  string
		lfn   time.Duration
		steps []step
	}{
		{"an ACK cancels the timer", 200 * ms, []step{{0, fail, veto.Suspected}, {199 * ms, ack, veto.Vetoed}, {999 * ms, tick, veto.Unchanged}}},
		{"with no ACK the timer expires, once", 200 * ms, []step{
			{0, fail, veto.Suspected}, {199 * ms, tick, veto.Unchanged}, {200 * ms, tick, veto.Declared}, {400 * ms, tick, veto.Unchanged},
		}},
		{"more failures do not put the verdict off", 200 * ms, []step{{0, fail, veto.Suspected}, {150 * ms, fail, veto.Unchanged}, {200 * ms, tick, veto.Declared}}},
		{"each fade gets a whole timer", 200 * ms, []step{
			{0, fail, veto.Suspected}, {50 * ms, ack, veto.Vetoed}, {100 * ms, fail, veto.Suspected}, {299 * ms, tick, veto.Unchanged}, {300 * ms, tick, veto.Declared},
		}},
		{"raw feedback has no veto", 0, []step{{0, fail, veto.Declared}, {0, ack, veto.Recovered}}},
		{"an ACK on a healthy link is no news", 200 * ms, []step{{0, ack, veto.Unchanged}, {0, recheck, veto.Unchanged}, {999 * ms, tick, veto.Unchanged}}},
		{"missed hellos need no timer", 200 * ms, []step{{0, lose, veto.Declared}, {0, lose, veto.Unchanged}}},
		{"a recheck gives a probe time even when lfn is 0", 0, []step{
			{0, fail, veto.Declared}, {0, recheck, veto.Unchanged}, {99 * ms, tick, veto.Unchanged}, {100 * ms, tick, veto.StillDown}, {999 * ms, tick, veto.Unchanged},
		}},
	} {
		t.Run(story.name, func(t *testing.T) {
			var link veto.Link
			for i, s := range story.steps {
				if got := s.do(&link, time.Unix(1, 0).Add(s.at), story.lfn); got != s.want {
					t.Fatalf("step %d: verdict %v, want %v", i, got, s.want)
				}
			}
		})
	}
}

func TestAdvice(t *testing.T) {
	fades := func(count int, each time.Duration, more ...time.Duration) (h veto.History) {
		for _, lasted := range append(slices.Repeat([]time.Duration{each}, count), more...) {
			h.Add(lasted)
		}
		return h
	}
	for name, c := range map[string]struct {
		history veto.History
		want    time.Duration
	}{
		"no fades yet":                   {fades(0, 0), 95 * ms},
		"some short ones":                {fades(30, 10*ms), 82 * ms},
		"many short ones":                {fades(150, 10*ms), 30 * ms},
		"a flapping link":                {fades(3, 10*ms, 600*ms), 605 * ms},
		"failures teach nothing":         {fades(150, 10*ms, 3*time.Second), 30 * ms},
		"one long one counts for little": {fades(199, 42*ms, 600*ms), 84 * ms},
		"a link that heals is forgiven":  {fades(100, 600*ms, slices.Repeat([]time.Duration{ms}, veto.MaxFades)...), 30 * ms},
	} {
		got := veto.Auto.For(&c.history)
		if got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestAdviceKeepsNearItsBudgetOnFadesToCome(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var h veto.History
	const count = 20_000
	alarms := 0
	for range count {
		lasted := 20*ms + time.Duration(random.ExpFloat64()*float64(30*ms))
		alarms += veto.FalseAlarms([]time.Duration{lasted}, veto.Auto.For(&h))
		h.Add(lasted)
	}
	if share := float64(alarms) / count; share < veto.Budget/2 || share > veto.Budget {
		t.Errorf("%d false alarms in %d fades", alarms, count)
	}
}
