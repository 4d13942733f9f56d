package batman

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/trend"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// rig is a node two hops from originator 9, which it reaches by neighbour 2.
type rig struct {
	*Steerer
	t        *testing.T
	now      time.Time
	states   map[mesh.Link]veto.State
	outlooks map[mesh.Link]trend.Outlook
	fate     backlog.Fate
}

// newRig takes the TTL with which each further neighbour has passed the originator's message on. This node's is 48.
func newRig(t *testing.T, ttls map[int]uint8) *rig {
	r := &rig{t: t, now: time.Unix(1000, 0), states: map[mesh.Link]veto.State{}, outlooks: map[mesh.Link]trend.Outlook{}}
	r.Steerer = New(Config{
		MTUs: map[int]int{1: 1500}, Detours: true, State: func(link mesh.Link) veto.State { return r.states[link] },
		Outlook: func(link mesh.Link) trend.Outlook { return r.outlooks[link] },
		Judge:   func(time.Time, mesh.Link, []byte) backlog.Fate { return r.fate }, IsExpedited: func(mesh.MAC) bool { return false },
	})
	table := batadv.Table{Routes: []batadv.Route{{Originator: mac(9), Interface: 1, NextHop: mac(2), Metric: 200, Best: true}}}
	r.PassedOn(r.now, []batadv.Message{{Originator: mac(9), Sequence: 7, TTL: 48, Metric: 180}})
	for n, ttl := range ttls {
		r.Heard(r.now, linkTo(n), []batadv.Message{{Originator: mac(9), Sequence: 7, TTL: ttl, Metric: 150}})
		table.Routes = append(table.Routes, batadv.Route{Originator: mac(9), Interface: 1, NextHop: mac(n), Metric: 140})
	}
	r.SetTable(r.now, table)
	r.states[linkTo(2)] = veto.Suspect
	r.Trouble(r.now, linkTo(2))
	return r
}

func frame(letter byte, ttl uint8) []byte {
	return []byte{byte(batadv.Data), 15, ttl, 0, 2, 0, 0, 0, 0, 9, letter}
}

func (r *rig) hold(letter byte, ttl uint8) {
	r.Take(r.now, layer2.Frame{To: linkTo(2), Data: frame(letter, ttl)}, false)
}

// want steps for a while.
// It gives each frame that left as letter, neighbour and TTL, and then the last rules as neighbour, originator and detour.
func (r *rig) want(d time.Duration, want string) {
	r.t.Helper()
	var words []string
	var work Work
	for end := r.now.Add(d); !r.now.After(end); r.now = r.now.Add(backlog.Pace) {
		work = r.Step(r.now)
		for _, f := range work.Frames {
			words = append(words, fmt.Sprintf("%c%d:%d", f.Data[batadv.UnicastHeader], f.To.MAC[5], f.Data[batadv.TTLOffset]))
		}
	}
	for _, rule := range work.Rules {
		words = append(words, fmt.Sprintf("[%d %d %d]", rule.Link.MAC[5], rule.Originator[5], rule.Detour.MAC[5]))
	}
	a := r.Accounts()
	left := a.Released + uint64(a.Held)
	for _, count := range a.Dropped {
		left += count
	}
	if got := strings.Join(words, " "); got != want || left != a.Taken {
		r.t.Errorf("got %q, want %q; %+v", got, want, a)
	}
}

const moment = 10 * time.Millisecond

func TestFramesTakeTheNearerNeighbourInOrderUntilTheLinkIsBack(t *testing.T) {
	r := newRig(t, map[int]uint8{3: 48, 4: 49, 5: 47})
	r.hold('b', 50)
	r.Lost(r.now, receipt.Packet{Link: linkTo(2), Data: frame('a', 50), Unsure: true})
	r.want(moment, "[2 9 0] [2 0 0]")
	r.fate = backlog.Lost
	r.want(moment, "a4:38 b4:38 [2 9 4] [2 0 0]")
	r.states[linkTo(4)] = veto.Suspect
	r.want(moment, "[2 9 3] [2 0 0]")
	r.states[linkTo(2)] = veto.Up
	r.want(moment, "")
}

func TestAnOnlyPathIsHeldAndANeighbourBehindUsIsNoAlternate(t *testing.T) {
	r := newRig(t, map[int]uint8{5: 47})
	r.hold('a', 50)
	r.want(800*time.Millisecond, "[2 9 0] [5 9 0] [2 0 0]")
	r.states[linkTo(2)] = veto.Up
	r.want(moment, "a2:50")
}

func TestHeldFramesGoAheadOfThoseOnTheKernelsNextRoute(t *testing.T) {
	r := newRig(t, map[int]uint8{5: 47})
	r.hold('a', 50)
	r.want(moment, "[2 9 0] [5 9 0] [2 0 0]")
	r.Take(r.now, layer2.Frame{To: linkTo(5), Data: frame('b', 50)}, false)
	r.want(moment, "a5:50 b5:50 [2 0 0]")
}

