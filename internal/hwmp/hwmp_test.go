package hwmp

import (
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/nl80211"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

func mac(n byte) driverhooks.MAC { return driverhooks.MAC{2, 0, 0, 0, 0, n} }

// rig is a mesh point with peers 2, 3 and 4, and a path to 9 by 2.
type rig struct {
	*Repairer
	now      time.Time
	path     nl80211.Path
	states   map[driverhooks.MAC]veto.State
	requests []byte // the peers asked
	sent     []byte // the packets, of one byte each
	repairs  []Outcome
}

func newRig() *rig {
	r := &rig{now: time.Unix(1000, 0), states: map[driverhooks.MAC]veto.State{}}
	r.path = nl80211.Path{Destination: mac(9), NextHop: mac(2), Sequence: 5, Active: true, Expires: time.Second}
	r.Repairer = New(r, func(peer driverhooks.MAC) veto.State { return r.states[peer] }, true, 1)
	return r
}

func (r *rig) Paths() []nl80211.Path                  { return []nl80211.Path{r.path} }
func (r *rig) Path(driverhooks.MAC) nl80211.Path      { return r.path }
func (r *rig) Peers() []driverhooks.MAC               { return []driverhooks.MAC{mac(2), mac(3), mac(4)} }
func (r *rig) Request(peer driverhooks.MAC, _ []byte) { r.requests = append(r.requests, peer[5]) }
func (r *rig) Send(_ driverhooks.MAC, b []byte) error { r.sent = append(r.sent, b...); return nil }

func (r *rig) fail(state veto.State, packets ...byte) {
	r.states[mac(2)] = state
	for _, p := range packets {
		r.Feedback(driverhooks.Event{Kind: driverhooks.Failed, Time: r.now, Neighbour: mac(2), MeshDestination: mac(9), Destination: mac(9), Packet: []byte{p}})
	}
	r.wait(0)
}

func (r *rig) wait(d time.Duration) {
	end := r.now.Add(d)
	for due := r.now; !due.IsZero() && !due.After(end); due = r.Deadline() {
		r.now = due
		r.repairs = append(r.repairs, r.Step(r.now)...)
	}
	r.now = end
}

func (r *rig) want(t *testing.T, requests, sent string, dropped map[salvage.Reason]uint64) {
	t.Helper()
	a := r.Accounts()
	total := a.Released + uint64(a.Held)
	for _, n := range a.Dropped {
		total += n
	}
	if string(r.requests) != requests || string(r.sent) != sent || !maps.Equal(a.Dropped, dropped) || total != a.Taken {
		t.Errorf("asked %v, sent %q, %+v", r.requests, r.sent, a)
	}
}

func TestAVetoSendsTheFramesAgainAndAsksNobody(t *testing.T) {
	r := newRig()
	r.fail(veto.Suspect, 'a', 'b')
	r.want(t, "", "", nil)
	r.fail(veto.Up)
	r.fail(veto.Suspect, 'c', 'b')
	r.fail(veto.Up)
	r.want(t, "", "abbc", nil)
}

func TestAVerdictAsksTheOtherPeersUntilThePathMoves(t *testing.T) {
	r := newRig()
	r.states[mac(3)] = veto.Down
	r.fail(veto.Down, 'a', 'b')
	r.wait(100 * ms)
	r.path.NextHop = mac(4)
	r.wait(poll)
	if r.want(t, "\004\003\004\003", "ab", nil); len(r.repairs) != 1 || r.repairs[0].Via != mac(4) || !r.Deadline().IsZero() {
		t.Errorf("%+v", r.repairs)
	}
}

func TestFramesWithNoWayAreAccountedFor(t *testing.T) {
	r := newRig()
	r.fail(veto.Down, make([]byte, MaxFrames+3)...)
	r.wait(time.Minute)
	r.want(t, strings.Repeat("\003\004", len(attempts)), "", map[salvage.Reason]uint64{salvage.Overflowed: 3, salvage.Purged: MaxFrames})

	r = newRig()
	r.path.Fixed = true
	r.fail(veto.Down, 'a')
	r.want(t, "", "", map[salvage.Reason]uint64{salvage.Purged: 1})

	r = newRig()
	for range salvage.MaxSalvages + 1 {
		r.fail(veto.Up, 'a')
	}
	r.want(t, "", strings.Repeat("a", salvage.MaxSalvages), map[salvage.Reason]uint64{salvage.Exhausted: 1})
}

func TestWithNoFrameInHandTheLinksPathsAreRepaired(t *testing.T) {
	r := newRig()
	r.states[mac(2)] = veto.Down
	r.Down(mac(2))
	r.wait(0)
	r.path.Sequence++
	if r.wait(poll); len(r.repairs) != 2 || r.repairs[0].Destination != mac(9) || r.repairs[1].Destination != mac(2) {
		t.Errorf("%+v", r.repairs)
	}
}
