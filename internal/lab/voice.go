package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/ideal"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
)

// The client's LAN, which both of its nodes announce.
var (
	RoamingLAN    = netip.MustParsePrefix("10.0.200.0/24")
	RoamingClient = netip.MustParseAddr("10.0.200.5")
	roamingRouter = netip.MustParseAddr("10.0.200.1")
)

const expedited = 46

var voice = scene.Flow{Rate: 50, Size: 160, Class: expedited}

// Roamer is a client that moves between two nodes. It has a wire to each, and
// takes packets only from the one that its default route uses, as a station
// hears only its own access point.
type Roamer struct {
	*netns.Namespace
	mesh  *testbed.Mesh
	nodes [2]int
	wires [2]int
	at    int
}

// NewRoamer attaches a client to the first of two nodes, whose daemons are yet to start.
func NewRoamer(m *testbed.Mesh, nodes [2]int) (*Roamer, error) {
	ns, err := netns.New()
	if err != nil {
		return nil, err
	}
	r := &Roamer{Namespace: ns, mesh: m, nodes: nodes}
	err = ns.Sysctl("ipv4/conf/all/rp_filter", "1")
	for side := range nodes {
		err = errors.Join(err, r.attach(side))
	}
	if err = errors.Join(err, r.associate(), m.Node(nodes[1]).Netlink.RouteAdd(clientVia(nodes[0]))); err != nil {
		ns.Close()
	}
	return r, err
}

func (r *Roamer) attach(side int) error {
	node, name := r.mesh.Node(r.nodes[side]), []string{"a", "b"}[side]
	err := errors.Join(node.Wire("lan", r.Namespace, name), node.Up("lan", netip.PrefixFrom(roamingRouter, RoamingLAN.Bits()).String()),
		r.Up(name, RoamingClient.String()+"/32"))
	near, nearErr := r.Netlink.LinkByName(name)
	far, farErr := node.Netlink.LinkByName("lan")
	if err := errors.Join(err, nearErr, farErr); err != nil {
		return err
	}
	r.wires[side] = near.Attrs().Index
	return node.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: far.Attrs().Index, State: netlink.NUD_PERMANENT, IP: RoamingClient.AsSlice(), HardwareAddr: near.Attrs().HardwareAddr,
	})
}

func (r *Roamer) associate() error {
	return r.Netlink.RouteReplace(&netlink.Route{LinkIndex: r.wires[r.at], Gw: roamingRouter.AsSlice(), Flags: unix.RTNH_F_ONLINK})
}

func clientVia(node int) *netlink.Route {
	return &netlink.Route{Dst: &net.IPNet{IP: RoamingClient.AsSlice(), Mask: net.CIDRMask(32, 32)}, Gw: scene.Address(node).AsSlice()}
}

// Move does what docs/protocols/multipath.md has an operator's script do, with the client changing sides half way.
func (r *Roamer) Move(ctx context.Context, takes time.Duration) error {
	old, next := r.nodes[r.at], r.nodes[1-r.at]
	handoff := func(node int, neighbour netip.Addr) error {
		_, err := ctlsock.Ask(ctx, r.mesh.Node(node).Daemon.Socket,
			control.Request{Command: control.SetHandoff, Handoff: &control.Handoff{Client: RoamingClient, Neighbour: neighbour}})
		return err
	}
	err := errors.Join(handoff(old, scene.Address(next)), handoff(next, scene.Address(old)),
		r.mesh.Node(next).Netlink.RouteDel(clientVia(old)))
	testbed.Sleep(ctx, takes/2)
	r.at = 1 - r.at
	err = errors.Join(err, r.associate())
	testbed.Sleep(ctx, takes/2)
	return errors.Join(err, handoff(next, netip.Addr{}), r.mesh.Node(old).Netlink.RouteAdd(clientVia(next)), handoff(old, netip.Addr{}))
}

// Call is voice both ways between a node and the client.
func (r *Roamer) Call(ctx context.Context, node int, start time.Time, d time.Duration) (judge.Score, error) {
	scores, err := r.call(ctx, node, start, d)
	scores[0].Add(scores[1])
	return scores[0], err
}

// call returns the score of the way to the client, and then of the way back.
func (r *Roamer) call(ctx context.Context, node int, start time.Time, d time.Duration) (scores [2]judge.Score, err error) {
	var ways errgroup.Group
	for i, s := range []testbed.Stream{
		{From: r.mesh.Node(node).Namespace, To: r.Namespace, Source: scene.Address(node), Destination: RoamingClient, Flow: voice},
		{From: r.Namespace, To: r.mesh.Node(node).Namespace, Source: RoamingClient, Destination: scene.Address(node), Flow: voice},
	} {
		ways.Go(func() (err error) { scores[i], err = s.Run(ctx, start, d); return err })
	}
	err = ways.Wait()
	return scores, err
}

// The client first moves at a time, and then at an interval. It changes sides half way through each move.
const firstMove, moveInterval, moveTime = 7 * time.Second, 15 * time.Second, 2 * time.Second

// pastTheBound counts the packets that were later than is timely, past the time that the ideal router takes for them.
func pastTheBound(s scene.Scene, start time.Duration, ends [2]int, scores [2]judge.Score) (late int) {
	s.Flows = nil
	for _, end := range ends {
		s.Flows = append(s.Flows, scene.Flow{From: 1, To: end, Rate: voice.Rate, Size: voice.Size},
			scene.Flow{From: end, To: 1, Rate: voice.Rate, Size: voice.Size})
	}
	bounds := ideal.Delays(s, start)
	for way, score := range scores {
		for number, delay := range score.Delays {
			moves := (time.Duration(number)*voice.Interval() + moveInterval - firstMove - moveTime/2) / moveInterval
			if delay > bounds[2*int(moves%2)+way][number]+judge.Timely {
				late++
			}
		}
	}
	return late
}

// playVoice runs scene.Roaming: a call to a client that changes nodes every 15 seconds.
func playVoice(ctx context.Context, m *testbed.Mesh, t Trial) (o Outcome, err error) {
	r, err := NewRoamer(m, [2]int{6, 7})
	if err != nil {
		return o, err
	}
	defer r.Close()
	for node := 1; node <= t.Scene.Nodes && err == nil; node++ {
		flags := t.Flags
		if node >= r.nodes[0] {
			flags = append([]string{"--announce", RoamingLAN.String()}, flags...)
		}
		err = m.Start(ctx, node, flags...)
	}
	if err == nil {
		_, err = r.Call(ctx, 1, time.Now(), time.Second) // as its ringing would, this finds the routes
	}
	if err != nil {
		return o, err
	}
	start := time.Now()
	m.Air.Add(start, t.Scene.Outages...)
	var moves errgroup.Group
	moves.Go(func() (err error) {
		for at := firstMove; at < t.Scene.Duration-moveTime && err == nil && testbed.Sleep(ctx, time.Until(start.Add(at))); at += moveInterval {
			err = r.Move(ctx, moveTime)
			o.Handoffs++
		}
		return err
	})
	scores, err := r.call(ctx, 1, start, t.Scene.Duration)
	err = errors.Join(err, moves.Wait())
	o.Score, o.Failures, o.PastBound = scores[0], len(t.Scene.FailureTimes()), pastTheBound(t.Scene, m.Air.TimeOf(start), r.nodes, scores)
	o.Score.Add(scores[1])
	return o, err
}
