package plugin

import (
	"context"
	"errors"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
)

// listening is a session whose events are being received.
type listening struct {
	*Session
	t      *testing.T
	events chan Event
}

func openSession(t *testing.T, ns *netns.Namespace) listening {
	s := listening{t: t, events: make(chan Event, 64)}
	labtest.Check(t, ns.Do(func() (err error) {
		s.Session, err = OpenSession(ClientConfig{})
		return err
	}))
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for event, err := s.Receive(ctx); err == nil; event, err = s.Receive(ctx) {
			s.events <- event
		}
	}()
	t.Cleanup(func() {
		stop()
		<-done
		_ = s.Close()
	})
	return s
}

func (s listening) want(want Event) {
	s.t.Helper()
	select {
	case got := <-s.events:
		if !reflect.DeepEqual(got, want) {
			s.t.Fatalf("event %#v, want %#v", got, want)
		}
	case <-time.After(time.Minute):
		s.t.Fatalf("no event came; want %#v", want)
	}
}

func TestASessionGivesEachDaemonItsStandingOrdersAndSaysWhenOneHasGone(t *testing.T) {
	t.Parallel()
	ns, ended := labtest.Namespace(t), netip.MustParsePrefix("10.9.0.0/16")
	s := openSession(t, ns)
	labtest.Check(t, s.Send(Claim{Prefix: prefix}), s.Send(Lifetime{prefix, time.Second}), s.Send(Lifetime{prefix, 2 * time.Second}))
	labtest.Check(t, s.Send(Claim{Prefix: ended}), s.Send(Unclaim{Prefix: ended}))
	if err := s.Send(Purge{prefix}); !errors.Is(err, ErrNoDaemon) {
		t.Errorf("a purge with no daemon gives %v", err)
	}
	for range 2 {
		b := startBus(t, ns, ServerConfig{})
		s.want(State{})
		b.wantOrder(Lifetime{prefix, 2 * time.Second})
		b.wantOrder(Claim{Prefix: prefix})
		labtest.Check(t, s.Send(Purge{prefix}))
		b.wantOrder(Purge{prefix})
		b.stop()
		s.want(Gone{})
	}
}

func TestASessionRenewsAWatchUntilItIsEnded(t *testing.T) {
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	s := openSession(t, b.ns)
	s.want(State{})
	watch := Watch{Hop: Hop{Interface: 1, Address: address}, Duration: 60 * time.Millisecond}
	labtest.Check(t, s.Send(watch))
	for range 4 {
		b.wantOrder(watch)
	}
	end := Watch{Hop: watch.Hop}
	labtest.Check(t, s.Send(end))
	for <-b.orders != Order(end) {
	}
	time.Sleep(2 * watch.Duration)
	labtest.Check(t, s.Send(Purge{prefix}))
	b.wantOrder(Purge{prefix})
}

func TestARefusalIsAnEventThatNamesItsOrder(t *testing.T) {
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	s := openSession(t, b.ns)
	s.want(State{})
	order := Lifetime{prefix, time.Hour}
	labtest.Check(t, s.Send(order))
	b.wantOrder(order)
	b.RefuseOrder(*b.lastSender.Load(), order, errors.New("too long"))
	b.Publish(link(1, Down))
	s.want(Refusal{order, "too long"})
	s.want(link(1, Down))
}

func TestOrdersWaitForABusyDaemonUpToTheLimit(t *testing.T) {
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	s := openSession(t, b.ns)
	s.want(State{})
	purge := func(n int) Order {
		return Purge{netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 32)}
	}
	// Nobody takes the daemon's orders yet, so its socket fills.
	sent, err := 0, error(nil)
	for ; err == nil && sent < 1<<20; sent++ {
		err = s.Send(purge(sent))
	}
	if !errors.Is(err, ErrBusy) || sent <= MaxWaiting {
		t.Fatalf("order %d gives %v", sent, err)
	}
	for n := range sent - 1 {
		b.wantOrder(purge(n))
	}
}
