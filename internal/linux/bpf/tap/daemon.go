package tap

import (
	"encoding/binary"
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

// offloadHeader is the kernel's virtio_net_hdr, which it puts before each frame. It says how a packet has been merged.
const offloadHeader, segmentAt = 10, 4

// frameRoom shows whether a packet is larger than the log keeps.
const frameRoom = offloadHeader + ethernetHeader + tally.Largest + 1

// socketRoom is for the frames that come while the daemon is busy.
const socketRoom = 1 << 20

// daemonLog is kept by the daemon, at the cost of a wake for each packet.
type daemonLog struct {
	socket

	mu              sync.Mutex
	log             tally.Log
	ring            func(tally.Bell)
	resting, missed bool
	glanced         time.Time
	receiver        *wire.Receiver
}

// OpenInDaemon starts a log that needs nothing of the kernel but a packet socket.
func OpenInDaemon(iface *net.Interface, c tally.Config) (Log, error) {
	if c.Tunnel {
		return nil, errors.New("only the kernel can keep a tunnel's log, which needs eBPF and Linux 5.12")
	}
	s, err := openSocket(iface)
	if err != nil {
		return nil, err
	}
	if err := s.setOption(unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	_ = s.setOption(unix.SOL_SOCKET, unix.SO_RCVBUF, socketRoom) // the kernel gives what it allows
	d := &daemonLog{socket: s, log: tally.Log{Config: c}, ring: func(tally.Bell) {}, resting: true, receiver: wire.NewReceiver(frameRoom, 0)}
	d.SetResting(false)
	return d, nil
}

func (d *daemonLog) Close() { d.Stop() }

func (d *daemonLog) SetPause(pause time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.log.Pause = pause
}

func (d *daemonLog) SetResting(resting bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if resting == d.resting {
		return
	}
	d.resting, d.missed = resting, true
	program, drop := passNothing, bpf.RetConstant{}
	if !resting {
		program, _ = bpf.Assemble([]bpf.Instruction{
			bpf.LoadAbsolute{Off: 0, Size: 1}, bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 1, SkipFalse: 1}, drop,
			bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}, bpf.JumpIf{Cond: bpf.JumpEqual, SkipTrue: 1}, drop,
			bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipTrue: 2},
			bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: uint32(lastHeardType(d.log.Config)), SkipTrue: 1}, drop,
			bpf.RetConstant{Val: frameRoom},
		})
	}
	_ = d.SetBPF(program) // it fails only once the socket is closed
}

func (d *daemonLog) Counts(neighbour mesh.MAC) tally.Counts {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.Counts(neighbour)
}

func (d *daemonLog) Listen(ring func(tally.Bell)) {
	d.mu.Lock()
	d.ring = ring
	d.mu.Unlock()
	_ = d.raw.Read(func(fd uintptr) bool { // it ends as the socket closes
		for more := true; more; {
			var bells []tally.Bell
			bells, more = d.take(fd)
			for _, b := range bells {
				ring(b)
			}
		}
		return false
	})
}

// Read first takes the packets that Listen has yet to: a receipt must not lack one that came before its ask.
func (d *daemonLog) Read(heard, sent func(tally.Packet)) time.Time {
	var bells []tally.Bell
	var more bool
	_ = d.raw.Control(func(fd uintptr) { bells, more = d.take(fd) })
	stats, err := d.Stats()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, b := range bells {
		go d.ring(b) // the caller may be the one to take it
	}
	now := time.Now()
	missed := d.log.Read(now, heard, sent)
	if d.missed || more || err != nil || stats.Drops > 0 {
		missed = now
	}
	d.missed = d.resting
	return missed
}

func (d *daemonLog) Glance(sent func(tally.Packet)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.log.Glance(d.glanced, sent)
	d.glanced = time.Now()
}

// SetAsleep does nothing: this log rests long before any traffic is that fast.
func (*daemonLog) SetAsleep(bool) {}

func (d *daemonLog) LatelySent(since time.Time, visit func(tally.Packet) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.log.LatelySent(since, visit)
}

func (d *daemonLog) LatelyHeard(since time.Time, visit func(tally.Packet) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.log.LatelyHeard(since, visit)
}

// take logs a batch of the frames that wait, and reports whether there may be more.
func (d *daemonLog) take(fd uintptr) (bells []tally.Bell, more bool) {
	const batch = 256
	d.mu.Lock()
	defer d.mu.Unlock()
	for range batch {
		b, sent, err := receive(fd, d.receiver)
		if err != nil && !errors.Is(err, unix.EINVAL) {
			return bells, false
		}
		if len(b) < offloadHeader+ethernetHeader {
			d.missed = true // it was merged in a way that the kernel cannot describe
			continue
		}
		frame, now := b[offloadHeader:], time.Now()
		bell := bellFor(frame, sent)
		f := tally.Frame{
			Neighbour: bell.Neighbour, EtherType: binary.BigEndian.Uint16(frame[12:]),
			Payload: frame[ethernetHeader:], Segment: int(binary.NativeEndian.Uint16(b[segmentAt:])),
		}
		isOwn := d.log.Bridged || mesh.MAC(frame[6:]) == d.own
		if (sent && isOwn && d.log.Sent(now, f)) || (!sent && d.log.Heard(now, f)) {
			bells = append(bells, bell)
		}
	}
	return bells, true
}
