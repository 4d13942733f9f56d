package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

// ForwardingTrial floods the middle one of three nodes with small
// packets, in rounds with and without its ulfrad. The lab's medium would be the
// bottleneck and hide the cost, so Air uses veths, and Hwsim the module's own medium.
type ForwardingTrial struct {
	Rounds  int
	Round   time.Duration
	Payload int  // bytes of UDP
	Handoff bool // the router has a redundant route, for another destination
	Batman  bool // it relays frames of batman-adv, on Hwsim
}

// ForwardingRates are medians, in packets a second at the receiver.
type ForwardingRates struct {
	Plain      float64 `json:"plain"`
	WithUlfrad float64 `json:"with_ulfrad"`
	Ratio      float64 `json:"ratio"` // of each round to the one beside it
}

// relay is three nodes in a row.
type relay struct {
	sender, router, sink *netns.Namespace
	in, out              string // the router's interfaces; the others have testbed.Interface
	close                func()
	// header, if set, stands between the addresses of a frame and its IP packet.
	header []byte
}

func wiredRelay() (r relay, err error) {
	var nodes []*netns.Namespace
	r.close = func() {
		for _, ns := range nodes {
			ns.Close()
		}
	}
	for range 3 {
		ns, err := netns.New()
		if err != nil {
			return r, err
		}
		nodes = append(nodes, ns)
	}
	r.sender = nodes[0]
	r.router = nodes[1]
	r.sink = nodes[2]
	r.in = "in"
	r.out = "out"
	address := func(node int) string { return fmt.Sprintf("%v/%d", scene.Address(node), scene.Prefix.Bits()) }
	return r, errors.Join(
		r.router.Wire(r.in, r.sender, testbed.Interface), r.router.Wire(r.out, r.sink, testbed.Interface),
		r.sender.Up(testbed.Interface, address(1)), r.sink.Up(testbed.Interface, address(3)),
		r.router.Up(r.in, address(2)), r.router.Up(r.out, address(2)))
}

func (b Bench) relay(ctx context.Context, s scene.Scene) (relay, error) {
	if b.Tier == Air {
		return wiredRelay()
	}
	r := relay{in: testbed.Interface, out: testbed.Interface, close: func() {}}
	radios, err := hwsim.OpenDirect(b.Mode, s)
	if err != nil {
		return r, err
	}
	mesh, err := testbed.Build(ctx, s, radios, b.Ulfrad)
	if err != nil {
		return r, err
	}
	r.sender, r.router, r.sink, r.close = mesh.Node(1).Namespace, mesh.Node(2).Namespace, mesh.Node(3).Namespace, mesh.Close
	if s.Routing.IsBatman() {
		r.header, err = batmanHeader(ctx, mesh)
	}
	return r, err
}

// batmanHeader starts batman-adv, and returns the header of a client's frame for the last node.
func batmanHeader(ctx context.Context, m *testbed.Mesh) ([]byte, error) {
	for node := 1; node <= m.Scene.Nodes; node++ {
		if err := peers.StartBatman(m, node, "BATMAN_IV", 0); err != nil {
			return nil, err
		}
	}
	testbed.Sleep(ctx, 10*time.Second)
	client, err := m.Node(3).Netlink.LinkByName(peers.BatmanDevice)
	if err != nil {
		return nil, err
	}
	const version, tableVersion = 15, 100 // a relay drops a frame whose version of the clients' table is older than its own
	source, originator := scene.MAC(1), scene.MAC(3)
	header := append(binary.BigEndian.AppendUint16(nil, batadv.EtherType), byte(batadv.Data), version, batadv.FirstTTL, tableVersion)
	return slices.Concat(header, originator[:], client.Attrs().HardwareAddr, source[:]), nil
}

// route gives the router what it needs to forward with no daemon.
func (r relay) route() error {
	for node, name := range map[int]string{1: r.in, 3: r.out} {
		link, err := r.router.Netlink.LinkByName(name)
		if err != nil {
			return err
		}
		host := &net.IPNet{IP: scene.Address(node).AsSlice(), Mask: net.CIDRMask(32, 32)}
		err = errors.Join(
			r.router.Netlink.RouteAdd(&netlink.Route{Dst: host, LinkIndex: link.Attrs().Index, Scope: netlink.SCOPE_LINK}),
			r.router.Sysctl("ipv4/conf/"+name+"/forwarding", "1"), r.router.Sysctl("ipv4/conf/"+name+"/send_redirects", "0"))
		if err != nil {
			return err
		}
	}
	return r.router.Sysctl("ipv4/conf/all/send_redirects", "0")
}

func (b Bench) measureForwarding(ctx context.Context, t Trial) (rates ForwardingRates, err error) {
	r, err := b.relay(ctx, t.Scene)
	defer r.close()
	if err == nil {
		err = r.route()
	}
	if err != nil {
		return rates, err
	}
	f, err := newFlood(r, t.Forwarding.Payload)
	if err != nil {
		return rates, err
	}
	defer f.close()
	directory, err := os.MkdirTemp("", "ulfralab")
	if err != nil {
		return rates, err
	}
	defer func() { _ = os.RemoveAll(directory) }()

	var plain, with, ratios []float64
	for range t.Forwarding.Rounds {
		without, err := f.rate(ctx, t.Forwarding.Round)
		if err != nil {
			return rates, err
		}
		daemon, err := testbed.StartDaemon(ctx, r.router, b.Ulfrad, filepath.Join(directory, "socket"),
			append([]string{"--interface", r.in, r.out}, t.Flags...)...)
		if err != nil {
			return rates, err
		}
		var orderErr error
		if t.Forwarding.Handoff {
			_, orderErr = ctlsock.Ask(ctx, daemon.Socket,
				control.Request{Command: control.SetHandoff, Handoff: &control.Handoff{Client: RoamingClient, Neighbour: scene.Address(3)}})
		}
		f.send(ctx, time.Second) // until its first poll of the usage
		rate, err := f.rate(ctx, t.Forwarding.Round)
		reply, askErr := daemon.Ask(ctx, control.GetStats)
		daemon.Stop(syscall.SIGTERM)
		if err := errors.Join(orderErr, err, askErr); err != nil {
			return rates, fmt.Errorf("with ulfrad: %w: %s", err, daemon.Output())
		}
		if reply.Stats.Taken > 0 {
			return rates, fmt.Errorf("the route was not healthy: ulfrad took %d packets: %s", reply.Stats.Taken, daemon.Output())
		}
		plain, with, ratios = append(plain, without), append(with, rate), append(ratios, rate/max(without, 1))
	}
	// One round may stall in a flooded guest, and the medians pass over it.
	if median(plain) < float64(len(f.batch)) {
		return rates, errors.New("the router forwarded nothing")
	}
	return ForwardingRates{median(plain), median(with), median(ratios)}, nil
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}
