package receipt

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage/backlog"
)

const ms = time.Millisecond

func key(node int) mesh.Link {
	return mesh.Link{Interface: 1, MAC: mesh.MAC{2, 0, 0, 0, 0, byte(node)}}
}

func port(node int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(node)}), 9)
}

// udp and tcp go from node 1 to node 4, and end in their number.
func udp(number int, ttl uint8) []byte {
	return ippacket.NewUDP(port(1), port(4), ttl, []byte{byte(number >> 8), byte(number)})
}

func tcp(number int) []byte {
	return ippacket.NewTCP(port(1), port(4), uint32(2*number), []byte{byte(number >> 8), byte(number)})
}

func numberOf(packet []byte) int { return int(packet[len(packet)-2])<<8 | int(packet[len(packet)-1]) }

// square is the books of 1-{2,3}-4. A message takes a millisecond.
type square struct {
	t        *testing.T
	now      time.Time
	books    [5]*Book
	logs     [5]tally.Log
	tallied  [5]time.Time
	next     [5]int  // hop towards node 4
	bypassed [5]bool // that hop is a bypass
	silent   [5]bool
	lies     bool // node 2 says that it has nothing
	arriving []func()
	salvaged []Packet // by node 1
	sent     [5]int
}

func newSquare(t *testing.T) *square {
	s := &square{t: t, now: time.Unix(1000, 0), next: [5]int{1: 2, 2: 4, 3: 4}}
	for node := 1; node <= 4; node++ {
		s.books[node] = New(s.now.Add(-time.Minute), false, func(time.Time, mesh.Link, netip.Addr, netip.Addr) (Way, mesh.Link) {
			if node == 4 {
				return Here, mesh.Link{}
			}
			if s.bypassed[node] {
				return Round, key(s.next[node])
			}
			return Onward, key(s.next[node])
		}, uint64(node*1000))
	}
	return s
}

func (s *square) send(to int, packet []byte) {
	s.logs[1].Sent(s.now, tally.Frame{Neighbour: key(to).MAC, EtherType: dot11.IPv4, Payload: packet})
	s.books[1].Carried(s.now, key(to), s.logs[1].Counts(key(to).MAC), true)
	s.read(1)
}

func (s *square) hear(node int, packet []byte) {
	s.hearFrame(node, tally.Frame{Neighbour: key(node / 2).MAC, EtherType: dot11.IPv4, Payload: packet})
}

func (s *square) hearFrame(node int, f tally.Frame) {
	if s.logs[node].Heard(s.now, f) {
		s.books[node].Short(s.now, mesh.Link{Interface: 1, MAC: f.Neighbour}, s.logs[node].Counts(f.Neighbour).Agreed)
	}
	s.read(node)
}

func (s *square) read(node int) {
	log := &Log{Interface: 1}
	s.logs[node].Read(s.now, log.AddHeard, func(p tally.Packet) { log.AddSent(s.now, p) })
	s.books[node].Read(s.now, *log)
}

// sendTally is the node's part: one in each interval, until a final one has gone.
func (s *square) sendTally(to int) {
	c := s.logs[1].Counts(key(to).MAC)
	if s.now.Sub(s.tallied[to]) < Interval || !s.tallied[to].Before(c.SentTallied.Add(tally.Settle)) || !s.books[1].TakesTallies(s.now, key(to)) {
		return
	}
	s.tallied[to] = s.now
	if !s.silent[to] {
		s.hearFrame(to, tally.Frame{Neighbour: key(1).MAC, EtherType: dot11.Ulfra, Payload: c.Tally(s.now, false).Poll()})
	}
}

func (s *square) wait(d time.Duration) {
	for end := s.now.Add(d); s.now.Before(end); s.now = s.now.Add(ms) {
		arriving := s.arriving
		s.arriving = nil
		for _, arrive := range arriving {
			arrive()
		}
		s.sendTally(2)
		s.sendTally(3)
		s.salvaged = append(s.salvaged, s.books[1].Collect(s.now)...)
		for node := 1; node <= 4; node++ {
			s.books[node].LogsRead()
			for _, o := range s.books[node].Step(s.now) {
				s.carry(node, o)
			}
			if due := s.books[node].Deadline(); deadline.Due(due, s.now.Add(-time.Nanosecond)) {
				s.t.Fatalf("node %d's deadline stays in the past", node)
			}
		}
	}
}

func (s *square) carry(from int, o Outgoing) {
	m, err := Parse(o.Marshal())
	if err != nil {
		s.t.Fatal(err)
	}
	if s.lies {
		clear(m.Heard)
	}
	s.sent[from]++
	if to := int(o.To.MAC[5]); !s.silent[from] && !s.silent[to] {
		s.arriving = append(s.arriving, func() { s.books[to].Receive(s.now, key(from), m, false) })
	}
}