func TestAWeakAlternateWaitsForTheVerdict(t *testing.T) {
	r := newRig(t, map[int]uint8{4: 49})
	r.table.routes[mac(9)][1].Metric = 10
	r.hold('a', 50)
	r.want(moment, "[2 9 0] [4 9 0] [2 0 0]")
	r.states[linkTo(2)] = veto.Down
	r.want(moment, "a4:38 [2 9 4] [2 0 0]")
}

func TestANeighbourThatWasCutOffIsALastResortWhileWeKnowWhatWeSaidThen(t *testing.T) {
	for missed, want := range map[uint32]string{ownKept - 1: "a4:38 [2 9 4] [2 0 0]", ownKept: "[2 9 0] [4 9 0] [2 0 0]"} {
		r := newRig(t, map[int]uint8{4: 49})
		r.table.routes[mac(9)][1].Metric = 0
		for i := range missed {
			r.PassedOn(r.now, []batadv.Message{{Originator: mac(9), Sequence: 8 + i, TTL: 48, Metric: 180}})
		}
		r.hold('a', 50)
		r.want(moment, "[2 9 0] [4 9 0] [2 0 0]")
		r.states[linkTo(2)] = veto.Down
		r.want(moment, want)
	}
}

func TestAFrameThatHasHadADetourGoesOnlyNearerAndKeepsNoOtherWaiting(t *testing.T) {
	r := newRig(t, map[int]uint8{3: 48})
	r.hold('a', 37)
	r.hold('b', 50)
	r.want(moment, "b3:38 [2 9 3] [2 0 0]")
	r.states[linkTo(2)] = veto.Up
	r.want(moment, "a2:37")
}

// A link stays down until something probes it, and a frame that has had a detour has no use for one that is no nearer.
func TestANearerNeighbourThatWasDownIsProbedThoughAnotherIsUp(t *testing.T) {
	r := newRig(t, map[int]uint8{3: 48, 4: 49, 5: 48})
	r.states[linkTo(4)], r.states[linkTo(5)] = veto.Down, veto.Down
	r.hold('a', 37)
	r.Step(r.now)
	if wanted := r.Step(r.now).Wanted; !slices.Equal(wanted, []mesh.Link{linkTo(4)}) {
		t.Errorf("asked to probe %v, and not just neighbour 4", wanted)
	}
	r.want(moment, "[2 9 3] [2 0 0]")
	r.states[linkTo(4)] = veto.Up
	r.want(moment, "a4:25 [2 9 4] [2 0 0]")
	if wanted := r.Step(r.now).Wanted; len(wanted) > 0 {
		t.Errorf("still asked to probe %v", wanted)
	}
}

func TestTheDetourStepsAsideWhenBatmanHasCaughtUp(t *testing.T) {
	r := newRig(t, map[int]uint8{4: 49})
	r.states[linkTo(2)] = veto.Down
	r.hold('a', 50)
	r.want(moment, "a4:38 [2 9 4] [2 0 0]")
	r.SetTable(r.now, batadv.Table{Routes: []batadv.Route{{Originator: mac(9), Interface: 1, NextHop: mac(4), Metric: 140, Best: true}}})
	r.want(moment, "[2 0 0]")
	r.want(useFor, "")
}

func TestWhatFindsNoRoomGoesToTheRadio(t *testing.T) {
	r := newRig(t, nil)
	for range layer2.MaxFrames {
		r.hold('a', 50)
	}
	r.hold('z', 50)
	r.want(moment, "z2:50 [2 9 0] [2 0 0]")
	r.want(backlog.DefaultLifetime, "[2 0 0]")
}

func TestOneMessageWithAFarSequenceNumberErasesNoAlternate(t *testing.T) {
	r := newRig(t, map[int]uint8{3: 49})
	r.Heard(r.now, linkTo(6), []batadv.Message{{Originator: mac(9), Sequence: 1 << 30, TTL: 49, Metric: 150}})
	r.hold('a', 50)
	if frames := r.Step(r.now).Frames; len(frames) != 1 || frames[0].To != linkTo(3) {
		t.Errorf("%+v", frames)
	}
}

func TestFramesLeaveALinkThatRecedesOnlyForABetterOne(t *testing.T) {
	r := newRig(t, map[int]uint8{3: 48, 4: 49})
	r.states[linkTo(2)] = veto.Up
	r.Carried(r.now, linkTo(2))
	sent := func(want string) {
		t.Helper()
		r.Sent(r.now, linkTo(2), mac(9))
		r.want(moment, want)
	}
	r.outlooks[linkTo(2)] = trend.Outlook{Cost: 8}
	sent("")
	r.outlooks[linkTo(2)], r.outlooks[linkTo(3)], r.outlooks[linkTo(4)] = trend.Outlook{Cost: 4, Receding: true}, trend.Outlook{Cost: 3}, trend.Outlook{Cost: 5}
	sent("")
	if !r.IsLeaving(r.now) {
		t.Error("the log is not wanted")
	}
	r.outlooks[linkTo(3)] = trend.Outlook{Cost: 1}
	sent("[2 9 3]")
	r.outlooks[linkTo(3)], r.outlooks[linkTo(4)] = trend.Outlook{Cost: 2, Receding: true}, trend.Outlook{Cost: 1}
	sent("[2 9 4]")
	r.outlooks[linkTo(2)] = trend.Outlook{Cost: 1}
	sent("")
}
