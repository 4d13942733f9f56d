package medium

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

type log []string

func (l *log) Deliver(to int, f Frame) { *l = append(*l, fmt.Sprintf("%s to %d", f.Data, to)) }

func (l *log) Report(f Frame, status Status) {
	*l = append(*l, fmt.Sprintf("%s %v after %d", f.Data, !status.Failed && f.To != Broadcast, status.Retries+1))
}

func TestTheFatesOfFrames(t *testing.T) {
	var got log
	m := New(scene.Line(4), &got)
	m.Add(scene.Outage{Node: 3, At: time.Second, For: time.Second})
	for _, f := range []Frame{{To: 3, Data: []byte("a")}, {To: 4, Data: []byte("b")}, {To: Broadcast, Data: []byte("c"), Access: Voice}} {
		f.From = 2
		m.Send(0, f)
	}
	m.Advance(time.Second)
	m.Send(time.Second, Frame{From: 2, To: 3, Data: []byte("d")})
	m.Advance(2 * time.Second)
	if want := (log{"a to 3", "a true after 1", "c to 1", "c to 3", "c false after 1", "b false after 8", "d false after 8"}); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestNeighboursShareTheAirAndStrangersDoNot(t *testing.T) {
	finish := func(senders ...int) (end time.Duration) {
		m := New(scene.Line(7), new(log))
		for _, from := range senders {
			for m.Send(0, Frame{From: from, To: from + 1, Size: 1400}) {
			}
		}
		for due, pending := m.Due(); pending; due, pending = m.Due() {
			end = due
			m.Advance(due)
		}
		return end
	}
	if alone, near, apart := finish(1), finish(1, 2), finish(1, 6); near < alone*18/10 || apart > alone*11/10 {
		t.Errorf("alone %v, beside another %v, far from another %v", alone, near, apart)
	}
}

func TestChannelsRatesAndDelays(t *testing.T) {
	var got log
	m := New(scene.UnevenDiamond(time.Second, 1), &got)
	for _, f := range []Frame{{From: 3, To: 4, Data: []byte("delayed")}, {From: 1, To: 3, Size: 1500, Data: []byte("slow")}, {From: 1, To: 2, Size: 1500, Data: []byte("fast")}} {
		m.Send(0, f)
	}
	m.Advance(time.Second)
	m.Send(time.Second, Frame{From: 4, To: Broadcast, Data: []byte("all")})
	m.Advance(2 * time.Second)
	want := log{
		"delayed true after 1", "fast to 2", "fast true after 1", "slow to 3", "slow true after 1", "delayed to 4",
		"all to 2", "all false after 1", "all to 3",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEachCategoryContendsByItself(t *testing.T) {
	s := scene.Line(3)
	s.Driver, s.Collisions = scene.Ath10k, true
	var got log
	m := New(s, &got)
	m.Add(scene.Outage{Node: 3, For: time.Second})
	for _, f := range []Frame{{To: 3, Data: []byte("stuck")}, {To: 1, Data: []byte("behind")}, {To: 1, Data: []byte("video"), Access: Video}} {
		f.From = 2
		m.Send(0, f)
	}
	m.Advance(time.Second)
	if want := (log{"video to 1", "video true after 1", "stuck false after 8", "behind to 1", "behind true after 1"}); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