// flow sends packets to node 2, 10 ms apart, of which the lost ones do not arrive.
func (s *square) flow(first, last int, lost ...int) {
	for number := first; number <= last; number++ {
		s.send(2, udp(number, 64))
		if !slices.Contains(lost, number) {
			s.hear(2, udp(number, 64))
		}
		s.wait(10 * ms)
	}
}

// want checks the packets that node 1 has given to salvage since it was last called.
func (s *square) want(unsure bool, numbers ...int) []Packet {
	s.t.Helper()
	packets := s.salvaged
	s.salvaged = nil
	if !slices.EqualFunc(packets, numbers, func(p Packet, number int) bool { return numberOf(p.Data) == number && p.Unsure == unsure }) {
		s.t.Fatalf("salvage has %v, want %v with unsure %v", packets, numbers, unsure)
	}
	return packets
}

// judge asks as salvage does, and returns the packets that are to be sent again.
func (s *square) judge(via int, packets []Packet) (lost []int) {
	s.t.Helper()
	for began := s.now; len(packets) > 0; s.wait(ms) {
		if s.now.Sub(began) > time.Second {
			s.t.Fatalf("no fate for %v", packets)
		}
		packets = slices.DeleteFunc(packets, func(p Packet) bool {
			fate := s.books[1].Judge(s.now, key(via), p.Data)
			if fate == backlog.Lost {
				lost = append(lost, numberOf(p.Data))
			}
			return fate != backlog.Pending
		})
	}
	return lost
}

func TestJustTheMissingPacketsAreSentAgainAndThenAllIsQuiet(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 50, 7, 23, 24, 50)
	s.wait(time.Second)
	s.want(false, 7, 23, 24, 50)
	before := s.sent
	s.wait(time.Minute)
	if s.sent != before || before[1] > 10 || !s.books[1].Deadline().IsZero() {
		t.Errorf("%v frames, and then %v", before, s.sent)
	}
}

func TestPacketsThatAnAskHasOvertakenAreNotMissing(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 5)
	for number := 6; number <= 100; number++ {
		s.send(2, udp(number, 64))
	}
	for number := 6; number <= 100; number++ {
		s.hear(2, udp(number, 64))
		s.wait(2 * ms)
	}
	s.wait(time.Second)
	s.want(false)
}

func TestWhatAHealthyLinkDropsOfTCPIsLeftToTCP(t *testing.T) {
	const waiting = 25 // packets, at one a millisecond
	s := newSquare(t)
	for number := 1; number <= 1000+waiting; number++ {
		if number <= 1000 {
			s.send(2, tcp(number))
		}
		if left := number - waiting; left > 0 && left%300 != 0 {
			s.hear(2, tcp(left))
		}
		s.wait(ms)
	}
	s.wait(time.Second)
	s.want(false)
	if c := s.books[1].Counts(); c.Sent != 1 {
		t.Errorf("more than a greeting was sent: %+v", c)
	}
}

func TestAfterAFadeTheReceiptDecides(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 12)
	since := s.now
	s.flow(13, 16, 14, 15)
	s.books[1].Suspect(s.now, key(2), since, true)
	s.wait(30 * ms)
	doubted := s.want(true, 13, 14, 15, 16)
	s.books[1].Up(s.now, key(2))
	if lost := s.judge(2, doubted); !slices.Equal(lost, []int{14, 15}) {
		t.Errorf("lost %v", lost)
	}
}

func TestAFrameWhoseACKWasLostIsNotSentAgain(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 4, 3)
	for _, number := range []int{2, 3} {
		if !s.books[1].Failed(s.now, key(2), udp(number, 64), true) {
			t.Errorf("frame %d is not kept", number)
		}
	}
	s.wait(time.Second)
	s.want(false, 3)
}

func TestATraceFindsWhatADeadRelayPassedOnAndWhatItTookWithIt(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 13)
	since := s.now
	s.silent[2] = true
	s.flow(14, 17, 16, 17)
	for _, number := range []int{1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 12, 13, 14} {
		s.hear(4, udp(number, 63))
	}
	s.hear(3, udp(15, 65)) // on its way here
	s.books[1].Suspect(s.now, key(2), since, true)
	s.wait(200 * ms)
	s.books[1].Down(s.now, key(2))
	if lost := s.judge(3, s.want(true, 14, 15, 16, 17)); !slices.Equal(lost, []int{15, 16, 17}) {
		t.Errorf("lost %v", lost)
	}
	s.want(false, 9)
}

