package tap

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

// kernelLog is the maps that the filter writes. They are read by system calls, and not mapped: on MIPS routers,
// whose caches go by virtual address, a mapping would not show what the kernel has written.
type kernelLog struct {
	attached time.Time
	wasRead  bool
	isAsleep bool
	glanced  uint32 // the place in the sent ring
	socket
	tally.Config
	neighbours, cursors, pause bpfload.Map
	sentRing, heardRing        ring
	chunk                      []byte         // the one that is being read
	found                      []tally.Packet // in that chunk
	paused                     time.Duration  // what pause has
	// The kernel's clock showed ticks at the origin.
	origin time.Time
	ticks  int64
}

// The map of cursors has one for each ring, and then the zeros that a neighbour's entry begins as.
const sentCursor, heardCursor, blankEntry = 0, 4, 8

// A ring is an array of chunks, so that its newest records can be read without the rest. A record lies in the chunk in which it begins.
const chunkBits, chunkSize = 14, 1 << 14

// ring overwrites itself.
// Its cursor counts all the bytes that have been written, and each record is stamped with its own place in that count.
type ring struct {
	chunks   bpfload.Map
	size     uint32
	slack    int // by which a record may run past its chunk
	cursorAt uint32
	secret   uint32 // is mixed into the stamps, so that no packet can pass for a record
	next     uint32 // the place of the first record that has not been read
}

// OpenInKernel starts a log that the kernel keeps. It needs Linux 5.12, and root or CAP_BPF.
func OpenInKernel(iface *net.Interface, c tally.Config) (Log, error) {
	s, err := openSocket(iface)
	if err != nil {
		return nil, err
	}
	k := &kernelLog{
		socket: s, Config: c, neighbours: -1, cursors: -1, pause: -1, origin: time.Now(), ticks: bpfload.Now(),
		sentRing: ring{
			chunks: -1, size: tally.SentBytes, slack: tally.RecordSize(tally.Largest), cursorAt: sentCursor, secret: rand.Uint32() | 1,
		},
		heardRing: ring{
			chunks: -1, size: tally.HeardBytes, slack: tally.RecordSize(tally.Snap), cursorAt: heardCursor, secret: rand.Uint32() | 1,
		},
	}
	err = k.attach()
	switch {
	case err == nil:
		k.attached = time.Now()
		return k, nil
	case errors.Is(err, unix.ENOSYS):
		err = errors.New("this kernel was built without eBPF")
	case errors.Is(err, unix.EINVAL):
		err = errors.New("this kernel refuses the log's eBPF filter, which needs Linux 5.12")
	}
	k.Close()
	return nil, err
}

func (k *kernelLog) attach() (err error) {
	newArray := func(m *bpfload.Map, size, entries int) {
		if err == nil {
			*m, err = bpfload.NewArray(size, entries)
		}
	}
	k.neighbours, err = bpfload.NewCache(8, entrySize, tally.MaxNeighbours)
	newArray(&k.cursors, blankEntry+entrySize, 1)
	newArray(&k.pause, 8, 1)
	for _, r := range []*ring{&k.sentRing, &k.heardRing} {
		newArray(&r.chunks, chunkSize+r.slack, int(r.size/chunkSize))
	}
	if err != nil {
		return err
	}
	filter, err := bpfload.LoadSocketFilter(k.program())
	if err != nil {
		return err
	}
	return errors.Join(k.setOption(unix.SOL_SOCKET, unix.SO_ATTACH_BPF, filter), unix.Close(filter))
}

func (k *kernelLog) Close() {
	k.Stop()
	for _, m := range []bpfload.Map{k.neighbours, k.cursors, k.pause, k.sentRing.chunks, k.heardRing.chunks} {
		_ = unix.Close(int(m))
	}
}

func (k *kernelLog) Listen(ring func(tally.Bell)) {
	receiver := wire.NewReceiver(ethernetHeader, 0)
	_ = k.raw.Read(func(fd uintptr) bool { // it ends as the socket closes
		for {
			frame, sent, err := receive(fd, receiver)
			if err != nil {
				return false
			}
			if k.Tunnel {
				frame = mesh.TunnelEnd[:]
			}
			ring(bellFor(frame, sent))
		}
	})
}

func (*kernelLog) SetResting(bool) {}

func (k *kernelLog) Read(heard, sent func(tally.Packet)) time.Time {
	isFirst, now := !k.wasRead, time.Now()
	k.wasRead = true
	missed := k.read(now, &k.heardRing, heard)
	k.read(now, &k.sentRing, sent)
	switch {
	case k.isAsleep:
		return now
	case isFirst:
		return deadline.Latest(missed, k.attached)
	}
	return missed
}

func (k *kernelLog) SetAsleep(asleep bool) {
	if asleep != k.isAsleep {
		k.setAsleep(asleep)
		k.isAsleep, k.attached, k.wasRead = asleep, time.Now(), false
	}
}

func (k *kernelLog) LatelySent(since time.Time, visit func(tally.Packet) bool) {
	k.lately(k.sentRing, since, visit)
}

