package driverhooks

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/fprog"
	"github.com/ulfra/ulfra/internal/ring"
	"github.com/ulfra/ulfra/internal/wire"
)

// The kernel writes sent packets into shared slots, and they are moved to the
// ring in batches: no packet costs a system call, or wakes the daemon.
const (
	copySlots    = 256
	copySlotSize = 2048
	copyPause    = 10 * time.Millisecond
)

// sentLog keeps what an interface sends. Its zero value is stopped.
type sentLog struct {
	mu           sync.Mutex
	ring         *ring.Ring // nil while stopped
	slots        []byte
	next         int
	socket, bell int
	reading      sync.WaitGroup
}

// sentPackets passes the unicast IP packets that leave.
var sentPackets = []bpf.Instruction{
	bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipFalse: 6},
	bpf.LoadAbsolute{Off: 0, Size: 1}, bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 1, SkipTrue: 4},
	bpf.LoadAbsolute{Off: 12, Size: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: dot11.IPv4, SkipTrue: 1}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: dot11.IPv6, SkipFalse: 1},
	bpf.RetConstant{Val: copySlotSize}, bpf.RetConstant{},
}

// start and stop are for one goroutine.
func (c *sentLog) start(iface *net.Interface) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ring != nil {
		return nil
	}
	// Not one of Go's sockets, whose poller would wake for every packet.
	if c.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	if c.bell, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		return errors.Join(err, unix.Close(c.socket))
	}
	filter, _ := bpf.Assemble(sentPackets)
	page := uint32(os.Getpagesize())
	err = errors.Join(
		unix.SetsockoptSockFprog(c.socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, fprog.Of(filter)),
		unix.SetsockoptInt(c.socket, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		unix.SetsockoptTpacketReq(c.socket, unix.SOL_PACKET, unix.PACKET_RX_RING, &unix.TpacketReq{
			Block_size: page, Block_nr: copySlots * copySlotSize / page, Frame_size: copySlotSize, Frame_nr: copySlots,
		}),
		unix.Bind(c.socket, &unix.SockaddrLinklayer{Ifindex: iface.Index, Protocol: wire.NetworkOrder(unix.ETH_P_ALL)}))
	if err == nil {
		c.slots, err = unix.Mmap(c.socket, 0, copySlots*copySlotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return errors.Join(err, unix.Close(c.socket), unix.Close(c.bell))
	}
	c.ring, c.next = &ring.Ring{}, 0
	c.reading.Go(c.read)
	return nil
}

func (c *sentLog) stop() {
	if c.slots == nil {
		return
	}
	_, _ = unix.Write(c.bell, binary.NativeEndian.AppendUint64(nil, 1))
	c.reading.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	_, _, _ = unix.Munmap(c.slots), unix.Close(c.socket), unix.Close(c.bell)
	c.ring, c.slots = nil, nil
}

func (c *sentLog) read() {
	for {
		waits := []unix.PollFd{{Fd: int32(c.socket), Events: unix.POLLIN}, {Fd: int32(c.bell), Events: unix.POLLIN}}
		if _, _ = unix.Poll(waits, -1); waits[1].Revents != 0 {
			return
		}
		if waits[0].Revents&unix.POLLERR != 0 {
			_, _ = unix.GetsockoptInt(c.socket, unix.SOL_SOCKET, unix.SO_ERROR) // clears the news that the interface went down
		}
		c.mu.Lock()
		c.drain()
		c.mu.Unlock()
		time.Sleep(copyPause)
	}
}

func (c *sentLog) drain() {
	now := time.Now()
	for range copySlots {
		slot := c.slots[c.next*copySlotSize:][:copySlotSize]
		header := (*unix.Tpacket2Hdr)(unsafe.Pointer(&slot[0]))
		if atomic.LoadUint32(&header.Status)&unix.TP_STATUS_USER == 0 {
			return
		}
		if frame, err := dot11.ParseEthernet(slot[header.Mac:][:header.Snaplen]); err == nil && header.Snaplen == header.Len {
			c.ring.Add(now, frame.Receiver, frame.Payload)
		}
		atomic.StoreUint32(&header.Status, unix.TP_STATUS_KERNEL)
		c.next = (c.next + 1) % copySlots
	}
}

func (c *sentLog) take(from func(*ring.Ring) [][]byte) [][]byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ring == nil {
		return nil
	}
	c.drain()
	return from(c.ring)
}
