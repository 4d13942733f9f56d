package backlog

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/veto"
)

var start = time.Unix(1000, 0)

// letter is a packet whose payload names it.
type letter struct {
	Ticket
	data []byte
}

func (l letter) Size() int { return len(l.data) }

func udp(name byte) []byte {
	end := netip.MustParseAddrPort("10.0.0.1:1")
	return ippacket.NewUDP(end, end, 64, append(make([]byte, 1399), name))
}

type line struct {
	Queue[letter]
	left string
}

func newLine() *line { return &line{Queue: NewQueue[letter](&Store{})} }

func (l *line) hold(now time.Time, name byte) letter {
	p := letter{l.store.Take(now, udp(name)), udp(name)}
	l.Insert(p)
	return p
}

// takeBack reports whether the packet may be sent again.
func (l *line) takeBack(now time.Time, name byte, left time.Time) bool {
	ticket, exhausted := l.store.TakeBack(now, l.store.Take(now, udp(name)), udp(name), left)
	if exhausted {
		l.store.Drop(Exhausted)
		return false
	}
	l.Insert(letter{ticket, udp(name)})
	return true
}

func (l *line) send(now time.Time) func(letter) {
	return func(p letter) {
		l.store.Release(now, p.Ticket, p.data)
		l.left += string(p.data[len(p.data)-1])
	}
}

func (l *line) drop(why Reason) func(letter) { return func(letter) { l.store.Drop(why) } }

func TestFailedFramesLeaveFirstInTheOrderThatTheyFirstLeft(t *testing.T) {
	l := newLine()
	l.hold(start, 'c')
	l.takeBack(start, 'b', start.Add(-time.Millisecond))
	l.hold(start, 'd')
	l.takeBack(start, 'a', start.Add(-2*time.Millisecond))
	l.Release(start, 1, l.send(start))

	// One that fails again keeps its first place.
	l.takeBack(start, 'b', start)
	l.takeBack(start, 'a', start.Add(time.Millisecond))
	l.Release(start, l.Len(), l.send(start))
	if l.left != "ababcd" {
		t.Errorf("they left as %s", l.left)
	}
}

func TestAPacketIsTakenBackABoundedNumberOfTimes(t *testing.T) {
	l := newLine()
	for i := 0; i < 100 && l.takeBack(start, 'a', start); i++ {
		l.Release(start, 1, l.send(start))
	}
	if len(l.left) != MaxSalvages || !l.takeBack(start.Add(2*ledgerMemory), 'a', start) {
		t.Errorf("it left %d times, or a later packet with its bytes was refused", len(l.left))
	}
}

func TestABacklogLeavesAtItsPaceAndALateStepMakesUpNoTime(t *testing.T) {
	l := newLine()
	for _, name := range []byte("abcde") {
		l.hold(start, name)
	}
	for _, step := range []struct {
		at   time.Duration
		want string
	}{{0, "a"}, {Pace - 1, "a"}, {Pace, "ab"}, {10 * Pace, "abc"}} {
		now := start.Add(step.at)
		l.Release(now, 0, l.send(now))
		if l.left != step.want {
			t.Fatalf("after %v, %q have left", step.at, l.left)
		}
	}
}

func TestNothingLeavesUntilThePacketsInDoubtAreSettled(t *testing.T) {
	l := newLine()
	l.Doubt(l.hold(start, 'a'))
	l.Doubt(l.hold(start, 'b'))
	l.hold(start, 'c')
	fates := map[byte]Fate{'a': Arrived}
	judge := func(p letter) Fate { return fates[p.data[len(p.data)-1]] }
	if l.Settle(start, judge, l.drop(Vetoed)) || l.Len() != 2 {
		t.Fatalf("with one fate pending, %d packets are left", l.Len())
	}
	fates['b'] = Lost
	if !l.Settle(start, judge, l.drop(Vetoed)) || l.Len() != 2 {
		t.Errorf("with all fates known, %d packets are left", l.Len())
	}
}

func TestRelayedPacketsAreInDoubtOnceTheNodeUpstreamHasHadTimeToGoRound(t *testing.T) {
	for _, c := range []struct {
		lfn, stranded time.Duration
		inDoubt       bool
	}{{veto.DefaultLFN, 300 * time.Millisecond, false}, {veto.DefaultLFN, 500 * time.Millisecond, true}, {time.Second, 500 * time.Millisecond, false}} {
		l := newLine()
		l.store.SetLFN(c.lfn)
		p := letter{l.store.Take(start, udp('a')), udp('a')}
		p.Relayed = true
		l.Insert(p)
		l.Strand(start)
		if l.Settle(start.Add(c.stranded), func(letter) Fate { return Pending }, l.drop(Vetoed)) == c.inDoubt {
			t.Errorf("%+v is wrong", c)
		}
	}
}

func TestALatePacketIsDroppedByItsFirstHoldButTCPNever(t *testing.T) {
	l := newLine()
	p := letter{l.store.Take(start, udp('a')), udp('a')}
	p.HeldBefore = start.Add(-DefaultMaxAge / 2)
	l.Insert(p)
	segment := udp('b')
	segment[9] = ippacket.TCP
	l.Insert(letter{l.store.Take(start, segment), segment})
	late := l.Deadline(DefaultLifetime)
	if want := start.Add(DefaultMaxAge/2 - Slack(DefaultMaxAge)); late != want {
		t.Fatalf("the deadline is %v", late.Sub(start))
	}
	l.DropLate(late, 0, l.drop(Late))
	if l.Len() != 1 || l.Deadline(DefaultLifetime) != start.Add(DefaultLifetime) {
		t.Errorf("%d packets are left, until %v", l.Len(), l.Deadline(DefaultLifetime).Sub(start))
	}
}

func TestTheAccountsBalanceWhateverIsDone(t *testing.T) {
	random, l, now := rand.New(rand.NewPCG(1, 1)), newLine(), start
	for range 5000 {
		now = now.Add(time.Duration(random.IntN(40)) * time.Millisecond)
		switch name := byte(random.IntN(4)); random.IntN(9) {
		case 0, 1:
			l.hold(now, name)
		case 2:
			l.Doubt(l.hold(now, name))
		case 3:
			l.takeBack(now, name, now)
		case 4:
			l.Settle(now, func(letter) Fate { return Fate(random.IntN(3)) }, l.drop(Vetoed))
		case 5:
			l.DropLate(now, int(name), l.drop(Late))
		case 6:
			l.Expire(now, time.Second/2, l.drop(Expired))
		default:
			l.Release(now, 0, l.send(now))
		}
		a := l.store.Accounts()
		ended := a.Released
		for _, count := range a.Dropped {
			ended += count
		}
		if a.Taken != ended+uint64(l.Len()) || a.Held != l.Len() || a.HeldBytes != l.Len()*len(udp(0)) {
			t.Fatalf("with %d packets: %+v", l.Len(), a)
		}
	}
}
