// Package medium is the lab's one model of the air: queues, backoff, shared
// airtime, retries and acknowledgements. It runs in whatever time it is told.
// Stations defer to each other perfectly, so it has no collisions.
package medium

import (
	"container/heap"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Receivers that are not one node.
const (
	Broadcast = -1
	Nobody    = 0
)

// QueueLimit is how many frames a radio keeps in each of its two queues.
const QueueLimit = 128

// Frame is one frame. The medium does not look into Data or Cookie.
type Frame struct {
	From, To int
	Size     int  // bytes above the 802.11 header
	Urgent   bool // it goes ahead of data, as a voice queue does
	Data     []byte
	Cookie   uint64
}

// Radios is where frames end.
type Radios interface {
	Deliver(to int, f Frame)
	Report(f Frame, status Status)
}

// Status is a frame's fate, as its driver tells it.
type Status struct {
	Failed  bool
	Retries int
	// Counted is what the driver adds to its counter of failed frames.
	Counted int
}

// station is one radio.
type station struct {
	node, channel int
	urgent, data  []Frame
	current       *Frame
	attempt       int
	delivered     bool // an earlier attempt arrived, and only its ACK was lost
	onAir         bool
	due           time.Duration
	busyUntil     time.Duration
}

// Medium is the air between the nodes of a scene.
type Medium struct {
	world    *world
	phy      phy
	random   *rand.Rand
	radios   Radios
	stations [][]station // by channel and node
	channels [][]int     // by node
	faults   [][]scene.Fault
	agenda   agenda
	delayed  []delivery // soonest first
}

// delivery is a frame that a link's delay keeps from its receiver.
type delivery struct {
	Frame
	receiver int
	due      time.Duration
}

// New returns the scene's medium, with none of its outages or faults yet.
func New(s scene.Scene, radios Radios) *Medium {
	m := &Medium{world: newWorld(s), phy: phys[s.PHY], random: rand.New(rand.NewPCG(s.Seed, 2+s.Draw<<8)), radios: radios, faults: make([][]scene.Fault, s.Nodes+1)}
	highest := 0
	for _, l := range s.Links {
		highest = max(highest, l.Channel)
	}
	m.stations = make([][]station, highest+1)
	for node := range s.Nodes + 1 {
		m.channels = append(m.channels, m.world.channels(node))
		for channel := range m.stations {
			m.stations[channel] = append(m.stations[channel], station{node: node, channel: channel})
		}
	}
	return m
}

// Add schedules an outage, in the medium's time.
func (m *Medium) Add(o scene.Outage) { m.world.add(o) }

// Spoil schedules a driver's fault, in the medium's time.
func (m *Medium) Spoil(f scene.Fault) {
	m.faults[f.Node] = append(m.faults[f.Node], f)
}

func (m *Medium) has(s *station, kind scene.FaultKind, now time.Duration) bool {
	return slices.ContainsFunc(m.faults[s.node], func(f scene.Fault) bool { return f.Kind == kind && f.At <= now })
}

func (m *Medium) status(s *station, now time.Duration, acked bool) Status {
	status := Status{Failed: !acked && !m.has(s, scene.AcksEverything, now), Retries: s.attempt - 1}
	if s.current.To == Broadcast {
		status.Failed = m.has(s, scene.FailsBroadcasts, now)
	}
	if status.Failed {
		status.Counted = 1
	}
	if m.has(s, scene.CountsRetries, now) {
		status.Counted += status.Retries
	}
	return status
}

// Joined reports whether two nodes hear each other, but for a fade.
func (m *Medium) Joined(a, b int, now time.Duration) bool {
	return m.world.joined(a, b, now) && m.world.joined(b, a, now)
}

// Send queues a frame. It reports false if the queue was full.
func (m *Medium) Send(now time.Duration, f Frame) bool {
	if f.To >= len(m.channels) {
		f.To = Nobody
	}
	if f.To != Broadcast {
		return m.enqueue(now, &m.stations[m.world.links[[2]int{f.From, f.To}].Channel][f.From], f)
	}
	// A broadcast goes out on every channel, and is reported for the first.
	channels := m.channels[f.From]
	for _, channel := range channels[1:] {
		m.enqueue(now, &m.stations[channel][f.From], f)
	}
	return m.enqueue(now, &m.stations[channels[0]][f.From], f)
}

func (m *Medium) enqueue(now time.Duration, s *station, f Frame) bool {
	queue := &s.data
	if f.Urgent {
		queue = &s.urgent
	}
	if len(*queue) >= QueueLimit {
		return false
	}
	*queue = append(*queue, f)
	m.next(now, s)
	return true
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
			m.radios.Deliver(d.receiver, d.Frame)
		} else if s := heap.Pop(&m.agenda).(*station); s.onAir {
			m.finish(s.due, s)
		} else {
			m.start(s.due, s)
		}
	}
}