func (k *kernelLog) LatelyHeard(since time.Time, visit func(tally.Packet) bool) {
	k.lately(k.heardRing, since, visit)
}

// lately reads a ring's chunks from the newest back. The packets of one lie in the chunk's buffer until the next is read.
func (k *kernelLog) lately(r ring, since time.Time, visit func(tally.Packet) bool) {
	end, now := k.cursor(&r), time.Now()
	for range r.size/chunkSize - 2 {
		start := (end - 1) &^ (chunkSize - 1)
		r.next, k.found = start, k.found[:0]
		k.readUpTo(now, &r, end, true, func(p tally.Packet) { k.found = append(k.found, p) })
		for _, p := range slices.Backward(k.found) {
			if !p.At.After(since) || !visit(p) {
				return
			}
		}
		if len(k.found) == 0 && end == start+chunkSize {
			return // it has never been written, or long ago
		}
		end = start
	}
}

func (k *kernelLog) Glance(sent func(tally.Packet)) {
	own := k.sentRing
	own.next = k.glanced
	k.read(time.Now(), &own, sent)
	k.glanced = own.next
}

func (k *kernelLog) timeAt(b []byte) time.Time {
	if ticks := int64(binary.NativeEndian.Uint64(b)); ticks != 0 {
		return k.origin.Add(time.Duration(ticks - k.ticks))
	}
	return time.Time{}
}

func (k *kernelLog) SetPause(pause time.Duration) {
	if pause == k.paused {
		return
	}
	k.paused = pause
	_ = k.pause.Put(make([]byte, 4), binary.NativeEndian.AppendUint64(nil, uint64(pause))) // an array's entry is always there
}

func (k *kernelLog) Counts(neighbour mesh.MAC) tally.Counts {
	var room [8 + entrySize]byte
	key, e := room[:8], room[8:]
	copy(key, neighbour[:])
	_ = k.neighbours.Get(key, e) // one with no entry has had nothing
	return tally.Counts{
		Packets: binary.NativeEndian.Uint32(e[packets:]), Tallied: binary.NativeEndian.Uint32(e[sentCount:]), Sum: tally.Sum(e[sentSum:]),
		Sent: k.timeAt(e[sentAt:]), SentTCP: k.timeAt(e[sentTCPAt:]), SentTallied: k.timeAt(e[sentTalliedAt:]),
		Heard: k.timeAt(e[heardAt:]), Agreed: k.timeAt(e[agreedAt:]), Overheard: k.timeAt(e[overheardAt:]),
	}
}

func (k *kernelLog) cursor(r *ring) uint32 {
	var room [4 + blankEntry + entrySize]byte
	_ = k.cursors.Get(room[:4], room[4:])
	return binary.NativeEndian.Uint32(room[4+r.cursorAt:])
}

// read passes on a ring's records since its last reading, and returns until when any is missing, or zero.
func (k *kernelLog) read(now time.Time, r *ring, handle func(tally.Packet)) (missed time.Time) {
	return k.readUpTo(now, r, k.cursor(r), false, handle)
}

// readUpTo stops at a place in the ring. With seeking, the next place need not be the start of a record.
func (k *kernelLog) readUpTo(now time.Time, r *ring, end uint32, seeking bool, handle func(tally.Packet)) (missed time.Time) {
	// unfinished is how much other processors may be writing at one time.
	const unfinished = 8 << 10
	if k.chunk == nil {
		k.chunk = make([]byte, chunkSize+k.sentRing.slack)
	}
	chunk := k.chunk[:chunkSize+r.slack]
	skipTo := func(place uint32) { r.next, seeking, missed = place, true, now }
	if kept := r.size - 2*chunkSize; end-r.next > kept {
		skipTo((end - kept) &^ (chunkSize - 1))
	}
	for int32(end-r.next) > 0 {
		start := r.next &^ (chunkSize - 1)
		_ = r.chunks.Get(binary.NativeEndian.AppendUint32(nil, start%r.size/chunkSize), chunk)
		if k.cursor(r)-start > r.size { // the filter has come round to it
			skipTo(start + chunkSize)
		}
		for int32(end-r.next) > 0 && r.next-start < chunkSize {
			b := chunk[r.next-start:]
			length := int(binary.NativeEndian.Uint16(b[recordLength:]))
			if binary.NativeEndian.Uint32(b[recordStamp:]) != r.next^r.secret || tally.RecordSize(length) > r.slack {
				if !seeking && end-r.next <= unfinished {
					return missed
				}
				skipTo(r.next + 8)
				continue
			}
			p := tally.Packet{
				Neighbour: mesh.MAC(b[recordNeighbour:]), At: k.timeAt(b[recordTime:]), Data: b[tally.RecordHeader:][:length],
				Cut: b[recordCut] != 0, Segment: int(binary.NativeEndian.Uint16(b[recordSegment:])),
			}
			isOld := now.Sub(p.At) > tally.Memory
			if seeking || isOld {
				missed = p.At
			}
			if !isOld {
				handle(p)
			}
			r.next, seeking = r.next+uint32(tally.RecordSize(length)), false
		}
	}
	if seeking {
		r.next = end
	}
	return missed
}
