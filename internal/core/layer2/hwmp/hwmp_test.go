package hwmp

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

const ms = time.Millisecond

func mac(n byte) mesh.MAC { return mesh.MAC{2, 0, 0, 0, 0, n} }

// rig is a mesh point with peers 2, 3 and 4, and a path to 9 by 2.
type rig struct {
	*Repairer
	now      time.Time
	path     dot11.MeshPath
	states   map[mesh.MAC]veto.State
	requests []byte // the peers asked
	sent     []byte // the last byte of each packet
	frames   []layer2.Frame
	times    []time.Time // when each was sent
	repairs  []layer2.Move
	rules    []layer2.Rule
}

func newRig() *rig {
	r := &rig{now: time.Unix(1000, 0), states: map[mesh.MAC]veto.State{}}
	r.path = dot11.MeshPath{Destination: mac(9), NextHop: mac(2), Sequence: 5, Active: true, Expires: time.Second}
	r.Repairer = New(1, func(peer mesh.MAC) veto.State { return r.states[peer] }, true, 1)
	return r
}

func packet(payload byte) []byte {
	return ippacket.NewUDP(netip.MustParseAddrPort("10.0.0.1:9"), netip.MustParseAddrPort("10.0.0.9:9"), 64, []byte{payload})
}

// step carries out the work, and answers the query.
func (r *rig) step() {
	work := r.Step(r.now)
	for _, f := range work.Frames {
		r.sent, r.frames = append(r.sent, f.Data[len(f.Data)-1]), append(r.frames, f)
		r.times = append(r.times, r.now)
	}
	for _, request := range work.Requests {
		r.requests = append(r.requests, request.Peer[5])
	}
	r.repairs, r.rules = append(r.repairs, work.Repairs...), work.Rules
	if !work.Query.IsEmpty() {
		path := r.path
		tables := Tables{Asked: work.Query, Paths: []dot11.MeshPath{path}, Peers: []mesh.MAC{mac(2), mac(3), mac(4)}}
		path.Destination, path.Hops = mac(2), 1
		tables.Paths = append(tables.Paths, path)
		r.Read(r.now, tables)
		r.step()
	}
}

func (r *rig) fail(state veto.State, packets ...byte) {
	r.states[mac(2)] = state
	for _, p := range packets {
		r.Feedback(feedback.Event{Kind: feedback.Failed, Time: r.now, Neighbour: mac(2), MeshDestination: mac(9), Destination: mac(9), Packet: packet(p)})
	}
	r.wait(0)
}

func (r *rig) wait(d time.Duration) {
	end := r.now.Add(d)
	for due := r.now; !due.IsZero() && !due.After(end); due = r.Deadline() {
		r.now = due
		r.step()
	}
	r.now = end
}

func (r *rig) want(t *testing.T, requests, sent string, dropped map[backlog.Reason]uint64) {
	t.Helper()
	a := r.Accounts()
	total := a.Released + uint64(a.Held)
	for _, n := range a.Dropped {
		total += n
	}
	maps.DeleteFunc(a.Dropped, func(_ backlog.Reason, n uint64) bool { return n == 0 })
	if string(r.requests) != requests || string(r.sent) != sent || !maps.Equal(a.Dropped, dropped) || total != a.Taken {
		t.Errorf("asked %v, sent %q, %+v", r.requests, r.sent, a)
	}
}

func TestAVetoSendsTheFramesAgainAndAsksNobody(t *testing.T) {
	r := newRig()
	r.fail(veto.Suspect, 'a', 'b')
	r.want(t, "", "", nil)
	r.fail(veto.Up)
	r.wait(10 * ms)
	r.fail(veto.Suspect, 'c', 'b')
	r.fail(veto.Up)
	r.wait(10 * ms)
	r.want(t, "", "abbc", nil)
}

func TestAVerdictAsksTheOtherPeersUntilThePathMoves(t *testing.T) {
	r := newRig()
	r.states[mac(3)] = veto.Down
	r.fail(veto.Down, 'a', 'b')
	r.wait(100 * ms)
	r.path.NextHop = mac(4)
	r.wait(pollInterval + backlog.Pace)
	r.want(t, "\004\003\004\003", "ab", nil)
	if len(r.repairs) != 1 || r.repairs[0].Via.MAC != mac(4) || !r.Deadline().IsZero() {
		t.Errorf("%+v", r.repairs)
	}
}

func TestFramesFollowAPathThatTheKernelMovesBeforeTheVerdict(t *testing.T) {
	r := newRig()
	r.fail(veto.Suspect, 'a')
	r.path.NextHop = mac(4)
	r.wait(pollInterval)
	r.want(t, "", "a", nil)
}

