package receipt

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// detour sends packets by node 3 as a bypass, 20 ms apart for a time or until its trial has failed.
// It returns that, and how many it has sent.
func (s *square) detour(d time.Duration, carry func(number int)) (failed []FailedTrial, sent int) {
	s.books[1].Read(s.now, Log{Interface: 1, Sent: []Sent{{To: key(2).MAC, At: s.now, Packet: udp(0, 64), Passage: OwnRoute}}})
	for sent < int(d/(20*ms)) && len(failed) == 0 {
		sent++
		s.books[1].Read(s.now, Log{Interface: 1, Sent: []Sent{{To: key(3).MAC, At: s.now, Packet: udp(sent, 64), Passage: Bypassed}}})
		carry(sent)
		s.wait(20 * ms)
		failed = s.books[1].FailedTrials()
	}
	return failed, sent
}

func TestABypassIsOnTrial(t *testing.T) {
	flow := mesh.Flow{Source: port(1).Addr(), Destination: port(4).Addr()}
	for name, c := range map[string]struct {
		forwards, holds, silent, moves bool
		want                           []FailedTrial
		sent                           int
	}{
		"the relay passes its packets on":    {forwards: true, sent: 15},
		"it holds them for a while":          {holds: true, sent: 15},
		"it has since changed its next hop":  {forwards: true, moves: true, sent: 15},
		"its firewall drops them":            {want: []FailedTrial{{flow, key(3), true, true}}, sent: 3},
		"no answer comes, which is no blame": {forwards: true, silent: true, want: []FailedTrial{{flow, key(3), false, false}}, sent: 14},
	} {
		s := newSquare(t)
		s.silent[3] = c.silent
		if c.moves {
			s.next[3], s.bypassed[3] = 2, true
			s.books[3].Receive(s.now, key(2), Message{Kind: Receipt, Cooperates: true}, false)
		}
		s.books[3].SetHeld(func(netip.Addr) bool { return c.holds })
		failed, sent := s.detour(300*ms, func(number int) {
			s.hear(3, udp(number, 64))
			if c.forwards {
				s.books[3].Read(s.now, Log{Interface: 1, Sent: []Sent{{To: key(4).MAC, At: s.now, Packet: udp(number, 63)}}})
				s.hear(4, udp(number, 63))
			}
		})
		if !slices.Equal(failed, c.want) || sent != c.sent {
			t.Errorf("%s: %+v after %d packets", name, failed, sent)
		}
	}
}

func TestAReturnedPacketIsSalvagedFromTheLog(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 3)
	s.wait(Interval)
	s.books[2].Return(s.books[2].CameFrom(udp(2, 63)), udp(2, 63))
	s.wait(5 * ms)
	s.want(false, 2)
}

func TestAPacketWhoseArrivalWasNotReadHasComeAsItsFlowDoes(t *testing.T) {
	s := newSquare(t)
	s.books[2].Read(s.now, Log{Interface: 1, Sent: []Sent{{To: key(4).MAC, At: s.now, Packet: udp(0, 63), Passage: OwnRoute}}})
	if from := s.books[2].CameFrom(udp(0, 63)); from != (mesh.Link{}) {
		t.Errorf("a flow that was never heard has come by %v", from)
	}
	digest, _ := DigestOf(udp(1, 64))
	s.books[2].Read(s.now, Log{
		Interface: 1, Heard: []Heard{{From: key(1).MAC, At: s.now, Digest: digest}},
		Sent: []Sent{{To: key(4).MAC, At: s.now, Packet: udp(1, 63), Passage: OwnRoute}},
	})
	if from := s.books[2].CameFrom(udp(0, 63)); from != key(1) {
		t.Errorf("it has come by %v", from)
	}
}

func TestTheNodesAlongARouteLearnHowOldAPacketIs(t *testing.T) {
	s := newSquare(t)
	since := s.now.Add(-600 * ms)
	s.books[1].Announce(s.now, key(2), mesh.Flow{Source: port(1).Addr(), Destination: port(4).Addr()}, []Held{{udp(1, 64), since}})
	s.wait(5 * ms)
	if got := s.books[4].HeldSince(s.now, udp(1, 63)); got.Sub(since).Abs() > 5*ms || !s.books[4].HeldSince(s.now, udp(2, 63)).IsZero() {
		t.Errorf("it has been held since %v, want %v", got, since)
	}
}

func TestAPacketThatIsSentAgainProvesNoPlaceOnThePath(t *testing.T) {
	s := newSquare(t)
	for number := range 2 {
		s.books[1].Read(s.now, Log{Interface: 1, Sent: []Sent{{To: key(2).MAC, At: s.now, Packet: udp(number, 64), Passage: OwnRoute}}})
		s.now = s.now.Add(sampleInterval)
	}
	s.books[1].Failed(s.now, key(2), udp(1, 64), false)
	s.hear(3, udp(1, 64))
	s.hear(4, udp(0, 63))
	flow := EndsOf(udp(0, 64))
	course, _ := s.books[1].CourseOf(flow)
	if relay, end := s.books[3].Locate(flow, course.Samples), s.books[4].Locate(flow, course.Samples); relay.After || !end.After {
		t.Errorf("the relay is at %+v, and the end at %+v", relay, end)
	}
}
