package plugin

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Limits of the bus.
const (
	MaxClients = 32
	MaxClaims  = 64  // of one client
	MaxBacklog = 256 // events that a client may fall behind, before it gets a State in their place
)

const (
	keepalive = 5 * time.Second
	lease     = 3 * keepalive
)

// ServerConfig says who may use the bus, besides root and the daemon's own user.
type ServerConfig struct {
	Group    uint32
	HasGroup bool
}

// ServerStats are the bus's counters.
type ServerStats struct {
	Clients   int
	Denied    uint64
	Malformed uint64
	Resyncs   uint64 // times that a client fell behind
}

type linkKey struct {
	iface int
	mac   string
}

// Server is the daemon's end of the bus. It is for ulfrad, and for the tests of a
// client. Its methods are safe for concurrent use.
type Server struct {
	conn   *conn
	config ServerConfig
	wake   chan struct{}

	mu      sync.Mutex
	clients map[uint32]*subscriber
	links   map[linkKey]Link
	needs   map[netip.Addr]Need
	stats   ServerStats
}

// Listen opens the bus of the caller's network namespace.
func Listen(config ServerConfig) (*Server, error) {
	c, err := listen(1 << (helloGroup - 1))
	if err != nil {
		return nil, err
	}
	return &Server{
		conn: c, config: config, wake: make(chan struct{}, 1),
		clients: map[uint32]*subscriber{}, links: map[linkKey]Link{}, needs: map[netip.Addr]Need{},
	}, nil
}

// Close tells the clients that the daemon has gone, and ends the bus.
func (s *Server) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.clients {
		s.sent(c, bye{}) // one that has no room finds out at its next hello
	}
	return s.conn.Close()
}

// Stats returns the counters.
func (s *Server) Stats() ServerStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	stats.Clients = len(s.clients)
	return stats
}

// Lend sends a packet to the client that has claimed its destination: of several,
// the one with the longest prefix. It never waits.
func (s *Server) Lend(destination netip.Addr, p Packet) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var borrower *subscriber
	bits := -1
	for _, c := range s.clients {
		for claim := range c.claims {
			if claim.Packets && claim.Prefix.Bits() > bits && claim.Prefix.Contains(destination) {
				borrower, bits = c, claim.Prefix.Bits()
			}
		}
	}
	if borrower != nil {
		s.enqueue(borrower, []message{p})
		s.flush(borrower)
	}
}

// Publish sends a Link, Need, Used, PurgeQueue or Uplink to every client, and never waits for one.
func (s *Server) Publish(event Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var messages []message
	switch e := event.(type) {
	case Link:
		key := linkKey{e.Interface, string(e.MAC)}
		s.links[key] = e
		if e.State == Forgotten || e.MAC == nil {
			delete(s.links, key)
		}
		messages = append(messages, e)
	case Need:
		s.needs[e.Destination] = e
		if e.Ended {
			delete(s.needs, e.Destination)
		}
		messages = append(messages, e)
	case PurgeQueue:
		messages = append(messages, e)
	case Uplink:
		messages = append(messages, e)
	case Used:
		for part := range slices.Chunk(e.Destinations, maxUsed) {
			messages = append(messages, Used{part})
		}
	}
	for _, c := range s.clients {
		s.enqueue(c, messages)
		s.flush(c)
	}
}

// Sender names the client that an order came from.
type Sender uint32

// Serve passes each order to handle until the context ends. Calls of handle
// do not overlap.
func (s *Server) Serve(ctx context.Context, handle func(Sender, Order)) error {
	ctx, stop := context.WithCancel(ctx)
	var tending sync.WaitGroup
	defer tending.Wait()
	defer stop()
	var turn sync.Mutex
	carryOut := func(from Sender, decide func() []Order) {
		turn.Lock()
		defer turn.Unlock()
		s.mu.Lock()
		orders := decide()
		s.mu.Unlock()
		for _, o := range orders {
			handle(from, o)
		}
	}
	tending.Go(func() { s.tend(ctx, func(decide func() []Order) { carryOut(0, decide) }) })
	for {
		data, from, err := s.conn.receive(ctx)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return fmt.Errorf("plugin bus: %w", err)
		}
		allowed := from.Uid == 0 || from.Uid == uint32(os.Geteuid()) || (s.config.HasGroup && from.inGroup(s.config.Group))
		carryOut(Sender(from.port), func() []Order { return s.take(from.port, allowed, data) })
	}
}

