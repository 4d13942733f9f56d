package receipt

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/salvage/backlog"
)

// fade has packets 1 to 3 arrive at node 4 by node 2, and 4 to 6 stick in node 1's radio. It returns those in doubt.
func (s *square) fade() []Packet {
	s.flow(1, 3)
	for number := 1; number <= 3; number++ {
		s.hear(4, udp(number, 63))
	}
	s.wait(Interval)
	s.silent[2] = true
	began := s.now
	s.flow(4, 6, 4, 5, 6)
	s.books[1].Suspect(s.now, key(2), began, true)
	s.wait(ms)
	return s.want(true, 4, 5, 6)
}

func (s *square) admitted(numbers ...int) (passed []int) {
	for _, number := range numbers {
		if _, repeated := s.books[4].Admit(s.now, udp(number, 63)); !repeated {
			passed = append(passed, number)
		}
	}
	return passed
}

func TestStuckPacketsAreSentAgainBeforeTheVerdictAndPassOnce(t *testing.T) {
	s := newSquare(t)
	if lost := s.judge(3, s.fade()); !slices.Equal(lost, []int{4, 5, 6}) {
		t.Fatalf("%v are to be sent again", lost)
	}
	// Packet 7 was in no trace, so its like may be another packet.
	if passed := s.admitted(4, 5, 4, 6, 7, 5, 6, 7); !slices.Equal(passed, []int{4, 5, 6, 7, 7}) || s.books[4].Counts().Repeated != 3 {
		t.Errorf("%v have passed", passed)
	}
	s.wait(filterFor + ms)
	if flows := s.books[4].Filtered(); len(flows) > 0 {
		t.Errorf("%v are still filtered", flows)
	}
}

func TestWithNoDuplicateFilterStuckPacketsWaitForTheVerdict(t *testing.T) {
	for name, end := range map[string]Way{"another gateway": Exit, "a node that no trace can pass": Out} {
		s := newSquare(t)
		s.books[3].routes = func(time.Time, mesh.Link, netip.Addr, netip.Addr) (Way, mesh.Link) { return end, mesh.Link{} }
		doubts := s.fade()
		for range 100 {
			if fate := s.books[1].Judge(s.now, key(3), doubts[0].Data); fate != backlog.Pending {
				t.Fatalf("%s: the fate is %v", name, fate)
			}
			s.wait(ms)
		}
		s.books[1].Down(s.now, key(2))
		if lost := s.judge(3, doubts); !slices.Equal(lost, []int{4, 5, 6}) {
			t.Errorf("%s: %v are to be sent again", name, lost)
		}
	}
}

func TestAFlowThatMovesFirstSendsAgainWhatIsStillOnItsFormerWay(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 12)
	for number := 1; number <= 9; number++ {
		s.hear(4, udp(number, 63))
	}
	s.books[1].Moved(s.now, netip.PrefixFrom(port(4).Addr(), 32))
	s.wait(ms)
	if lost := s.judge(3, s.want(true, 12)); !slices.Equal(lost, []int{12}) {
		t.Errorf("%v are to be sent again", lost)
	}
	s.want(false, 10, 11)
}

func TestAFlowThatMovesDoesNotWaitLongForANodeWithNoDaemon(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 12)
	s.silent[3] = true
	s.books[1].Moved(s.now, netip.PrefixFrom(port(4).Addr(), 32))
	s.wait(ms)
	began := s.now
	if lost := s.judge(3, s.want(true, 12)); len(lost) > 0 || s.now.Sub(began) > movedWait+5*ms {
		t.Errorf("%v are to be sent again, after %v", lost, s.now.Sub(began))
	}
}

func TestDuplicateFiltersAreBounded(t *testing.T) {
	s := newSquare(t)
	s.judge(3, s.fade())
	for number := range filteredPackets {
		s.admitted(100 + number)
	}
	if flows := s.books[4].Filtered(); len(flows) > 0 {
		t.Errorf("%v go on passing through the daemon", flows)
	}
	for source := range 2 * MaxFilters {
		s.books[4].openFilter(s.now, mesh.Flow{Source: port(10 + source).Addr(), Destination: port(4).Addr()})
	}
	if len(s.books[4].filters) != MaxFilters {
		t.Errorf("%d filters", len(s.books[4].filters))
	}
}

func TestADuplicateFilterTakesOnlyAFewPacketsThatAreAlikeForCopies(t *testing.T) {
	s := newSquare(t)
	s.judge(3, s.fade())
	if passed := s.admitted(slices.Repeat([]int{6}, 50)...); len(passed) != 50-mostCopies {
		t.Errorf("%d of 50 have passed", len(passed))
	}
}
