package plugin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// Errors of a Client.
var (
	ErrNoDaemon = errors.New("no ulfrad is on the bus")
	ErrRefused  = errors.New("ulfrad refused")
)

// searchInterval is how often a client calls for a daemon that has not answered.
const searchInterval = 250 * time.Millisecond

// maxState bounds what a client gathers for one State.
const maxState = 1 << 16

// ClientConfig says which daemon to believe.
type ClientConfig struct {
	// DaemonUID is the user that ulfrad runs as, if that is not root.
	DaemonUID uint32
}

// ClientStats count the messages that a client has dropped.
type ClientStats struct {
	Impostors uint32 // from a user other than the daemon's
	Malformed uint32
}

// Client is a routing daemon's end of the bus. It may start before ulfrad, and
// outlives a restart of it. One goroutine calls Receive; any may call the rest.
// Most programs are better served by a Session.
type Client struct {
	conn      *conn
	config    ClientConfig
	daemon    atomic.Uint32 // its port, or zero
	session   uint32
	joined    bool // a State has come, and no Gone since
	nextHello time.Time
	gathering *State

	impostors, malformed atomic.Uint32
}

// Dial opens the bus of the caller's network namespace.
func Dial(config ClientConfig) (*Client, error) {
	c, err := listen(0)
	if err != nil {
		return nil, err
	}
	return &Client{conn: c, config: config}, nil
}

// Close leaves the bus, which ends the client's claims.
func (c *Client) Close() error {
	_ = c.send(bye{}) // a daemon that is not told finds out by itself
	return c.conn.Close()
}

// Stats returns the counters.
func (c *Client) Stats() ClientStats { return ClientStats{c.impostors.Load(), c.malformed.Load()} }

// Send gives the daemon an order. It fails with ErrNoDaemon until a State has come. It never
// waits: if the daemon is too busy to read, it fails with EAGAIN, and the order is lost.
func (c *Client) Send(order Order) error {
	if err := checkOrder(order); err != nil {
		return err
	}
	return c.send(order)
}

func checkOrder(order Order) error {
	b, err := marshal(order)
	if err == nil {
		_, err = unmarshal(b)
	}
	if err != nil {
		return fmt.Errorf("cannot send %+v: %w", order, err)
	}
	return nil
}

func (c *Client) send(m message) error {
	port := c.daemon.Load()
	if port == 0 {
		return ErrNoDaemon
	}
	err := c.conn.send(unix.SockaddrNetlink{Pid: port}, m)
	if errors.Is(err, unix.ECONNREFUSED) {
		c.daemon.CompareAndSwap(port, 0)
		return ErrNoDaemon
	}
	return err
}

// Receive waits for the next event. It also renews the client's place on the
// bus: one that does not call it for 15 seconds loses that, and then gets a State.
// A refusal comes as an ErrRefused, after which Receive may be called again.
func (c *Client) Receive(ctx context.Context) (Event, error) {
	for {
		event, err := c.next(ctx)
		switch e := event.(type) {
		case Refusal:
			return nil, fmt.Errorf("%w: %s", ErrRefused, e.Reason)
		case Gone:
		default:
			return event, err
		}
	}
}

// next is Receive with a Session's events.
func (c *Client) next(ctx context.Context) (Event, error) {
	for {
		if !time.Now().Before(c.nextHello) {
			if err := c.hello(); err != nil {
				return nil, err
			}
		}
		if c.joined && c.daemon.Load() == 0 {
			c.joined, c.nextHello = false, time.Now()
			return Gone{}, nil
		}
		wait, stop := context.WithDeadline(ctx, c.nextHello)
		data, from, err := c.conn.receive(wait)
		stop()
		switch {
		case ctx.Err() != nil && err != nil:
			return nil, ctx.Err()
		case errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded):
		case err != nil:
			return nil, fmt.Errorf("plugin bus: %w", err)
		case from.Uid != 0 && from.Uid != c.config.DaemonUID:
			c.impostors.Add(1)
		default:
			if event, err := c.take(from.port, data); event != nil || err != nil {
				return event, err
			}
		}
	}
}

func (c *Client) hello() error {
	// A daemon that was killed has said no goodbye, and only a send to its own port shows that it has gone.
	_ = c.send(hello{Version, c.session})
	c.nextHello = deadline.Next(time.Now(), keepalive)
	if c.daemon.Load() == 0 {
		c.nextHello = time.Now().Add(searchInterval)
	}
	// To the group, and not the daemon's port, so that a new daemon hears it too.
	return c.conn.send(unix.SockaddrNetlink{Groups: 1 << (helloGroup - 1)}, hello{Version, c.session})
}

func (c *Client) take(port uint32, data []byte) (Event, error) {
	m, err := unmarshal(data)
	if err != nil {
		c.malformed.Add(1)
		return nil, nil
	}
	switch m := m.(type) {
	case refusal:
		return Refusal{m.order, m.reason}, nil
	case stateBegin:
		c.daemon.Store(port)
		c.session, c.gathering, c.nextHello = m.session, &State{}, time.Now().Add(keepalive)
		return nil, nil
	}
	if port != c.daemon.Load() {
		return nil, nil
	}
	if _, isBye := m.(bye); isBye {
		c.daemon.Store(0)
		return nil, nil
	}
	state := c.gathering
	if state == nil {
		event, _ := m.(Event)
		return event, nil
	}
	switch m := m.(type) {
	case Link:
		state.Links = append(state.Links, m)
	case Need:
		state.Needs = append(state.Needs, m)
	case stateEnd:
		c.gathering, c.joined = nil, true
		return *state, nil
	}
	if len(state.Links)+len(state.Needs) > maxState {
		c.gathering = &State{}
		return nil, fmt.Errorf("%w: a state of over %d entries", errMalformed, maxState)
	}
	return nil, nil
}