func TestFramesWithNoWayAreAccountedFor(t *testing.T) {
	r := newRig()
	r.fail(veto.Down, make([]byte, layer2.MaxFrames+3)...)
	r.wait(time.Minute)
	r.want(t, strings.Repeat("\003\004", len(attempts)), "", map[backlog.Reason]uint64{backlog.Overflowed: 3, backlog.Late: layer2.MaxFrames})

	r = newRig()
	r.path.Fixed = true
	r.fail(veto.Down, 'a')
	r.want(t, "", "", map[backlog.Reason]uint64{backlog.Purged: 1})

	r = newRig()
	for range backlog.MaxSalvages + 1 {
		r.fail(veto.Up, 'a')
	}
	r.want(t, "", strings.Repeat("a", backlog.MaxSalvages), map[backlog.Reason]uint64{backlog.Exhausted: 1})
}

func TestWithNoFrameInHandTheLinksPathsAreRepaired(t *testing.T) {
	r := newRig()
	r.states[mac(2)] = veto.Down
	r.Down(mac(2))
	r.wait(0)
	r.path.Sequence++
	r.wait(pollInterval)
	if len(r.repairs) != 2 || r.repairs[0].Path.Destination != mac(9) || r.repairs[1].Path.Destination != mac(2) {
		t.Errorf("%+v", r.repairs)
	}
}

func TestFramesLeaveAtSalvagesPace(t *testing.T) {
	r := newRig()
	const letters = "abcdefghijklmnopqrstuvwxyz"
	r.fail(veto.Suspect, []byte(letters)...)
	r.fail(veto.Up)
	r.wait(time.Second)
	r.want(t, "", letters, nil)
	if took := r.times[25].Sub(r.times[0]); took != 5*backlog.Pace {
		t.Errorf("the frames are so small that five leave together, and yet all left within %v", took)
	}
}

// With checksum offload, the radio gives back a packet whose checksum is only that of its pseudo-header.
func TestAFrameIsSentAgainWithItsChecksumFinished(t *testing.T) {
	r, offloaded := newRig(), packet('a')
	pseudoHeader := slices.Concat(offloaded[12:20], []byte{0, ippacket.UDP, 0, 9})
	binary.BigEndian.PutUint16(offloaded[26:], ^ippacket.Checksum(pseudoHeader))
	r.Feedback(feedback.Event{Kind: feedback.Failed, Time: r.now, Neighbour: mac(2), MeshDestination: mac(9), Destination: mac(9), Packet: offloaded})
	r.wait(0)
	if len(r.frames) != 1 || ippacket.Checksum(slices.Concat(pseudoHeader, r.frames[0].Data[20:])) != 0 {
		t.Errorf("sent %v", r.frames)
	}
}

func TestAPathThatHasTakenADownLinkAgainIsRepairedAgain(t *testing.T) {
	for hops, repaired := range map[int]bool{1: false, 3: true} {
		r := newRig()
		r.states[mac(2)], r.path.Hops = veto.Down, hops
		r.StillDown(mac(2))
		r.wait(10 * ms)
		if asked := len(r.requests) > 0; asked != repaired {
			t.Errorf("a path of %d hops: requests to %v", hops, r.requests)
		}
	}
}

func (r *rig) holds(destination byte) bool {
	return slices.ContainsFunc(r.rules, func(rule layer2.Rule) bool { return rule.Link.MAC == mac(destination) })
}

func TestLiveFramesAreHeldBehindTheFailedOnesUntilThePathMoves(t *testing.T) {
	r := newRig()
	r.Suspect(r.now, mac(2))
	r.fail(veto.Suspect)
	r.Take(r.now, layer2.Frame{To: r.link(mac(9)), Data: packet('b')})
	r.fail(veto.Down, 'a')
	if !r.holds(9) {
		t.Errorf("the rules are %v", r.rules)
	}
	r.path.NextHop = mac(4)
	r.wait(pollInterval + backlog.Pace)
	if string(r.sent) != "ab" || r.holds(9) {
		t.Errorf("sent %q, and the rules are %v", r.sent, r.rules)
	}
}

func TestAHoldGivesWayToTheKernelsOwnSearch(t *testing.T) {
	r := newRig()
	r.Suspect(r.now, mac(2))
	r.fail(veto.Down)
	r.wait(holdFor - pollInterval)
	held := r.holds(9)
	r.wait(2 * pollInterval)
	if !held || r.holds(9) {
		t.Errorf("it held: %v, and then the rules are %v", held, r.rules)
	}
}