func TestANeighbourWithNoReceiptsIsSeldomAskedAndGetsFewCopies(t *testing.T) {
	s := newSquare(t)
	s.silent[2] = true
	copies := 0
	for first := 0; first < 6000; first += 50 {
		s.flow(first, first+49)
		s.books[1].Suspect(s.now, key(2), s.now.Add(-100*ms), true)
		s.wait(20 * ms)
		s.books[1].Up(s.now, key(2))
		doubted := s.salvaged
		s.salvaged = nil
		copies += len(s.judge(2, doubted))
	}
	if copies < 30 || copies > 6000/50 || s.sent[1] > 20 {
		t.Errorf("%d copies, and %d asks", copies, s.sent[1])
	}
}

func TestAFailedFrameIsSalvagedAsSoonAsNoReceiptCanBeExpected(t *testing.T) {
	s := newSquare(t)
	s.silent[2] = true
	if !s.books[1].Failed(s.now, key(2), udp(1, 64), true) {
		t.Fatal("the frame does not wait for a receipt")
	}
	for began := s.now; s.sent[1] < muteAfter && s.now.Sub(began) < MaxAge; s.wait(ms) {
		s.want(false)
	}
	s.wait(2 * ms)
	s.want(false, 1)
}

func TestANeighbourThatWasFirstAskedAsItFailedIsNotTakenToRunNoUlfrad(t *testing.T) {
	for soundFor, wantSilent := range map[time.Duration]bool{0: false, time.Second: true} {
		s := newSquare(t)
		b, l := s.books[1], s.books[1].link(s.now, key(2))
		for range muteAfter {
			b.ask(s.now, l)
		}
		failed := s.now.Add(soundFor + 50*ms)
		b.Suspect(failed, key(2), time.Time{}, true)
		b.Up(failed.Add(3*time.Second), key(2))
		if l.isSilent(failed.Add(4*time.Second)) != wantSilent {
			t.Errorf("asked %v before its silence: %+v", soundFor, l)
		}
	}
}

func TestANeighbourCannotMakeUsSendWithoutBound(t *testing.T) {
	s := newSquare(t)
	s.lies = true
	resent := 0
	for number := range 2000 {
		s.flow(number, number, number)
		for _, p := range s.salvaged {
			s.send(2, p.Data)
		}
		resent, s.salvaged = resent+len(s.salvaged), nil
	}
	if resent == 0 || resent > firstCredit+2000/2 {
		t.Errorf("%d packets were sent again for 2000", resent)
	}
	s.wait(time.Minute)
	s.sent = [5]int{}
	for range 1000 {
		for id := range uint16(20) {
			s.books[3].Receive(s.now, key(1), Message{Kind: Trace, ID: id, Hops: MaxHops, Source: port(1).Addr(), Destination: port(4).Addr(), Digests: []Digest{{1, 1}}, Heard: []bool{false}}, false)
		}
		s.wait(ms)
	}
	// A burst and a second's worth, each passed on and its answer passed back.
	if s.sent[3] == 0 || s.sent[3] > 2*2*linkAnswers.Burst+2 {
		t.Errorf("%d frames for 20,000 traces", s.sent[3])
	}
}

func TestPacketsFromBeforeANeighboursMemoryAreNotMissing(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 3)
	s.flow(4, 6, 4, 5, 6)
	s.books[2].Read(s.now, Log{Interface: 1, Missed: s.now})
	s.wait(10 * ms)
	s.flow(7, 9, 8)
	s.wait(time.Second)
	s.want(false, 8)
}

func TestWhateverHappensTheBookKeepsToItsLimits(t *testing.T) {
	for seed := range uint64(20) {
		s, random := newSquare(t), rand.New(rand.NewPCG(seed, 0))
		b := s.books[1]
		for number := range 5000 {
			to, packet := 2+random.IntN(2), udp(random.IntN(3000), 64)
			switch random.IntN(40) {
			case 0:
				b.Suspect(s.now, key(to), s.now.Add(-50*ms), number%2 == 0)
			case 1:
				b.Down(s.now, key(to))
			case 2, 3:
				b.Up(s.now, key(to))
			case 4:
				b.Failed(s.now, key(to), packet, true)
			case 5:
				s.silent[to] = !s.silent[to]
			case 6, 7:
				s.salvaged = slices.DeleteFunc(s.salvaged, func(p Packet) bool { return !p.Unsure || b.Judge(s.now, key(to), p.Data) != backlog.Pending })
			case 8, 9, 10:
				s.wait(ms)
			default:
				s.send(to, packet)
				s.hear(2+random.IntN(3), packet)
			}
			kept := 0
			for _, l := range b.links {
				for _, e := range l.entries {
					kept += len(e.packet)
				}
			}
			if kept != b.bytes || b.packets > MaxPackets || len(b.doubts) > maxDoubts || len(b.traces) > maxTraces {
				t.Fatalf("seed %d: %d bytes counted as %d, %d packets, %d doubts", seed, kept, b.bytes, b.packets, len(b.doubts))
			}
		}
		s.wait(doubtMemory + 2*time.Second)
		if b.packets+b.bytes+len(b.doubts)+len(b.traces) != 0 {
			t.Errorf("seed %d: %d packets, %d doubts and %d traces remain", seed, b.packets, len(b.doubts), len(b.traces))
		}
	}
}

