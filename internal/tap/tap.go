// Package tap reads the unicast IP packets, or batman-adv's frames, that an interface sends and hears. The kernel writes them
// into shared slots, which are read in batches: no packet costs a system call, or wakes the daemon.
package tap

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/batadv"
	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/fprog"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/wire"
)

// Slots is how many packets can wait to be read.
const Slots = 256

// Pause is how long a reader rests between two batches.
const Pause = 10 * time.Millisecond

const (
	slotSize       = 2048
	ethernetHeader = 14
	// offloadHeader is the kernel's virtio_net_hdr, which it puts before each frame.
	offloadHeader = 10
)

// Packet is valid only during the call that it is passed to.
type Packet struct {
	To   mesh.MAC // of one that was sent; zero for one that was heard
	From mesh.MAC // of one that was heard
	At   time.Time
	Data []byte // all of one that was sent, and the start of one that was heard
	// Segment is the size of its parts, if the kernel has merged several packets into it.
	Segment int
}

// Config says which packets are wanted.
type Config struct {
	HeardBytes int // of each packet that is heard; zero for none
	// Bridged takes those of the stations behind a bridge too.
	Bridged bool
	// Batman takes the frames in which batman-adv carries its clients', and no IP packet.
	Batman bool
}

// Tap is open on one interface. Wait may run beside Read, and Interrupt beside either.
type Tap struct {
	own     mesh.MAC
	bridged bool
	socket  int
	bell    *os.File
	slots   []byte
	next    int
}

// filter leaves out what belongs to a VLAN on the interface.
func filter(c Config) []bpf.Instruction {
	drop, heard := bpf.RetConstant{}, uint32(unix.PACKET_HOST)
	if c.Bridged {
		heard = unix.PACKET_OTHERHOST
	}
	kinds := []bpf.Instruction{
		bpf.LoadAbsolute{Off: 12, Size: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: dot11.IPv4, SkipTrue: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: dot11.IPv6, SkipTrue: 1}, drop,
	}
	if c.Batman {
		kinds = []bpf.Instruction{
			bpf.LoadAbsolute{Off: 12, Size: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: batadv.EtherType, SkipTrue: 1}, drop,
			bpf.LoadAbsolute{Off: ethernetHeader, Size: 1}, bpf.ALUOpConstant{Op: bpf.ALUOpSub, Val: uint32(batadv.Data)},
			bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: uint32(batadv.FourAddress - batadv.Data), SkipTrue: 1}, drop,
		}
	}
	return append(kinds,
		bpf.LoadAbsolute{Off: 0, Size: 1}, bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 1, SkipFalse: 1}, drop,
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}, bpf.JumpIf{Cond: bpf.JumpEqual, SkipTrue: 1}, drop,
		bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipFalse: 1}, bpf.RetConstant{Val: slotSize},
		bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: heard, SkipTrue: 1}, drop,
		bpf.RetConstant{Val: uint32(min(c.HeardBytes, 1)*ethernetHeader + c.HeardBytes)},
	)
}

