// Package medium is the lab's one model of the air: queues, backoff, shared
// airtime, retries and acknowledgements. It runs in whatever time it is told.
// Stations defer to each other perfectly, unless the scene asks for collisions.
package medium

import (
	"container/heap"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Receivers that are not one node.
const (
	Broadcast = -1
	Nobody    = 0
)

// Frame is one frame. The medium does not look into Data or Cookie.
type Frame struct {
	From, To int
	Size     int // bytes above the 802.11 header
	Access   Access
	Asks     bool   // for its status, as a poll does
	Flow     uint32 // by which mac80211 would queue it
	Class    Class
	carried  receipt.Digest // of the client's data in a frame of batman-adv
	Data     []byte
	Cookie   uint64
	// Signal is that with which it has arrived, and that of its ACK when it is reported. It is in dBm, or zero if the scene gives none.
	Signal int
}

// Radios is where frames end.
type Radios interface {
	Deliver(to int, f Frame)
	Report(f Frame, status Status)
}

// Medium is the air between the nodes of a scene.
type Medium struct {
	world     *world
	phy       phy
	driver    scene.Driver
	airtime   [Classes]time.Duration
	wasted    time.Duration
	random    *rand.Rand
	radios    Radios
	stations  [][]*station // by channel and node
	channels  [][]int      // by node
	faults    [][]scene.Fault
	reactions reactions
	meters    map[[2]int]*meter // by node and neighbour
	agenda    agenda
	delayed   []delivery // soonest first
}

// delivery is of a frame that a link's delay keeps from its receiver, or of a status that its driver keeps back.
type delivery struct {
	do  func()
	due time.Duration
}

// New returns the scene's medium, with none of its outages or faults yet.
func New(s scene.Scene, radios Radios) *Medium {
	m := &Medium{
		world: newWorld(s), phy: phys[s.PHY], driver: s.Driver, random: rand.New(rand.NewPCG(s.Seed, 2+s.Draw<<8)),
		radios: radios, faults: make([][]scene.Fault, s.Nodes+1), meters: map[[2]int]*meter{},
	}
	highest := 0
	for _, l := range s.Links {
		highest = max(highest, l.Channel)
	}
	m.stations = make([][]*station, highest+1)
	for node := range s.Nodes + 1 {
		m.channels = append(m.channels, m.world.channels(node))
		for channel := range m.stations {
			m.stations[channel] = append(m.stations[channel], m.newStation(node, channel))
		}
	}
	return m
}

// Airtime returns how long the frames of each class have kept the air, with the pause before each and its ACK.
func (m *Medium) Airtime() [Classes]time.Duration { return m.airtime }

// Wasted returns how long the attempts that had no ACK have kept it, of nodes that were not silent themselves.
func (m *Medium) Wasted() time.Duration { return m.wasted }

// Add schedules an outage, in the medium's time.
func (m *Medium) Add(o scene.Outage) {
	m.world.add(o)
	if o.Peer == 0 && o.Kind == "" {
		m.reactions = append(m.reactions, reaction{outage: o})
	}
}

// AppendWorking adds the neighbours whose link with a node works both ways, and is not even fading.
func (m *Medium) AppendWorking(neighbours []int, node int, now time.Duration) []int {
	for _, n := range m.world.inRange(node, now) {
		if m.world.hears(node, n, now) && m.world.hears(n, node, now) {
			neighbours = append(neighbours, n)
		}
	}
	return neighbours
}

// Joined reports whether two nodes hear each other, but for a fade.
func (m *Medium) Joined(a, b int, now time.Duration) bool {
	return m.world.joined(a, b, now) && m.world.joined(b, a, now) && !m.world.either(a, b, scene.Hung, now)
}

// Send queues a frame. It reports false if the queue was full.
func (m *Medium) Send(now time.Duration, f Frame) bool {
	if m.world.suffers(f.From, f.To, scene.Hung, now) {
		return false
	}
	if f.To >= len(m.channels) {
		f.To = Nobody
	}
	if f.To != Broadcast {
		m.reactions.sent(now, f)
		return m.enqueue(now, m.stations[m.world.links[[2]int{f.From, f.To}].Channel][f.From], f)
	}
	// A broadcast goes out on every channel, and is reported for the first.
	channels := m.channels[f.From]
	for _, channel := range channels[1:] {
		m.enqueue(now, m.stations[channel][f.From], f)
	}
	return m.enqueue(now, m.stations[channels[0]][f.From], f)
}

func (m *Medium) enqueue(now time.Duration, s *station, f Frame) bool {
	if !s.queues[f.Access].push(now, f) {
		return false
	}
	m.next(now, s.contenders[f.Access])
	return true
}

// Purge does what a lowered limit does to mac80211's queues, by the sum that ulfrad works out. It returns how many frames it has dropped.
// hwsim's radio takes each frame at once, and so has none there.
func (m *Medium) Purge(node, neighbour, flows int) (dropped int) {
	var queues []*txqs
	for _, q := range m.stations[m.world.links[[2]int{node, neighbour}].Channel][node].queues {
		if q, inMac80211 := q.(*txqs); inMac80211 {
			queues = append(queues, q)
		}
	}
	return purge(queues, neighbour, flows)
}

// Due returns when Advance next has something to do.
func (m *Medium) Due() (at time.Duration, pending bool) {
	switch {
	case m.deliveryIsNext():
		return m.delayed[0].due, true
	case len(m.agenda) > 0:
		return m.agenda[0].due, true
	}
	return 0, false
}

func (m *Medium) deliveryIsNext() bool {
	return len(m.delayed) > 0 && (len(m.agenda) == 0 || m.delayed[0].due <= m.agenda[0].due)
}

// Advance plays the air up to now. Radios may call Send meanwhile.
func (m *Medium) Advance(now time.Duration) {
	for due, pending := m.Due(); pending && due <= now; due, pending = m.Due() {
		if m.deliveryIsNext() {
			d := m.delayed[0]
			m.delayed = m.delayed[1:]
			d.do()
		} else if s := heap.Pop(&m.agenda).(*contender); s.onAir {
			m.finish(s.due, s)
		} else {
			m.start(s.due, s)
		}
	}
}

func (m *Medium) deliver(now time.Duration, to int, f Frame) {
	if m.world.suffers(to, f.From, scene.Hung, now) || (f.Size > scene.LargeFrame && m.world.either(f.From, to, scene.LargeFrames, now)) {
		return
	}
	f.Signal = m.lastSignal(to, f.From)
	delay := m.world.links[[2]int{f.From, to}].Delay
	if delay == 0 {
		m.radios.Deliver(to, f)
		return
	}
	m.delay(now+delay, func() { m.radios.Deliver(to, f) })
}

func (m *Medium) delay(due time.Duration, do func()) {
	at := len(m.delayed)
	for at > 0 && m.delayed[at-1].due > due {
		at--
	}
	m.delayed = slices.Insert(m.delayed, at, delivery{do, due})
}

func (m *Medium) next(now time.Duration, s *contender) {
	for _, q := range s.serves {
		if s.current != nil {
			return
		}
		s.current, s.attempt = q.pop(now), 0
		if s.current != nil {
			m.backOff(now, s, m.phy.window(0))
		}
	}
}

func (m *Medium) backOff(from time.Duration, s *contender, window int) {
	s.onAir, s.due = false, from+m.phy.difs()+time.Duration(m.random.IntN(window+1))*m.phy.slot
	heap.Push(&m.agenda, s)
}

// start takes the air from all who hear the sender or its receiver. With collisions it takes it only from the
// first, and a slot after it has begun: the receiver may be hearing another, who is hidden or has drawn the same slot.
func (m *Medium) start(now time.Duration, s *contender) {
	ends, stations, to := []int{s.node}, m.stations[s.channel], s.current.to()
	collisions := m.world.scene.Collisions
	if to > 0 && !collisions && m.world.hears(s.node, to, now) {
		ends = append(ends, to)
	}
	for _, end := range ends {
		if e := stations[end]; e.busyUntil > now && (!collisions || now-e.busySince >= m.phy.slot || s.sendsUntil > now) {
			m.backOff(e.busyUntil, s, m.phy.cwMin)
			return
		}
	}
	s.onAir, s.began, s.due = true, now, now+m.spend(s)
	s.sendsUntil = s.due
	for _, end := range ends {
		stations[end].hear(now, s.due)
		for _, n := range m.world.inRange(end, now) {
			if m.world.hearsOn(s.channel, end, n, now) {
				stations[n].hear(now, s.due)
			}
		}
	}
	heap.Push(&m.agenda, s)
}

// spend returns the airtime of a station's next attempt, and charges it.
func (m *Medium) spend(s *contender) time.Duration {
	first, size := s.current.frames[0], 0
	for _, f := range s.current.frames {
		size += f.Size + macOverhead
	}
	airtime := m.phy.airtime(first.To, size, s.attempt, m.world.links[[2]int{s.node, first.To}].Bitrate)
	s.queues[first.Access].spent(first.To, airtime)
	for _, f := range s.current.frames {
		m.airtime[f.Class] += (airtime + m.phy.difs()) * time.Duration(f.Size+macOverhead) / time.Duration(size)
	}
	return airtime
}

func (m *Medium) survives(loss float64) bool { return loss == 0 || m.random.Float64() >= loss }

func (m *Medium) collides(s *contender, receiver int) bool {
	return m.world.scene.Collisions && m.stations[s.channel][receiver].garbled >= s.began
}

func (m *Medium) finish(now time.Duration, s *contender) {
	b, to, acked := s.current, s.current.to(), false
	if to == Broadcast {
		for _, n := range m.world.inRange(s.node, now) {
			if m.world.hearsOn(s.channel, s.node, n, now) && !m.collides(s, n) &&
				m.survives(m.world.links[[2]int{s.node, n}].Loss) && m.arrives(s.node, n, now) {
				m.deliver(now, n, b.frames[0])
			}
		}
	} else if l := m.world.links[[2]int{s.node, to}]; m.world.hears(s.node, to, now) &&
		!m.collides(s, to) && m.survives(l.Loss) && m.survives(l.UnicastLoss) && m.arrives(s.node, to, now) {
		for i := 0; i < len(b.frames) && !b.delivered; i++ {
			m.deliver(now, to, b.frames[i])
		}
		b.delivered, acked = true, m.world.hears(to, s.node, now) && m.survives(l.AckLoss) && m.arrives(to, s.node, now)
	}
	if acked {
		m.noteAcked(now, s)
	}
	s.attempt++
	failed := !acked && to != Broadcast
	if failed && len(m.AppendWorking(nil, s.node, now)) > 0 {
		m.wasted += now - s.began
	}
	if failed && s.attempt <= Retries {
		m.backOff(now, s, m.phy.window(s.attempt))
		return
	}
	if !failed || !s.queues[b.frames[0].Access].retry(b) {
		for _, f := range b.frames {
			f.Signal = m.lastSignal(s.node, to)
			m.report(now, s, f, acked)
		}
	}
	s.current = nil
	m.next(now, s)
}

// agenda is a heap of the contenders that have a frame.
type agenda []*contender

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].due < a[j].due }
func (a agenda) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(s any)        { *a = append(*a, s.(*contender)) }

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
