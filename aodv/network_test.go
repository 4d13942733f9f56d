package aodv

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

const ms = time.Millisecond

var (
	epoch      = time.Unix(1000, 0)
	meshPrefix = netip.MustParsePrefix("10.0.0.0/16")
)

func at(node int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(node >> 8), byte(node)}) }

func numberOf(a netip.Addr) int { return int(a.As4()[2])<<8 | int(a.As4()[3]) }

func newRouter(node int) *Router {
	return configured(node, epoch, func(*Config) {})
}

func configured(node int, now time.Time, change func(*Config)) *Router {
	c := Config{Addresses: []netip.Addr{at(node)}, Prefixes: []netip.Prefix{meshPrefix}, Memory: Memory{Sequence: 100}, Seed: uint64(node)}
	change(&c)
	return NewRouter(now, c)
}

func (n *network) restart(node int, change func(*Config)) {
	n.routers[node] = configured(node, n.now, change)
}

func (n *network) restartAll(change func(*Config)) {
	for node := range n.routers {
		n.restart(node, change)
	}
}

// network is routers on perfect links, with a transcript of what they send.
type network struct {
	t          *testing.T
	now        time.Time
	routers    []*Router
	links      map[[2]int]bool
	transcript []string
}

// newNetwork takes paths, such as 1-2-3.
func newNetwork(t *testing.T, paths ...[]int) *network {
	n := &network{t: t, now: epoch, links: map[[2]int]bool{}}
	for _, path := range paths {
		for i, node := range path {
			for len(n.routers) <= node {
				n.routers = append(n.routers, newRouter(len(n.routers)))
			}
			if i > 0 {
				n.join(path[i-1], node, true)
			}
		}
	}
	return n
}

func (n *network) join(a, b int, joined bool) {
	n.links[[2]int{a, b}], n.links[[2]int{b, a}] = joined, joined
}

func (n *network) need(node, destination int) {
	n.notify(node, plugin.Need{Destination: at(destination)})
}

func (n *network) use(destination int, nodes ...int) {
	for _, node := range nodes {
		n.notify(node, plugin.Used{Destinations: []netip.Addr{at(destination)}})
	}
}

func (n *network) report(node, neighbour int, state plugin.LinkState) {
	n.notify(node, plugin.Link{Interface: 1, Addresses: []netip.Addr{at(neighbour)}, State: state, Timeout: 200 * ms})
}

func (n *network) notify(node int, e plugin.Event) {
	n.routers[node].Notify(n.now, e)
	n.carryOut(node, n.routers[node].Step(n.now))
}

func (n *network) carryOut(node int, work Work) {
	for _, destination := range work.Unreachable {
		n.transcript = append(n.transcript, fmt.Sprintf("%d gives up on %d at %v", node, numberOf(destination), n.now.Sub(epoch)))
	}
	for _, order := range work.Orders() {
		if watch, is := order.(plugin.Watch); is {
			n.routers[node].Notify(n.now, plugin.Link{Interface: 1, Addresses: []netip.Addr{watch.Hop.Address}, State: plugin.Up})
		}
	}
	for _, s := range work.Sends {
		n.transcript = append(n.transcript, describe(node, s))
		for peer, r := range n.routers {
			if n.links[[2]int{node, peer}] && (!s.To.Address.IsValid() || s.To.Address == at(peer)) {
				if err := r.Receive(n.now, mesh.Hop{Interface: 1, Address: at(node)}, s.TTL, s.Data); err != nil {
					n.t.Fatal(err)
				}
				n.carryOut(peer, r.Step(n.now))
			}
		}
	}
}

func describe(node int, s Send) string {
	to := "all"
	if s.To.Address.IsValid() {
		to = fmt.Sprint(numberOf(s.To.Address))
	}
	text := fmt.Sprintf("%d>%s ", node, to)
	switch m, _ := parse(s.Data); m := m.(type) {
	case rreq:
		seq := fmt.Sprint(m.destinationSeq)
		if m.unknown {
			seq = "?"
		}
		return text + fmt.Sprintf("RREQ %d#%s ttl %d", numberOf(m.destination), seq, s.TTL)
	case rrep:
		text += fmt.Sprintf("RREP %d#%d hops %d", numberOf(m.destination), m.destinationSeq, m.hops)
		if m.bits > 0 {
			text += fmt.Sprint(" /", m.bits)
		}
		if m.wantsAck {
			text += " A"
		}
	case rrepAck:
		text += "ACK"
	case rerr:
		text += "RERR"
		if m.noDelete {
			text += " N"
		}
		for _, u := range m.unreachable {
			text += fmt.Sprintf(" %d#%d", numberOf(u.destination), u.seq)
		}
	}
	return text
}

func (n *network) wait(d time.Duration) {
	for end := n.now.Add(d); n.now.Before(end); {
		n.now = n.now.Add(ms)
		for node, r := range n.routers {
			if due := r.Deadline(); !due.IsZero() && !due.After(n.now) {
				n.carryOut(node, r.Step(n.now))
			}
		}
	}
}

// discover finds a route, and forgets how.
func (n *network) discover(node, destination int) {
	n.need(node, destination)
	n.wait(time.Second)
	n.transcript = nil
}

// want checks the transcript since it was last checked.
func (n *network) want(lines ...string) {
	n.t.Helper()
	if !slices.Equal(n.transcript, lines) {
		n.t.Fatalf("transcript:\n\t%s\nwant:\n\t%s", strings.Join(n.transcript, "\n\t"), strings.Join(lines, "\n\t"))
	}
	n.transcript = nil
}

// wantPath follows valid routes from the first node towards the destination, which is 0 for the Internet.
func (n *network) wantPath(destination int, path ...int) {
	n.t.Helper()
	got, name := []int{path[0]}, at(destination)
	if destination == 0 {
		name = anywhere
	}
	for e := n.routers[path[0]].validRoute(name); e != nil && len(got) <= len(n.routers); {
		got = append(got, numberOf(e.next.Address))
		e = n.routers[got[len(got)-1]].validRoute(name)
	}
	if !slices.Equal(got, path) {
		n.t.Fatalf("the path to %d is %v, want %v", destination, got, path)
	}
}