// Open starts to read.
func Open(iface *net.Interface, c Config) (t *Tap, err error) {
	t = &Tap{bridged: c.Bridged, own: mesh.MAC(iface.HardwareAddr)}
	// Not one of Go's sockets, whose poller would wake for every packet.
	if t.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return nil, err
	}
	if t.bell, err = openBell(t.socket); err != nil {
		return nil, errors.Join(err, unix.Close(t.socket))
	}
	program, _ := bpf.Assemble(filter(c))
	page := uint32(os.Getpagesize())
	err = errors.Join(
		unix.SetsockoptSockFprog(t.socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, fprog.Of(program)),
		unix.SetsockoptInt(t.socket, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		unix.SetsockoptInt(t.socket, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptTpacketReq(t.socket, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq{
			Block_size: page, Block_nr: Slots * slotSize / page, Frame_size: slotSize, Frame_nr: Slots,
		}),
		unix.Bind(t.socket, &unix.SockaddrLinklayer{Ifindex: iface.Index, Protocol: wire.NetworkOrder(unix.ETH_P_ALL)}))
	if err == nil {
		t.slots, err = unix.Mmap(t.socket, 0, Slots*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(t.socket), t.bell.Close())
	}
	return t, nil
}

// Close may take some milliseconds, while the kernel waits for its processors.
func (t *Tap) Close() { _, _, _ = unix.Munmap(t.slots), unix.Close(t.socket), t.bell.Close() }

// openBell returns an epoll descriptor for Go's poller, which rings once each time that it is armed. To wait
// in a system call instead would keep the runtime's monitor thread waking many times a millisecond.
func openBell(socket int) (*os.File, error) {
	bell, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(unix.SetNonblock(bell, true), unix.EpollCtl(bell, unix.EPOLL_CTL_ADD, socket, &unix.EpollEvent{Events: unix.EPOLLONESHOT})); err != nil {
		return nil, errors.Join(err, unix.Close(bell))
	}
	return os.NewFile(uintptr(bell), "epoll"), nil
}

// Interrupt ends this Wait and every later one.
func (t *Tap) Interrupt() { _ = t.bell.SetReadDeadline(time.Unix(1, 0)) }

// Wait returns true once there may be something to read, and false after Interrupt.
func (t *Tap) Wait() bool {
	raw, err := t.bell.SyscallConn()
	if err != nil {
		return false
	}
	var events [1]unix.EpollEvent
	err = raw.Read(func(bell uintptr) bool {
		_ = unix.EpollCtl(int(bell), unix.EPOLL_CTL_MOD, t.socket, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}) // both are open
		count, err := unix.EpollWait(int(bell), events[:], 0)
		return count != 0 || err != nil
	})
	if events[0].Events&unix.EPOLLERR != 0 {
		_, _ = unix.GetsockoptInt(t.socket, unix.SOL_SOCKET, unix.SO_ERROR) // clears the news that the interface went down
	}
	return err == nil
}

// Read passes on each packet that waits. It returns how many did, and whether the kernel has left any out.
func (t *Tap) Read(handle func(Packet)) (count int, missed bool) {
	now := time.Now()
	for ; count < Slots; count++ {
		slot := t.slots[t.next*slotSize:][:slotSize]
		header := (*unix.Tpacket2Hdr)(unsafe.Pointer(&slot[0]))
		if atomic.LoadUint32(&header.Status)&unix.TP_STATUS_USER == 0 {
			break
		}
		if p, ok := t.packet(now, header, slot); ok {
			handle(p)
		}
		atomic.StoreUint32(&header.Status, unix.TP_STATUS_KERNEL)
		t.next = (t.next + 1) % Slots
	}
	stats, err := unix.GetsockoptTpacketStats(t.socket, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	return count, err != nil || stats.Drops > 0
}

func (t *Tap) packet(now time.Time, header *unix.Tpacket2Hdr, slot []byte) (Packet, bool) {
	const needsChecksum = 1
	frame, offload := slot[header.Mac:][:header.Snaplen], slot[header.Mac-offloadHeader:]
	if len(frame) < ethernetHeader {
		return Packet{}, false
	}
	// The kernel's stamp is of the wall clock, which may have been set meanwhile.
	age := min(max(now.Sub(time.Unix(int64(header.Sec), int64(header.Nsec))), 0), time.Second)
	p, native := Packet{At: now.Add(-age), Data: frame[ethernetHeader:]}, binary.NativeEndian
	if offload[1] != unix.VIRTIO_NET_HDR_GSO_NONE {
		p.Segment = int(native.Uint16(offload[4:]))
	}
	if link := (*unix.RawSockaddrLinklayer)(unsafe.Pointer(&slot[unix.SizeofTpacket2Hdr])); link.Pkttype != unix.PACKET_OUTGOING {
		p.From = mesh.MAC(frame[6:])
		return p, true
	}
	p.To = mesh.MAC(frame)
	start := int(native.Uint16(offload[6:]))
	if at := start + int(native.Uint16(offload[8:])); offload[0]&needsChecksum != 0 && at+2 <= len(frame) {
		// The device would finish it, and it may be that of a packet inside a tunnel.
		binary.BigEndian.PutUint16(frame[at:], cmp.Or(ippacket.Checksum(frame[start:]), 0xffff))
	}
	return p, header.Snaplen == header.Len && p.Segment == 0 && (t.bridged || mesh.MAC(frame[6:]) == t.own)
}
