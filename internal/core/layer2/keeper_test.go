package layer2

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/salvage/backlog"
)

var epoch = time.Unix(1000, 0)

// rig is a keeper, and its back end.
type rig struct {
	*Keeper
	t      *testing.T
	now    time.Time
	way    Way
	barred byte // the frame that may not take the way
	fate   backlog.Fate
}

func newRig(t *testing.T, destinations ...byte) *rig {
	r := &rig{t: t, now: epoch}
	r.Keeper = NewKeeper(r, func(time.Time, mesh.Link, []byte) backlog.Fate { return r.fate })
	for _, d := range destinations {
		r.Follow(Path{Destination: mesh.MAC{d}})
	}
	return r
}

func (r *rig) Way(time.Time, Path) Way { return r.way }

func (r *rig) Address(_ Path, f Frame) (Frame, bool) { return f, f.Data[0] != r.barred }

func (*rig) Rules(_ time.Time, p Path, waits bool) []Rule {
	if !waits {
		return nil
	}
	return []Rule{{Match: Match{Originator: p.Destination}}}
}

func (r *rig) hold(destination byte, names string) {
	for _, name := range []byte(names) {
		r.Hold(r.now, mesh.MAC{destination}, Frame{Data: []byte{name}}, false)
	}
}

// want runs the keeper for a time, and checks which frames have left and whether the kernel is then to hold any.
func (r *rig) want(d time.Duration, sent string, holds bool) {
	r.t.Helper()
	var got []byte
	var work Work
	for end := r.now.Add(d); !r.now.After(end); r.now = r.now.Add(time.Millisecond) {
		work = r.Step(r.now)
		for _, f := range work.Frames {
			got = append(got, f.Data[0])
		}
	}
	if string(got) != sent || (len(work.Rules) > 0) != holds {
		r.t.Fatalf("%q have left, and the rules are %v", got, work.Rules)
	}
}

func TestFramesWaitForAWayAndTheLostOnesGoFirst(t *testing.T) {
	r := newRig(t, 1)
	r.hold(1, "bc")
	r.Resend(r.now, mesh.MAC{1}, Frame{Data: []byte("a")}, r.now, true)
	r.want(50*time.Millisecond, "", true)
	r.way.Open = true
	r.want(50*time.Millisecond, "", true)
	r.fate = backlog.Lost
	r.want(50*time.Millisecond, "abc", false)
	if len(r.Paths()) > 0 || !r.Deadline().IsZero() {
		t.Errorf("the paths %v are left", r.Paths())
	}
}

func TestAFrameThatMayNotTakeTheWayKeepsNoOtherWaiting(t *testing.T) {
	r := newRig(t, 1)
	r.way.Open, r.barred = true, 'a'
	r.hold(1, "abc")
	r.want(50*time.Millisecond, "bc", false)
	r.barred = 0
	r.want(backlog.Pace, "a", false)
}

func TestFramesWithNoWayAreDroppedWhenLateOrGivenUp(t *testing.T) {
	r := newRig(t, 1)
	r.hold(1, "ab")
	r.want(backlog.DefaultMaxAge/2, "", true)
	r.hold(1, "c")
	r.want(backlog.DefaultMaxAge/2, "", true)
	r.way.GivenUp = true
	r.want(0, "", false)
	if a := r.Accounts(); a.Dropped[backlog.Late] != 2 || a.Dropped[backlog.Purged] != 1 || a.Held != 0 {
		t.Errorf("%+v", a)
	}
}

func TestADeadDestinationCrowdsOutNoOtherAndAFrameWithNoRoomGoesToTheRadio(t *testing.T) {
	r := newRig(t, 1, 2)
	for range MaxFrames - 1 {
		r.hold(1, "a")
	}
	r.hold(1, "z")
	r.hold(2, "b")
	r.hold(3, "c") // it has no path
	r.want(0, "zc", true)
	if r.Held(mesh.MAC{2}) != 1 || r.Accounts().Held != MaxFrames {
		t.Errorf("%+v", r.Accounts())
	}
}

func TestAKeeperThatStandsAsideOrStopsSendsNothingTwice(t *testing.T) {
	for _, stops := range []bool{false, true} {
		r := newRig(t, 1)
		r.Resend(r.now, mesh.MAC{1}, Frame{Data: []byte("a")}, r.now, true)
		r.hold(1, "b")
		r.StandAside(!stops)
		step := r.Step
		if stops {
			step = r.Flush
		}
		if work := step(r.now); len(work.Frames) != 1 || work.Frames[0].Data[0] != 'b' || len(work.Rules) > 0 {
			t.Errorf("stopping %v: %+v", stops, work)
		}
	}
}

func TestRulesAreStatedAgainBeforeTheirLeaseEnds(t *testing.T) {
	var s Steering
	rules := []Rule{{Video: true}}
	for i, step := range []struct {
		at     time.Duration
		rules  []Rule
		stated bool
	}{{0, nil, false}, {0, rules, true}, {Renewal - 1, rules, false}, {Renewal, rules, true}, {Renewal, nil, true}, {Lease, nil, false}} {
		if s.Set(epoch.Add(step.at), step.rules) != step.stated {
			t.Errorf("step %d is wrong", i)
		}
	}
}