func TestWhatARelayTookWithItIsTracedUntilTheNewRouteIsWhole(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 13)
	since := s.now
	s.silent[2] = true
	s.flow(14, 14, 14)
	for number := 1; number <= 12; number++ {
		s.hear(4, udp(number, 63))
	}
	s.books[1].Suspect(s.now, key(2), since, true)
	s.books[1].Down(s.now, key(2))
	s.books[3].Suspect(s.now, key(4), time.Time{}, true)
	s.wait(ms)
	sent := s.sent[3]
	s.judge(3, s.want(true, 14))
	if s.sent[3] > sent+muteAfter {
		t.Errorf("node 3 has sent %d frames while its own link was suspect", s.sent[3]-sent)
	}
	s.books[3].Up(s.now, key(4))
	s.wait(s.books[3].traceWait())
	s.want(false, 13)
}

func TestAPacketThatWasInDoubtThroughAFadeIsTracedIfItsRelayThenDies(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 12)
	since := s.now
	s.flow(13, 14)
	s.books[1].Suspect(s.now, key(2), since, true)
	s.wait(ms)
	doubted := s.want(true, 13, 14)
	s.books[1].Up(s.now, key(2))
	s.judge(2, doubted)

	for number := 1; number <= 13; number++ {
		s.hear(4, udp(number, 63))
	}
	s.silent[2], since = true, s.now
	s.flow(15, 15, 15)
	s.books[1].Suspect(s.now, key(2), since, true)
	s.books[1].Down(s.now, key(2))
	s.wait(ms)
	s.judge(3, s.want(true, 15))
	s.want(false, 14)
}

func TestOfAsksThatComeTogetherTheLastIsAnswered(t *testing.T) {
	s := newSquare(t)
	for id := range uint16(8) {
		s.books[2].Receive(s.now, key(1), Message{Kind: Ask, ID: id}, false)
	}
	s.books[2].LogsRead()
	if sent := s.books[2].Step(s.now); len(sent) != 1 || sent[0].ID != 7 {
		t.Errorf("%+v", sent)
	}
}

func TestAFadesPacketsAreInDoubtIfTheLinkGoesDownBeforeTheirReceipt(t *testing.T) {
	s := newSquare(t)
	s.flow(1, 12)
	since := s.now
	s.silent[2] = true
	s.flow(13, 13, 13)
	s.books[1].Suspect(s.now, key(2), since, false)
	s.books[1].Up(s.now, key(2))
	s.wait(100 * ms)
	s.books[1].Suspect(s.now, key(2), s.now, false)
	s.books[1].Down(s.now, key(2))
	s.wait(ms)
	s.want(true, 13)
}

func TestAllTheFragmentsOfAFrameAreSentAgainIfOneIsLost(t *testing.T) {
	s := newSquare(t)
	s.logs[1].Batman, s.logs[2].Batman = true, true
	for number := 2; number < 60; number++ {
		header := []byte{byte(batadv.Fragment), batadv.Version, 50, byte(number % 2 << 4), 2, 0, 0, 0, 0, 4, 2, 0, 0, 0, 0, 1, 0, byte(number / 2), 5, 0}
		f := tally.Frame{Neighbour: key(2).MAC, EtherType: batadv.EtherType, Payload: slices.Concat(header, make([]byte, 50), []byte{0, byte(number)})}
		s.logs[1].Sent(s.now, f)
		s.books[1].Carried(s.now, key(2), s.logs[1].Counts(key(2).MAC), true)
		s.read(1)
		if f.Neighbour = key(1).MAC; number != 40 {
			s.hearFrame(2, f)
		}
		s.wait(10 * ms)
	}
	s.wait(time.Second)
	s.want(false, 40, 41)
}

func TestAFlowThatComesMergedCostsOnlyItselfItsReceipts(t *testing.T) {
	s := newSquare(t)
	merged := ippacket.NewUDP(port(7), port(8), 64, make([]byte, 200))
	var lost []int
	for number := 1; number <= 100; number++ {
		s.hearFrame(2, tally.Frame{Neighbour: key(3).MAC, EtherType: dot11.IPv4, Payload: merged, Segment: 100})
		if number > 40 && number <= 60 {
			lost = append(lost, number)
		}
		s.flow(number, number, lost...)
	}
	s.wait(time.Second)
	s.want(false, lost...)
}
