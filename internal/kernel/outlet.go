package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/nowait"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage"
)

// A queued packet stays charged to the socket that sent it, and at about 200 KB
// that socket blocks, towards every destination. So past this budget local
// packets are held as copies. An original is better where it can be kept: it
// has its owner, and may be larger than the MTU.
const (
	localBudget    = 64 << 10
	packetOverhead = 900 // about what the kernel charges beyond a packet's bytes
)

// ICMP errors are limited as the kernel's own are.
const (
	icmpBurst    = 256
	icmpInterval = 10 * time.Millisecond
)

var errFirewall = errors.New("the firewall has not seen this packet on its new interface")

// Outlet carries out what salvage decides of a packet. One goroutine must own it.
type Outlet struct {
	queue     *Queue
	table     *Table
	mtu       int
	raw, icmp rawPair
	charged   int
	icmpFull  time.Time // when the allowance of ICMP errors is whole again
}

// OpenOutlet opens the raw sockets. mtu is the smallest in the mesh.
func OpenOutlet(queue *Queue, table *Table, mtu int) (*Outlet, error) {
	o := &Outlet{queue: queue, table: table, mtu: mtu}
	if err := errors.Join(o.raw.open(unix.IPPROTO_RAW, unix.IPPROTO_RAW), o.icmp.open(unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6)); err != nil {
		o.Close()
		return nil, fmt.Errorf("cannot open a raw socket: %w", err)
	}
	return o, nil
}

// Close closes the sockets.
func (o *Outlet) Close() {
	o.raw.close()
	o.icmp.close()
}

// Admit must see each packet from the queue before salvage does.
func (o *Outlet) Admit(p salvage.Packet) salvage.Packet {
	if p.Origin != salvage.Local {
		return p
	}
	p.Original.Pinned = p.Original.Pinned || len(p.Data) > o.mtu
	if o.charged += charge(p); o.charged > localBudget && !p.Original.Pinned {
		o.LetGo(&p)
	}
	return p
}

func charge(p salvage.Packet) int {
	if p.Origin != salvage.Local || !p.Original.Queued {
		return 0
	}
	return len(p.Data) + packetOverhead
}

// LetGo drops the kernel's original of a packet, so that only its Data is left.
func (o *Outlet) LetGo(p *salvage.Packet) {
	if p.Original.Queued {
		o.charged -= charge(*p)
		o.queue.discard(*p)
		p.Original.Queued = false
	}
}

// Release sends a packet on. The firewall passed a local packet or a failed
// frame for the interface that it was to leave by. On another, the first goes
// through the firewall again as a copy. The second cannot, if it was forwarded,
// and so goes only where there is no such firewall.
func (o *Outlet) Release(r salvage.Release) error {
	p, moved := r.Packet, r.Interface != r.Packet.Interface
	if p.For.IsValid() {
		// With its mark unchanged, it keeps the route to the address that it is sent to.
		return o.resend(p.For, p, plugin.PassMark)
	}
	var bridged uint32
	if r.Bridged {
		bridged = markBridged
	}
	if p.Original.Mark |= bridged; p.Origin == salvage.Failed {
		o.LetGo(&p) // one that was handed back still waits in the queue
		if moved && o.table.FiltersForwarding() {
			return errFirewall
		}
		return o.resend(r.Destination, p, markResent|bridged)
	}
	if p.Origin == salvage.Local && moved && !p.Original.Pinned {
		o.LetGo(&p)
	}
	if !p.Original.Queued {
		return o.resend(r.Destination, p, p.Original.Mark|markReleased)
	}
	o.charged -= charge(p)
	return o.queue.accept(p)
}

func (o *Outlet) resend(to netip.Addr, p salvage.Packet, mark uint32) error {
	data, numbered := o.table.flag.carry(p.Data, p.Original.Mark)
	return o.raw.send(to, data, mark|numbered)
}

// Drop ends a packet, and tells its sender if the destination is unreachable.
func (o *Outlet) Drop(now time.Time, d salvage.Drop) {
	o.LetGo(&d.Packet)
	if !d.Reason.Unreachable() || o.icmpFull.Sub(now) >= icmpBurst*icmpInterval {
		return
	}
	if to, message := ippacket.Unreachable(d.Data); message != nil {
		if o.icmpFull.Before(now) {
			o.icmpFull = now
		}
		o.icmpFull = o.icmpFull.Add(icmpInterval)
		_ = o.icmp.send(to, message, 0) // the sender may be unreachable too
	}
}

// rawPair is a raw socket for each version of IP, that receives nothing.
type rawPair struct{ v4, v6 *socket.Conn }

func (r *rawPair) open(protocol4, protocol6 int) (err error) {
	if r.v4, err = openRaw(unix.AF_INET, protocol4); err != nil {
		return err
	}
	if r.v6, err = openRaw(unix.AF_INET6, protocol6); errors.Is(err, unix.EAFNOSUPPORT) {
		return nil
	}
	return err
}

func openRaw(family, protocol int) (*socket.Conn, error) {
	conn, err := socket.Socket(family, unix.SOCK_RAW, protocol, "raw", nil)
	if err != nil {
		return nil, err
	}
	nothing, _ := bpf.Assemble([]bpf.Instruction{bpf.RetConstant{}})
	// Packets stay charged to the socket while they wait for ARP, or for the radio.
	if err := errors.Join(conn.SetBPF(nothing), conn.SetWriteBuffer(salvage.MaxBytes)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

func (r *rawPair) close() {
	for _, conn := range []*socket.Conn{r.v4, r.v6} {
		if conn != nil {
			_ = conn.Close()
		}
	}
}

func (r *rawPair) send(to netip.Addr, data []byte, mark uint32) error {
	conn, address := r.v6, unix.Sockaddr(&unix.SockaddrInet6{Addr: to.As16()})
	if to.Is4() {
		conn, address = r.v4, &unix.SockaddrInet4{Addr: to.As4()}
	}
	if conn == nil {
		return unix.EAFNOSUPPORT
	}
	if err := conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, int(mark)); err != nil {
		return err
	}
	return nowait.Send(conn, data, nil, address)
}
