package plugin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// Limits of a Session.
const (
	MaxStanding = 2048 // orders that it keeps
	MaxWaiting  = 256  // other orders that wait for a busy daemon
)

// ErrBusy means that the daemon has not read the last MaxWaiting orders.
var ErrBusy = errors.New("ulfrad is not reading its orders")

// Refusal is an event of a Session: the daemon would not do something.
type Refusal struct {
	// Order is the one that was refused, less any Data. It is nil if the daemon refused the
	// session itself, or is too old to say. A standing order is tried again at its next renewal.
	Order  Order
	Reason string
}

// Gone is an event of a Session: the daemon has stopped, or is starting afresh. What
// it said of links no longer holds. A State follows when a daemon is there again.
type Gone struct{}

func (Refusal) isEvent() {}
func (Gone) isEvent()    {}

// Session is a routing daemon's end of the bus, and does the chores that a Client leaves to its caller.
//
// Claim, Lifetime and Watch are standing orders. The session keeps each, gives it to every
// daemon that it meets, and renews it, until an Unclaim or a zero Duration ends it. Any order that finds the
// daemon busy waits its turn. One goroutine must keep calling Receive; any may call the rest.
type Session struct {
	client *Client

	mu       sync.Mutex
	standing map[Order]*standingOrder // by subject
	outbox   []Order
	waiting  int // how many of the outbox are not standing orders
	timer    *time.Timer
	closed   bool
}

type standingOrder struct {
	order   Order
	renewAt time.Time // zero while it is in the outbox, or no daemon is there
}

// OpenSession opens the bus of the caller's network namespace. ulfrad need not run yet.
func OpenSession(config ClientConfig) (*Session, error) {
	client, err := Dial(config)
	if err != nil {
		return nil, err
	}
	s := &Session{client: client, standing: map[Order]*standingOrder{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer = time.AfterFunc(lease, s.renew)
	s.timer.Stop()
	return s, nil
}

// Close leaves the bus, which ends the session's claims. Its lifetimes stand, and its watches run out.
func (s *Session) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.timer.Stop()
	return s.client.Close()
}

// Stats returns the counters.
func (s *Session) Stats() ClientStats { return s.client.Stats() }

// Receive waits for the next event, which may also be a Refusal or Gone. It fails only if
// the context ends or the socket does.
func (s *Session) Receive(ctx context.Context) (Event, error) {
	event, err := s.client.next(ctx)
	for errors.Is(err, errMalformed) {
		event, err = s.client.next(ctx)
	}
	if _, isState := event.(State); isState {
		s.restate()
	}
	return event, err
}

// subjectOf returns what a standing order shares with those that replace or end it, or nil for any other order.
func subjectOf(order Order) (subject Order, ends bool) {
	switch o := order.(type) {
	case Claim:
		return Claim{o.Prefix.Masked(), o.Packets}, false
	case Unclaim:
		return Claim{o.Prefix.Masked(), o.Packets}, true
	case Lifetime:
		return Lifetime{Prefix: o.Prefix.Masked()}, o.Duration <= 0
	case Watch:
		return Watch{Hop: o.Hop}, o.Duration <= 0
	}
	return nil, false
}

// Send gives the daemon an order, and never waits. While no daemon is there, a standing order is
// kept for the next one, and any other fails with ErrNoDaemon.
func (s *Session) Send(order Order) error {
	if err := checkOrder(order); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	subject, ends := subjectOf(order)
	if subject != nil && !ends {
		return s.keep(subject, order)
	}
	if s.waiting >= MaxWaiting {
		return ErrBusy
	}
	if subject != nil {
		s.forget(subject)
	}
	s.outbox = append(s.outbox, order)
	s.waiting++
	if err := s.flush(); subject == nil || !errors.Is(err, ErrNoDaemon) {
		return err
	}
	return nil
}

func (s *Session) keep(subject, order Order) error {
	if s.standing[subject] == nil && len(s.standing) >= MaxStanding {
		return fmt.Errorf("cannot keep %+v: the limit is %d standing orders", order, MaxStanding)
	}
	s.forget(subject)
	s.standing[subject] = &standingOrder{order: order}
	s.outbox = append(s.outbox, order)
	if err := s.flush(); !errors.Is(err, ErrNoDaemon) {
		return err
	}
	return nil
}

func (s *Session) forget(subject Order) {
	if old := s.standing[subject]; old != nil {
		s.outbox = slices.DeleteFunc(s.outbox, func(o Order) bool { return s.kept(o) == old })
		delete(s.standing, subject)
	}
}

// kept returns the standing order that an order of the outbox is, or nil.
func (s *Session) kept(order Order) *standingOrder {
	if subject, ends := subjectOf(order); subject != nil && !ends {
		return s.standing[subject]
	}
	return nil
}

// restate gives a daemon that has just sent its State every standing order.
func (s *Session) restate() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outbox = slices.DeleteFunc(s.outbox, func(o Order) bool { return s.kept(o) != nil })
	// Lifetimes go first, so that no packet that a claim brings has the default.
	var others []Order
	for _, kept := range s.standing {
		kept.renewAt = time.Time{}
		if _, isLifetime := kept.order.(Lifetime); isLifetime {
			s.outbox = append(s.outbox, kept.order)
		} else {
			others = append(others, kept.order)
		}
	}
	s.outbox = append(s.outbox, others...)
	_ = s.flush() // a daemon that has gone again will send another State
}

func (s *Session) renew() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for _, kept := range s.standing {
		if deadline.Due(kept.renewAt, now) {
			kept.renewAt = time.Time{}
			s.outbox = append(s.outbox, kept.order)
		}
	}
	_ = s.flush() // likewise
}

// flush sends what the daemon has room for, and sets the timer for the rest and for the next renewal.
func (s *Session) flush() (err error) {
	if s.closed {
		s.outbox, s.waiting = nil, 0
		return os.ErrClosed
	}
	now := time.Now()
	var next time.Time
	for len(s.outbox) > 0 {
		order := s.outbox[0]
		if err = s.client.send(order); isFull(err) {
			next, err = now.Add(retryFull), nil
			break
		}
		s.outbox = s.outbox[1:]
		if kept := s.kept(order); kept == nil {
			s.waiting--
		} else if !errors.Is(err, ErrNoDaemon) {
			kept.renewAt = deadline.Next(now, renewalInterval(order))
		}
	}
	for _, kept := range s.standing {
		next = deadline.Earliest(next, kept.renewAt)
	}
	deadline.Arm(s.timer, next)
	return err
}

// renewalInterval falls on a hello where it can, so that an idle node wakes no more often for it.
func renewalInterval(order Order) time.Duration {
	if w, isWatch := order.(Watch); isWatch {
		return max(min(w.Duration, time.Minute)/3, retryFull)
	}
	return keepalive
}
