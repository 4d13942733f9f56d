package plugin

import (
	"context"
	"math/rand/v2"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// retryFull is how soon a client with a full socket is tried again. Netlink
// does not say when it has room.
const retryFull = 20 * time.Millisecond

// subscriber is a client as the server sees it.
type subscriber struct {
	port, session uint32
	renewed       time.Time
	claims        map[Claim]bool
	outbox        []message
	limit         int
	needsState    bool
	gone          bool
}

func newSubscriber(port uint32) *subscriber {
	return &subscriber{port: port, session: rand.Uint32() | 1, renewed: time.Now(), claims: map[Claim]bool{}, needsState: true}
}

func (s *Server) enqueue(c *subscriber, messages []message) {
	switch {
	case c.needsState:
	case len(c.outbox)+len(messages) > c.limit:
		s.stats.Resyncs++
		c.outbox, c.needsState = nil, true
	default:
		c.outbox = append(c.outbox, messages...)
	}
}

// flush sends what the client has room for.
func (s *Server) flush(c *subscriber) {
	if c.needsState && s.sent(c, stateBegin{c.session}) {
		c.needsState = false
		for _, l := range s.links {
			c.outbox = append(c.outbox, l)
		}
		for _, n := range s.needs {
			c.outbox = append(c.outbox, n)
		}
		c.outbox = append(c.outbox, stateEnd{})
		c.limit = len(c.outbox) + MaxBacklog
	}
	for len(c.outbox) > 0 && s.sent(c, c.outbox[0]) {
		c.outbox = c.outbox[1:]
	}
}

func (s *Server) sent(c *subscriber, m message) bool {
	if c.gone {
		return false // its port may be somebody else's by now
	}
	err := s.conn.send(unix.SockaddrNetlink{Pid: c.port}, m)
	if err != nil {
		c.gone = !isFull(err)
		s.wakeTender()
	}
	return err == nil
}

func (s *Server) wakeTender() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// tend retries slow clients, and removes those that are gone or silent.
func (s *Server) tend(ctx context.Context, carryOut func(func() []Order)) {
	timer := time.NewTimer(lease)
	defer timer.Stop()
	for {
		var next time.Time
		carryOut(func() (ended []Order) {
			now := time.Now()
			for _, c := range s.clients {
				s.flush(c)
				if c.gone || now.Sub(c.renewed) >= lease {
					ended = append(ended, s.remove(c)...)
					continue
				}
				next = deadline.Earliest(next, c.renewed.Add(lease))
				if c.needsState || len(c.outbox) > 0 {
					next = deadline.Earliest(next, now.Add(retryFull))
				}
			}
			select {
			case <-s.wake: // raised by the flushes above, or by others before them
			default:
			}
			return ended
		})
		deadline.Arm(timer, next)
		select {
		case <-ctx.Done():
			return
		case <-s.wake:
		case <-timer.C:
		}
	}
}
