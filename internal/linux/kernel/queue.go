package kernel

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/florianl/go-nfqueue/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// ErrNoQueue means that this kernel cannot hand packets to the daemon.
var ErrNoQueue = errors.New("cannot queue packets")

// ErrQueuesTaken is an ErrNoQueue.
var ErrQueuesTaken = fmt.Errorf("%w: other programs have NFQUEUE %d to %d", ErrNoQueue, firstQueue, lastQueue)

// The first free queue of these is used.
const (
	firstQueue = 654
	lastQueue  = 657
)

// Queue is an NFQUEUE in which packets are held.
type Queue struct {
	nf       *nfqueue.Nfqueue
	number   uint16
	stop     context.CancelFunc
	vanished atomic.Uint32
}

// queueLength is twice what salvage holds. Packets that find the queue full pass unheld.
const queueLength = 8192

// QueuedPacket waits in a queue for its verdict.
type QueuedPacket struct {
	ID, Mark uint32
	Data     []byte
	In, Out  int      // its interfaces, or zero where it has none
	From     mesh.MAC // as far as it is known
	User     uint32   // who sent a local one
	Routed   bool     // it was queued in postrouting
	// Redirected is set if it is a local one whose destination has been translated. A copy would be tracked as another connection.
	Redirected bool
	// Tracked is set if the kernel has said how it tracks the packet. OpenWrt's is built not to.
	Tracked bool
}

// OpenQueue binds a queue, and passes its packets to take from another goroutine.
func OpenQueue(take func(QueuedPacket)) (*Queue, error) {
	var err error
	for number := uint16(firstQueue); number <= lastQueue; number++ {
		// A kernel without conntrack's netlink side refuses the first set of flags.
		const always = nfqueue.NfQaCfgFlagFailOpen | nfqueue.NfQaCfgFlagUIDGid
		for _, flags := range []uint32{always | nfqueue.NfQaCfgFlagConntrack, always} {
			q := &Queue{number: number}
			if err = q.bind(flags, take); err == nil {
				return q, nil
			}
		}
		if !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.EBUSY) {
			return nil, fmt.Errorf("%w: no nfnetlink_queue in this kernel (OpenWrt: install kmod-nft-queue)", ErrNoQueue)
		}
	}
	return nil, ErrQueuesTaken
}

func (q *Queue) bind(flags uint32, take func(QueuedPacket)) (err error) {
	q.nf, err = nfqueue.Open(&nfqueue.Config{
		NfQueue: q.number, Flags: flags, Copymode: nfqueue.NfQnlCopyPacket, MaxPacketLen: 0xffff,
		MaxQueueLen: queueLength,
	})
	if err != nil {
		return err
	}
	// Packets that find the socket full pass unheld, so it is made large.
	_ = q.nf.Con.SetReadBuffer(2 << 20)
	ctx, stop := context.WithCancel(context.Background())
	q.stop = stop
	err = q.nf.RegisterWithErrorFunc(ctx, func(a nfqueue.Attribute) int {
		if a.PacketID != nil {
			take(readPacket(a))
		}
		return 0
	}, func(err error) int {
		if errors.Is(err, unix.ENOENT) {
			q.vanished.Add(1)
		}
		return 0
	})
	if err != nil {
		q.Close()
	}
	return err
}

func readPacket(a nfqueue.Attribute) QueuedPacket {
	p := QueuedPacket{ID: *a.PacketID}
	if a.Payload != nil {
		p.Data = *a.Payload
	}
	if a.Mark != nil {
		p.Mark = *a.Mark
	}
	if a.InDev != nil {
		p.In = int(*a.InDev)
	}
	if a.OutDev != nil {
		p.Out = int(*a.OutDev)
	}
	if a.HwAddr != nil {
		copy(p.From[:], *a.HwAddr)
	}
	if a.UID != nil {
		p.User = *a.UID
	}
	p.Routed = a.Hook != nil && *a.Hook == unix.NF_INET_POST_ROUTING
	p.Tracked = a.Ct != nil && a.CtInfo != nil
	p.Redirected = p.In == 0 && p.Tracked && isRedirected(*a.Ct, *a.CtInfo)
	return p
}

// isRedirected is also true of a reply whose connection has its source translated.
func isRedirected(conntrack []byte, info uint32) bool {
	const ctaStatus, firstOfReplies, untracked = 3, 3, 7
	translation := uint32(destinationNAT)
	if info >= firstOfReplies && info < untracked {
		translation = sourceNAT
	}
	attributes, _ := netlink.UnmarshalAttributes(conntrack)
	return slices.ContainsFunc(attributes, func(a netlink.Attribute) bool {
		return a.Type == ctaStatus && len(a.Data) == 4 && binary.BigEndian.Uint32(a.Data)&translation != 0
	})
}

// Number returns the queue's number.
func (q *Queue) Number() uint16 { return q.number }

// Vanished counts held packets that the kernel had dropped by the time of their
// verdict, as it does when an interface goes down.
func (q *Queue) Vanished() uint32 { return q.vanished.Load() }

// Close unbinds the queue. The kernel drops what is still in it.
func (q *Queue) Close() {
	q.stop()
	_ = q.nf.Close()
}

// Accept lets a packet go on, with a new mark.
func (q *Queue) Accept(id, mark uint32) error {
	return q.nf.SetVerdictWithOption(id, nfqueue.NfAccept, nfqueue.WithMark(mark))
}

// Repeat sends a packet through the chain that queued it once more, with a new mark.
func (q *Queue) Repeat(id, mark uint32) error {
	return q.nf.SetVerdictWithOption(id, nfqueue.NfRepeat, nfqueue.WithMark(mark))
}

// Pass lets a packet go on as it is. It fails only if the socket is closed, which ends every packet.
func (q *Queue) Pass(id uint32) { _ = q.nf.SetVerdict(id, nfqueue.NfAccept) }

// Drop ends a packet.
func (q *Queue) Drop(id uint32) { _ = q.nf.SetVerdict(id, nfqueue.NfDrop) }
