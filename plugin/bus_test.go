package plugin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"reflect"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
)

// The test binary plays another user's program too.
func TestMain(m *testing.M) {
	switch os.Getenv("ROLE") {
	case "client":
		c, err := Dial(ClientConfig{})
		if err == nil {
			ctx, stop := context.WithTimeout(context.Background(), time.Minute)
			_, err = c.Receive(ctx)
			stop()
			_ = c.conn.send(unix.SockaddrNetlink{Groups: 1 << (helloGroup - 1)}, Purge{prefix})
		}
		fmt.Print(err)
	case "impostor":
		c, _ := listen(0)
		port, _ := strconv.ParseUint(os.Getenv("PORT"), 10, 32)
		for _, m := range []message{stateBegin{9}, link(9, Down), stateEnd{}} {
			fmt.Print(c.send(unix.SockaddrNetlink{Pid: uint32(port)}, m))
		}
	default:
		os.Exit(m.Run())
	}
}

type bus struct {
	*Server
	t      *testing.T
	ns     *netns.Namespace
	orders chan Order
	stop   func()

	lastSender atomic.Pointer[Sender]
}

func startBus(t *testing.T, ns *netns.Namespace, config ServerConfig) *bus {
	b := &bus{t: t, ns: ns, orders: make(chan Order, 16)}
	labtest.Check(t, ns.Do(func() (err error) { b.Server, err = Listen(config); return err }))
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		take := func(from Sender, o Order) {
			b.lastSender.Store(&from)
			b.orders <- o
		}
		if err := b.Serve(ctx, take); err != nil {
			t.Error(err)
		}
	}()
	b.stop = func() {
		cancel()
		<-done
		_ = b.Close()
	}
	t.Cleanup(b.stop)
	return b
}

