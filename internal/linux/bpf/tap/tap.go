// Package tap keeps the log of what an interface sends and hears. An eBPF filter on a packet socket records and counts
// the packets in the kernel, where they stay until there is doubt. It needs no BTF and no qdisc, and sees each packet as the
// driver does. Where the kernel will not load it, every packet comes to the daemon, which keeps the same log itself.
package tap

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

const ethernetHeader = 14

// Log is that of one interface. Listen, Stop and Counts may run beside its other methods.
type Log interface {
	// Listen passes on each bell, until Stop.
	Listen(ring func(tally.Bell))
	Stop()
	Close()
	// SetPause sets the least time between two bells for the packets that one neighbour is sent.
	SetPause(time.Duration)
	// SetResting keeps the packets from a log that the daemon keeps. The kernel's costs too little to need a rest.
	SetResting(bool)
	Counts(neighbour mesh.MAC) tally.Counts
	// Read passes on the packets since the last reading, the heard ones first. It returns until when any of those may be missing, or zero.
	// A packet is valid only during the call that it is passed to.
	Read(heard, sent func(tally.Packet)) (missed time.Time)
	// Glance passes on the sent packets that it still has, of those since the last glance. They stay for Read.
	Glance(sent func(tally.Packet))
	// SetAsleep takes the log off the interface, which then pays nothing for it.
	SetAsleep(bool)
	spot.Log
}

// socket sees every frame of an interface, once it has a filter that lets any through.
type socket struct {
	*packet.Conn
	raw   syscall.RawConn
	own   mesh.MAC
	index int
}

var passNothing, _ = bpf.Assemble([]bpf.Instruction{bpf.RetConstant{}})

func openSocket(iface *net.Interface) (socket, error) {
	conn, err := packet.Listen(iface, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: passNothing})
	if err != nil {
		return socket{}, fmt.Errorf("cannot open a packet socket: %w", err)
	}
	raw, _ := conn.SyscallConn() // it has just been opened
	return socket{conn, raw, wire.AddressOf(iface), iface.Index}, nil
}

func (s socket) setOption(level, option, value int) (err error) {
	closed := s.raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) })
	return errors.Join(closed, err)
}

// setAsleep binds the socket to a type that no frame has. The kernel takes a type of zero for no change.
func (s socket) setAsleep(asleep bool) {
	const reservedType = 0xffff
	etherType := uint16(unix.ETH_P_ALL)
	if asleep {
		etherType = reservedType
	}
	_ = s.raw.Control(func(fd uintptr) { // it fails only once the interface has gone
		_ = unix.Bind(int(fd), &unix.SockaddrLinklayer{Protocol: wire.NetworkOrder(etherType), Ifindex: s.index})
	})
}

// Stop implements Log.
func (s socket) Stop() { _ = s.Close() }

// receive gives EAGAIN once no frame waits.
func receive(fd uintptr, r *wire.Receiver) (frame []byte, sent bool, err error) {
	frame, _, err = r.Receive(fd, 0)
	return frame, r.From.Pkttype == unix.PACKET_OUTGOING, err
}

func bellFor(frame []byte, sent bool) tally.Bell {
	if sent || len(frame) < ethernetHeader { // a tunnel's frame has just the neighbour's address
		return tally.Bell{Neighbour: mesh.MAC(frame)}
	}
	return tally.Bell{Neighbour: mesh.MAC(frame[6:]), Short: true}
}

// lastHeardType is the highest of the kernel's packet types that the log takes for heard.
func lastHeardType(c tally.Config) int32 {
	if c.Bridged {
		return unix.PACKET_OTHERHOST
	}
	return unix.PACKET_HOST
}
