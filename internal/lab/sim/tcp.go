package sim

import (
	"encoding/binary"
	"maps"
	"math"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// This file is a small TCP, after NewReno with SACK, with one record in each segment, and what NAT and a strict firewall make of it.

const (
	flagsOffset, ackOffset = 33, 28
	syn, ack               = 0x02, 0x10
	// stampSize is that of the timestamp option, which makes a retransmission differ from the first.
	stampSize = 12
	// sackOffset is where an ACK names the record that has caused it. That is the window's field, which the model does not need.
	sackOffset = 34

	firstWindow, leastTimeout, synTimeout = 10, 200 * time.Millisecond, time.Second
)

// connection has both ends. Sequence numbers count records.
type connection struct {
	*world
	scene.Flow
	index int
	exit  int // the node at its far end, or through whose NAT or LAN it runs
	open  bool
	reset bool

	// The sender's.
	written, next, acked, recovery, duplicates int
	// timedOut: what had been sent by the last timeout. Copies of that start no fast retransmit (RFC 6582).
	timedOut          int
	window, threshold float64
	roundTrip         time.Duration
	sacked            map[int]bool // the records past acked that have arrived
	timer             int          // names the last that was set. The others are void

	// The receiver's.
	expected int
	early    map[int][]byte
}

func (w *world) connect(index int, f scene.Flow, records int) *connection {
	c := &connection{
		world: w, Flow: f, index: index, window: firstWindow, threshold: math.MaxInt32, early: map[int][]byte{}, sacked: map[int]bool{},
	}
	w.post(0, func() { c.dial(synTimeout) })
	w.repeat(0, records, f.Interval, func(number int) {
		c.written = number + 1
		c.push()
	})
	return c
}

func (c *connection) dial(patience time.Duration) {
	if !c.open {
		c.send(segment{fromClient: true, flags: syn, stamp: c.now})
		c.post(c.now+patience, func() { c.dial(2 * patience) })
	}
}

func (c *connection) send(s segment) {
	port := uint16(firstPort + c.index)
	from := netip.AddrPortFrom(scene.Address(c.From), port)
	to := netip.AddrPortFrom(destinationOf(c.Flow), port)
	at, sender := c.From, senderOf(c.Flow)
	if !s.fromClient {
		from, to, at, sender = to, from, c.exit, medium.Nobody
		if c.To < 0 {
			sender = client
		}
	}
	option := binary.BigEndian.AppendUint64([]byte{1, 1, 8, 10}, uint64(s.stamp))
	packet := ippacket.NewTCP(from, to, 0, append(option, s.record...))
	packet[flagsOffset-1], packet[flagsOffset] = (20+stampSize)<<2, s.flags
	binary.BigEndian.PutUint16(packet[sackOffset:], uint16(s.ahead))
	if s.record != nil {
		binary.BigEndian.PutUint32(packet[ackOffset-4:], uint32(s.number))
	} else {
		binary.BigEndian.PutUint32(packet[ackOffset:], uint32(s.number))
	}
	if !c.reset {
		c.hosts[at].output(sender, packet)
	}
}

type segment struct {
	fromClient bool
	flags      byte
	number     int // the sequence number of a record, or the acknowledgement number of a segment with none
	ahead      int // by how far the record that has caused an ACK lies past that number, or zero
	stamp      time.Duration
	record     []byte
}

func (c *connection) read(h ippacket.Header, packet []byte) segment {
	be := binary.BigEndian
	return segment{
		h.Source == scene.Address(c.From), packet[flagsOffset], int(be.Uint32(packet[ackOffset-4:]) + be.Uint32(packet[ackOffset:])),
		int(be.Uint16(packet[sackOffset:])), time.Duration(be.Uint64(packet[tcpHeaders+4:])), packet[tcpHeaders+stampSize:],
	}
}

func (c *connection) receive(at *host, h ippacket.Header, packet []byte) {
	switch s := c.read(h, packet); {
	case s.flags == syn && !c.open:
		c.exit = at.number
		c.send(segment{flags: syn | ack, stamp: s.stamp})
	case s.flags == syn:
	case s.fromClient && at.number != c.exit:
		c.reset = true // another NAT has given it another address, or another host has it
		c.judges[c.index].Break()
	case s.flags == syn|ack:
		if !c.open {
			c.open, c.roundTrip = true, c.now-s.stamp
			c.send(segment{fromClient: true, flags: ack, stamp: s.stamp})
			c.push()
		}
	case len(s.record) > 0:
		c.take(s)
	case s.fromClient == c.Download:
		c.acknowledged(s)
	}
}

func (c *connection) take(s segment) {
	if s.number >= c.expected {
		c.early[s.number] = s.record
	}
	for ; c.early[c.expected] != nil; c.expected++ {
		c.arrive(c.index, c.early[c.expected])
		delete(c.early, c.expected)
	}
	c.send(segment{fromClient: c.Download, flags: ack, number: c.expected, ahead: max(s.number-c.expected, 0), stamp: s.stamp})
}

func (c *connection) transmit(number int) {
	record := judge.Payload(number, time.Duration(number)*c.Interval(), min(c.Size, 1448))
	c.send(segment{fromClient: !c.Download, flags: ack, number: number, stamp: c.now, record: record})
}

func (c *connection) push() {
	for c.open && c.next < c.written && float64(c.next-c.acked) < c.window+float64(c.duplicates) {
		if c.next == c.acked {
			c.arm(c.timeout())
		}
		c.next++
		if !c.sacked[c.next-1] {
			c.transmit(c.next - 1)
		}
	}
}

// acknowledged takes a record for lost only if a later one has arrived. The ACK of a copy shows no loss (RFC 6675).
func (c *connection) acknowledged(s segment) {
	isNews := s.ahead > 0 && !c.sacked[s.number+s.ahead]
	if isNews {
		c.sacked[s.number+s.ahead] = true
	}
	maps.DeleteFunc(c.sacked, func(number int, _ bool) bool { return number < max(s.number, c.acked) })
	if s.number > c.acked {
		c.acked, c.duplicates, c.roundTrip = s.number, 0, (7*c.roundTrip+c.now-s.stamp)/8
		c.next = max(c.next, c.acked)
		switch {
		case c.acked < c.recovery && len(c.sacked) > 0:
			c.transmit(c.acked)
		case c.acked < c.recovery:
		case c.window < c.threshold:
			c.window++
		default:
			c.window += 1 / c.window
		}
		c.arm(c.timeout())
	} else if s.number == c.acked && c.next > c.acked && isNews {
		c.duplicates++
		if c.duplicates == 3 && c.acked >= c.recovery && c.acked > c.timedOut {
			c.threshold = max(c.window*0.7, 2)
			c.window, c.recovery = c.threshold, c.next
			c.transmit(c.acked)
		}
	}
	c.push()
}

// timeout is a whole number of the kernel's ticks, as in Linux.
func (c *connection) timeout() time.Duration {
	const tick = 4 * time.Millisecond
	return c.roundTrip.Truncate(tick) + tick + leastTimeout
}

func (c *connection) arm(timeout time.Duration) {
	c.timer++
	timer := c.timer
	c.post(c.now+timeout, func() {
		if timer != c.timer || c.next == c.acked || c.reset {
			return
		}
		if c.window > 1 {
			c.threshold = max(c.window*0.7, 2)
		}
		c.timedOut = max(c.timedOut, c.next)
		c.window = 1
		c.duplicates = 0
		c.recovery = 0
		c.next = c.acked + 1
		c.transmit(c.acked)
		c.arm(2 * timeout)
	})
}

// tracking is what a relay's connection tracking has of a connection.
type tracking struct {
	strict bool // it has seen the SYN, and so follows the window
	seen   int  // records
}

// forwards is the firewall and NAT of a node that is to relay a packet.
func (h *host) forwards(header ippacket.Header, packet []byte) bool {
	c := h.connections[port(packet)-firstPort]
	if c == nil || !h.scene.Relays(h.number) {
		return h.scene.Relays(h.number)
	}
	s, t := c.read(header, packet), h.tracked[c]
	if !s.fromClient && c.To == scene.Internet && c.exit == h.number {
		h.result.Untranslated++ // it has been handed back, and NAT takes it for a new connection
		return false
	}
	if t == nil && s.flags == syn|ack {
		return !h.scene.DropInvalid
	}
	if t == nil {
		t = &tracking{strict: s.flags == syn && !h.scheme.Salvage}
		h.tracked[c] = t
	}
	if len(s.record) > 0 {
		t.seen = max(t.seen, s.number+1)
	}
	return !h.scene.DropInvalid || !t.strict || s.number <= t.seen
}