func dial(t *testing.T, ns *netns.Namespace) (c *Client) {
	labtest.Check(t, ns.Do(func() (err error) { c, err = Dial(ClientConfig{}); return err }))
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func next(t *testing.T, c *Client) Event {
	t.Helper()
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	e, err := c.Receive(ctx)
	labtest.Check(t, err)
	return e
}

func wantNext(t *testing.T, c *Client, want Event) {
	t.Helper()
	if got := next(t, c); !reflect.DeepEqual(got, want) {
		t.Fatalf("event %+v, want %+v", got, want)
	}
}

func (b *bus) wantOrder(want Order) {
	b.t.Helper()
	select {
	case got := <-b.orders:
		if got != want {
			b.t.Fatalf("order %#v, want %#v", got, want)
		}
	case <-time.After(time.Minute):
		b.t.Fatalf("no order came; want %#v", want)
	}
}

func play(t *testing.T, ns *netns.Namespace, groups []uint32, environment ...string) string {
	cmd := labtest.AsNobody(exec.Command("/proc/self/exe"), groups...)
	var output strings.Builder
	cmd.Env, cmd.Stdout = environment, &output
	labtest.Check(t, ns.Start(cmd), cmd.Wait())
	return output.String()
}

func link(number int, state LinkState) Link {
	return Link{Interface: 1, MAC: net.HardwareAddr{2, 0, 0, 0, byte(number >> 8), byte(number)}, Addresses: []netip.Addr{address}, State: state}
}

func TestALateClientGetsTheStateThenEvents(t *testing.T) {
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	for _, e := range []Event{link(1, Suspect), link(1, Down), link(2, Up), link(2, Forgotten), Need{Destination: address}} {
		b.Publish(e)
	}
	c := dial(t, b.ns)
	wantNext(t, c, State{[]Link{link(1, Down)}, []Need{{Destination: address}}})
	b.Publish(link(1, Up))
	wantNext(t, c, link(1, Up))
	for _, o := range []Order{Purge{prefix}, Lifetime{prefix, time.Second}} {
		labtest.Check(t, c.Send(o))
		b.wantOrder(o)
	}
	if err := c.Send(Purge{}); !errors.Is(err, errMalformed) {
		t.Errorf("an order with no prefix gives %v", err)
	}
}

func TestAClientThatOverflowsGetsTheWholeState(t *testing.T) {
	const links = 1000 // more than its socket holds, so the state too must wait for room
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	c := dial(t, b.ns)
	wantNext(t, c, State{})
	for _, state := range []LinkState{Up, Suspect, Down} {
		for number := range links {
			b.Publish(link(number, state))
		}
	}
	for range 3 * links {
		if state, ok := next(t, c).(State); ok {
			for _, l := range state.Links {
				if l.State != Down {
					t.Fatalf("the state has the stale %+v", l)
				}
			}
			if len(state.Links) != links || b.Stats().Resyncs == 0 {
				t.Fatalf("%d links, stats %+v", len(state.Links), b.Stats())
			}
			return
		}
	}
	t.Fatal("no state came")
}

func TestAClientFindsADaemonThatStartsLateOrAgain(t *testing.T) {
	t.Parallel()
	ns := labtest.Namespace(t)
	c := dial(t, ns)
	labtest.Check(t, c.hello())
	if err := c.Send(Purge{prefix}); !errors.Is(err, ErrNoDaemon) {
		t.Errorf("an order to nobody gives %v", err)
	}
	for number := range 2 {
		b := startBus(t, ns, ServerConfig{})
		b.Publish(link(number, Up))
		wantNext(t, c, State{Links: []Link{link(number, Up)}})
		b.stop()
	}
}

func TestAClaimEndsWithTheLastClientThatMadeIt(t *testing.T) {
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	polite, crashing := dial(t, b.ns), dial(t, b.ns)
	for _, c := range []*Client{polite, crashing} {
		wantNext(t, c, State{})
		labtest.Check(t, c.Send(Claim{Prefix: prefix}))
		b.wantOrder(Claim{Prefix: prefix})
	}
	labtest.Check(t, polite.Close(), crashing.Send(Purge{prefix}))
	b.wantOrder(Purge{prefix})
	labtest.Check(t, crashing.conn.Close())
	b.Publish(link(1, Up))
	b.wantOrder(Unclaim{Prefix: prefix})
}

func TestOnlyRootAndTheGroupMayUseIt(t *testing.T) {
	const group = 4242
	b := startBus(t, labtest.Namespace(t), ServerConfig{Group: group, HasGroup: true})
	if said := play(t, b.ns, []uint32{group + 1}, "ROLE=client"); !strings.Contains(said, "only root, or the group") {
		t.Errorf("a stranger was told %q", said)
	}
	labtest.Eventually(t, "its hello and its order are denied", func() bool { return b.Stats().Denied >= 2 })
	if len(b.orders) > 0 || b.Stats().Clients > 0 {
		t.Errorf("a stranger got in: %+v", b.Stats())
	}
	if said := play(t, b.ns, []uint32{group}, "ROLE=client"); said != "<nil>" {
		t.Errorf("a member was told %q", said)
	}
}

func TestAClientIgnoresAnImpostor(t *testing.T) {
	ns := labtest.Namespace(t)
	c := dial(t, ns)
	name, err := c.conn.Getsockname()
	labtest.Check(t, err)
	play(t, ns, nil, "ROLE=impostor", fmt.Sprint("PORT=", name.(*unix.SockaddrNetlink).Pid))
	startBus(t, ns, ServerConfig{})
	wantNext(t, c, State{})
	if c.Stats().Impostors != 3 {
		t.Errorf("stats %+v", c.Stats())
	}
}

func TestBadMessagesAreCountedOrRefused(t *testing.T) {
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	c := dial(t, b.ns)
	wantNext(t, c, State{})
	daemon := unix.SockaddrNetlink{Pid: c.daemon.Load()}
	labtest.Check(t, c.conn.Sendto(t.Context(), []byte("noise"), 0, &daemon), c.conn.send(daemon, Purge{}), c.conn.send(daemon, link(1, Down)), c.Send(Purge{prefix}))
	b.wantOrder(Purge{prefix})
	if b.Stats().Malformed != 3 {
		t.Errorf("stats %+v", b.Stats())
	}
	labtest.Check(t, c.conn.send(daemon, hello{version: 99}))
	for _, reason := range []string{"its length is wrong", "an address has 4 or 16 bytes", "only the daemon sends", "version 99"} {
		wantRefusal(t, c, reason)
	}
}

func wantRefusal(t *testing.T, c *Client, reason string) {
	t.Helper()
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	if _, err := c.Receive(ctx); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), reason) {
		t.Fatalf("got %v, want a refusal with %q", err, reason)
	}
}

func TestAPacketGoesOnlyToTheClientThatClaimedIt(t *testing.T) {
	b := startBus(t, labtest.Namespace(t), ServerConfig{})
	owner, other := dial(t, b.ns), dial(t, b.ns)
	wantNext(t, owner, State{})
	wantNext(t, other, State{})
	claim, packet := Claim{prefix, true}, Packet{1, Hop{Interface: 1, Address: address}, []byte{1}}
	labtest.Check(t, owner.Send(claim), other.Send(claim))
	b.wantOrder(claim)
	wantRefusal(t, other, "another client has claimed")
	wantNext(t, owner, Used{})
	b.Lend(address, packet)
	b.Publish(link(1, Up))
	wantNext(t, owner, packet)
	wantNext(t, other, link(1, Up))

	// A client that has crashed is not in the way of its next run.
	labtest.Check(t, owner.conn.Close(), other.Send(claim))
	b.wantOrder(claim)
	b.Lend(address, packet)
	wantNext(t, other, packet)
}