func (s *Server) take(port uint32, allowed bool, data []byte) []Order {
	if !allowed {
		s.stats.Denied++
		s.refuse(port, "only root, or the group that ulfrad's config names, may use the bus")
		return nil
	}
	m, err := unmarshal(data)
	c := s.clients[port]
	switch m := m.(type) {
	case hello:
		return s.greet(port, m)
	case bye:
		return s.remove(c)
	case Claim:
		if c == nil || (len(c.claims) >= MaxClaims && !c.claims[m]) {
			s.RefuseOrder(Sender(port), m, fmt.Errorf("a claim needs a hello first, and a client may have %d", MaxClaims))
			return nil
		}
		for _, other := range s.clients {
			if m.Packets && other != c && other.claims[m] && s.isThere(other) {
				s.RefuseOrder(Sender(port), m, fmt.Errorf("another client has claimed the packets for %v", m.Prefix))
				return nil
			}
		}
		c.claims[m] = true
		return []Order{m}
	case Unclaim:
		return s.unclaim(c, Claim(m))
	case Order:
		return []Order{m}
	}
	s.stats.Malformed++
	if err == nil {
		err = fmt.Errorf("%w: its type is one that only the daemon sends", errMalformed)
	}
	// Two daemons must not answer each other for ever.
	if _, isRefusal := m.(refusal); !isRefusal {
		s.refuse(port, err.Error())
	}
	return nil
}

func (s *Server) greet(port uint32, m hello) (ended []Order) {
	c := s.clients[port]
	if c != nil && c.session == m.session {
		c.renewed = time.Now()
		return nil
	}
	ended = s.remove(c)
	switch {
	case m.version != Version:
		s.refuse(port, fmt.Sprintf("bus version %d is unknown: this daemon speaks version %d", m.version, Version))
	case len(s.clients) >= MaxClients:
		s.refuse(port, fmt.Sprintf("the bus is full: it takes %d clients", MaxClients))
	default:
		c = newSubscriber(port)
		s.clients[port] = c
		s.flush(c)
		s.wakeTender()
	}
	return ended
}

// Refuse tells a client why its order was not carried out.
func (s *Server) Refuse(to Sender, reason error) { s.refuse(uint32(to), reason.Error()) }

// RefuseOrder is Refuse that names the order, less any packet that it carries.
func (s *Server) RefuseOrder(to Sender, order Order, reason error) {
	switch o := order.(type) {
	case Return:
		order = Return{ID: o.ID}
	case Feedback:
		o.Data = nil
		order = o
	}
	_ = s.conn.send(unix.SockaddrNetlink{Pid: uint32(to)}, refusal{reason.Error(), order})
}

// isThere finds out whether a client has crashed, so that its next run need not
// wait for the lease to end. An empty Used tells it nothing.
func (s *Server) isThere(c *subscriber) bool {
	s.sent(c, Used{})
	return !c.gone
}

// refuse tells a sender why. One that cannot be told has gone, or is not reading.
func (s *Server) refuse(port uint32, reason string) {
	_ = s.conn.send(unix.SockaddrNetlink{Pid: port}, refusal{reason: reason})
}

func (s *Server) remove(c *subscriber) (ended []Order) {
	if c == nil {
		return nil
	}
	for claim := range c.claims {
		ended = append(ended, s.unclaim(c, claim)...)
	}
	delete(s.clients, c.port)
	return ended
}

// unclaim reaches the daemon only when no client is left that makes the claim.
func (s *Server) unclaim(c *subscriber, claim Claim) []Order {
	if c == nil || !c.claims[claim] {
		return nil
	}
	delete(c.claims, claim)
	for _, other := range s.clients {
		if other.claims[claim] {
			return nil
		}
	}
	return []Order{Unclaim(claim)}
}

func isFull(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) }