func (m *Medium) deliver(now time.Duration, to int, f Frame) {
	delay := m.world.links[[2]int{f.From, to}].Delay
	if delay == 0 {
		m.radios.Deliver(to, f)
		return
	}
	at := len(m.delayed)
	for at > 0 && m.delayed[at-1].due > now+delay {
		at--
	}
	m.delayed = slices.Insert(m.delayed, at, delivery{f, to, now + delay})
}

func (m *Medium) next(now time.Duration, s *station) {
	queue := &s.urgent
	if len(*queue) == 0 {
		queue = &s.data
	}
	if s.current != nil || len(*queue) == 0 {
		return
	}
	frame := (*queue)[0]
	s.current, s.attempt, s.delivered, *queue = &frame, 0, false, (*queue)[1:]
	m.backOff(now, s, m.phy.window(0))
}

func (m *Medium) backOff(from time.Duration, s *station, window int) {
	s.onAir, s.due = false, from+m.phy.difs()+time.Duration(m.random.IntN(window+1))*m.phy.slot
	heap.Push(&m.agenda, s)
}

// start takes the air from all who hear the sender or its receiver.
func (m *Medium) start(now time.Duration, s *station) {
	ends, stations := []int{s.node}, m.stations[s.channel]
	if to := s.current.To; to > 0 && m.world.hears(s.node, to, now) {
		ends = append(ends, to)
	}
	for _, end := range ends {
		if busy := stations[end].busyUntil; busy > now {
			m.backOff(busy, s, m.phy.cwMin)
			return
		}
	}
	s.onAir, s.due = true, now+m.phy.airtime(*s.current, s.attempt, m.world.links[[2]int{s.node, s.current.To}].Bitrate)
	for _, end := range ends {
		stations[end].busyUntil = s.due
		for _, n := range m.world.inRange(end, now) {
			if m.world.hearsOn(s.channel, end, n, now) {
				stations[n].busyUntil = max(stations[n].busyUntil, s.due)
			}
		}
	}
	heap.Push(&m.agenda, s)
}

func (m *Medium) survives(loss float64) bool { return loss == 0 || m.random.Float64() >= loss }

func (m *Medium) finish(now time.Duration, s *station) {
	f, acked := *s.current, false
	if f.To == Broadcast {
		for _, n := range m.world.inRange(s.node, now) {
			if m.world.hearsOn(s.channel, s.node, n, now) && m.survives(m.world.links[[2]int{s.node, n}].Loss) {
				m.deliver(now, n, f)
			}
		}
	} else if l := m.world.links[[2]int{s.node, f.To}]; m.world.hears(s.node, f.To, now) && m.survives(l.Loss) && m.survives(l.UnicastLoss) {
		if !s.delivered {
			s.delivered = true
			m.deliver(now, f.To, f)
		}
		acked = m.world.hears(f.To, s.node, now) && m.survives(l.AckLoss)
	}
	s.attempt++
	if !acked && f.To != Broadcast && s.attempt <= Retries {
		m.backOff(now, s, m.phy.window(s.attempt))
		return
	}
	if !m.has(s, scene.NoStatus, now) && (f.To != Broadcast || s.channel == m.channels[s.node][0]) {
		m.radios.Report(f, m.status(s, now, acked))
	}
	s.current = nil
	m.next(now, s)
}

// agenda is a heap of the stations that have a frame.
type agenda []*station

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].due < a[j].due }
func (a agenda) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(s any)        { *a = append(*a, s.(*station)) }

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
