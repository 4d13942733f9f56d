// Command dsr is a small Dynamic Source Routing daemon (RFC 4728), and the worked
// example of the plugin API: bus.go. docs/reference/dsr.md says what it leaves out.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/plugin"
)

// port carries a DSR packet over one hop. It is one of RFC 4727's, for experiments.
const port = 1021

const tick = 100 * time.Millisecond

type node struct {
	iface      *net.Interface
	radio, own netip.Prefix // this node's address on the radio, and in DSR's subnet
	tun        *os.File
	udp        *net.UDPConn
	bus        *plugin.Session

	calls   chan func(now time.Time)
	router  *router
	watched map[netip.Addr]time.Time
}

func main() {
	name := flag.String("interface", "", "the radio, which has an IPv4 subnet")
	var subnet netip.Prefix
	flag.TextVar(&subnet, "prefix", subnet, "the subnet that DSR routes: as large as the radio's, and apart from it")
	flag.Parse()
	log.SetFlags(0)
	log.SetPrefix("dsr: ")
	n, err := open(*name, subnet)
	if err == nil {
		err = n.run()
	}
	if err != nil {
		log.Fatal(err)
	}
}

// rehome returns the address in the subnet that has the same host part.
func rehome(address netip.Addr, subnet netip.Prefix) netip.Addr {
	host := be.Uint32(address.AsSlice()) & (math.MaxUint32 >> subnet.Bits())
	return netip.AddrFrom4([4]byte(be.AppendUint32(nil, be.Uint32(subnet.Masked().Addr().AsSlice())|host)))
}

func open(name string, subnet netip.Prefix) (n *node, err error) {
	n = &node{calls: make(chan func(time.Time), 64), watched: map[netip.Addr]time.Time{}}
	if n.iface, err = net.InterfaceByName(name); err != nil {
		return nil, fmt.Errorf("--interface %q: no such interface", name)
	}
	assigned, _ := n.iface.Addrs()
	for _, a := range slices.Backward(assigned) {
		if p, err := netip.ParsePrefix(a.String()); err == nil && p.Addr().Is4() {
			n.radio = p
		}
	}
	if !n.radio.IsValid() || !subnet.Addr().Is4() || subnet.Bits() != n.radio.Bits() || subnet.Overlaps(n.radio) {
		return nil, fmt.Errorf("%s needs an IPv4 subnet, and --prefix another of that size, such as 10.0.0.1/24 and 10.1.0.0/24", name)
	}
	n.own = netip.PrefixFrom(rehome(n.radio.Addr(), subnet), subnet.Bits())
	n.router = newRouter(n.own.Addr())
	onRadio := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), name) }), err)
	}}
	conn, err := onRadio.ListenPacket(context.Background(), "udp4", fmt.Sprint(":", port))
	if err != nil {
		return nil, err
	}
	n.udp = conn.(*net.UDPConn)
	if n.bus, err = plugin.OpenSession(plugin.ClientConfig{}); err != nil {
		return nil, err
	}
	return n, n.openTun()
}

func (n *node) openTun() error {
	tun := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "dsr0", TxQLen: -1}, Mode: netlink.TUNTAP_MODE_TUN,
		Flags: netlink.TUNTAP_NO_PI, NonPersist: true, Queues: 1,
	}
	if err := netlink.LinkAdd(tun); err != nil {
		return fmt.Errorf("cannot make dsr0: %w", err)
	}
	n.tun = tun.Fds[0]
	const ipAndUDP = 28
	address := &netlink.Addr{IPNet: &net.IPNet{IP: n.own.Addr().AsSlice(), Mask: net.CIDRMask(n.own.Bits(), 32)}}
	return errors.Join(netlink.LinkSetMTU(tun, n.iface.MTU-ipAndUDP-overhead), netlink.AddrAdd(tun, address), netlink.LinkSetUp(tun))
}

func (n *node) run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	failure := make(chan error, 3)
	go func() { failure <- n.readBus(context.Background()) }()
	go func() { failure <- n.readTun() }()
	go func() { failure <- n.readRadio() }()
	for ticks := time.Tick(tick); ; {
		select {
		case <-ctx.Done():
			return n.bus.Close()
		case err := <-failure:
			return err
		case now := <-ticks:
			n.router.step(now)
		case call := <-n.calls:
			call(time.Now())
		}
		// A packet that cannot be sent is lost, as one on the air may be.
		for _, t := range n.router.sends {
			if t.to != everyone {
				t.to = rehome(t.to, n.radio)
			}
			_, _ = n.udp.WriteToUDPAddrPort(t.marshal(), netip.AddrPortFrom(t.to, port))
		}
		for _, b := range n.router.deliveries {
			_, _ = n.tun.Write(b)
		}
		n.router.sends, n.router.deliveries = nil, nil
	}
}

func (n *node) readTun() error {
	for b := make([]byte, 1<<16); ; {
		size, err := n.tun.Read(b)
		if err != nil {
			return err
		}
		if p, ok := parseIP(b[:size]); ok && p.source() == n.own.Addr() && n.own.Contains(p.destination()) {
			n.calls <- func(now time.Time) { n.router.originate(now, p) }
		}
	}
}

func (n *node) readRadio() error {
	for b := make([]byte, 1<<16); ; {
		size, from, err := n.udp.ReadFromUDPAddrPort(b)
		if err != nil {
			return err
		}
		if p, ok := parse(b[:size]); ok && from.Addr() != n.radio.Addr() && n.radio.Contains(from.Addr()) {
			n.calls <- func(now time.Time) {
				n.heard(now, from.Addr())
				n.router.receive(now, p)
			}
		}
	}
}
