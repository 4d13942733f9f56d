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

	"github.com/ulfra/ulfra/salvage"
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

// OpenQueue binds a queue, and passes its packets to take from another
// goroutine. mesh are the interfaces of the mesh.
func OpenQueue(mesh []int, take func(salvage.Packet)) (*Queue, error) {
	return openQueue(func(a nfqueue.Attribute) { take(heldPacket(a, mesh)) })
}

func openQueue(take func(nfqueue.Attribute)) (*Queue, error) {
	var err error
	for number := uint16(firstQueue); number <= lastQueue; number++ {
		// A kernel without conntrack's netlink side refuses the first set of flags.
		for _, flags := range []uint32{nfqueue.NfQaCfgFlagFailOpen | nfqueue.NfQaCfgFlagConntrack, nfqueue.NfQaCfgFlagFailOpen} {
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

func (q *Queue) bind(flags uint32, take func(nfqueue.Attribute)) (err error) {
	q.nf, err = nfqueue.Open(&nfqueue.Config{
		NfQueue: q.number, Flags: flags, Copymode: nfqueue.NfQnlCopyPacket, MaxPacketLen: 0xffff,
		MaxQueueLen: 2 * salvage.MaxPackets,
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
			take(a)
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

func heldPacket(a nfqueue.Attribute, mesh []int) salvage.Packet {
	p := salvage.Packet{Origin: salvage.Ingress, Original: salvage.Original{Queued: true, QueueID: *a.PacketID}}
	if a.Payload != nil {
		p.Data = *a.Payload
	}
	if a.Mark != nil {
		p.Original.Mark = *a.Mark
	}
	switch {
	case a.InDev == nil && a.OutDev != nil:
		p.Origin, p.Interface = salvage.Local, int(*a.OutDev)
		p.Original.Pinned = a.Ct != nil && isRedirected(*a.Ct)
	case a.InDev != nil && slices.Contains(mesh, int(*a.InDev)):
		p.Origin, p.Interface = salvage.Transit, int(*a.InDev)
	}
	return p
}

// isRedirected reports whether a connection's destination is translated. A copy
// of its packet would be tracked as another connection.
func isRedirected(conntrack []byte) bool {
	const ctaStatus, destinationNAT = 3, 1 << 5
	attributes, _ := netlink.UnmarshalAttributes(conntrack)
	return slices.ContainsFunc(attributes, func(a netlink.Attribute) bool {
		return a.Type == ctaStatus && len(a.Data) == 4 && binary.BigEndian.Uint32(a.Data)&destinationNAT != 0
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

func (q *Queue) accept(p salvage.Packet) error {
	if p.Origin != salvage.Local {
		return q.nf.SetVerdictWithOption(p.Original.QueueID, nfqueue.NfAccept, nfqueue.WithMark(p.Original.Mark))
	}
	// Once more through our output chain, which routes it afresh.
	return q.nf.SetVerdictWithOption(p.Original.QueueID, nfqueue.NfRepeat, nfqueue.WithMark(p.Original.Mark|markReleased))
}

// discard can fail only if the socket is closed, which drops the packet too.
func (q *Queue) discard(p salvage.Packet) { _ = q.nf.SetVerdict(p.Original.QueueID, nfqueue.NfDrop) }
