package linux

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/node"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/internal/receipt"
	"github.com/ulfra/ulfra/internal/tap"
)

// A log that cannot keep up saves nothing, and slows every packet. So it rests, for longer each time that it overflows at once again.
const firstRest, longestRest = time.Second, 16 * time.Second

// overflows is how often the log may be found full.
var overflows = rate.Limit{Burst: 3, Interval: time.Second}

// packetLog is what an interface sends and hears, for the receipts.
type packetLog struct {
	iface    *net.Interface
	bridged  bool // it is a mesh point, which may be a bridge's port
	batman   bool
	observes bool
	wanted   chan struct{} // has a token when the next field has been set

	mu       sync.Mutex // the loop alone writes isWanted and rests, and so may read them without it
	isWanted bool
	tap      *tap.Tap // nil while it is not wanted, or rests
	unbroken bool     // the tap has been read before
	full     rate.Bucket
	rests    uint64
	cut      []receipt.Sent // what a drill has kept from the tap since the last reading
}

func (l *packetLog) want(wanted bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if wanted == l.isWanted {
		return
	}
	l.isWanted = wanted
	if wanted {
		select {
		case l.wanted <- struct{}{}:
		default:
		}
	} else if l.tap != nil {
		l.tap.Interrupt()
	}
}

// run opens and closes the tap, which is too slow for the loop, and says when there is something to read.
func (l *packetLog) run(ctx context.Context, post func(node.Input), log *slog.Logger) {
	for rest := time.Duration(0); ctx.Err() == nil; {
		began := time.Now()
		t, err := l.open()
		if err != nil {
			log.Warn("cannot log sent packets; those that the driver does not give back will be lost", "interface", l.iface.Name, "error", err)
			return
		}
		var rested <-chan time.Time
		if t != nil {
			l.follow(ctx, t, post)
			if time.Since(began) > firstRest {
				rest = 0
			}
			rest = min(max(2*rest, firstRest), longestRest)
			rested = time.After(rest)
		}
		select {
		case <-ctx.Done():
		case <-l.wanted:
		case <-rested:
		}
	}
}

// open returns nil if the log is not wanted.
func (l *packetLog) open() (*tap.Tap, error) {
	l.mu.Lock()
	wanted := l.isWanted
	l.mu.Unlock()
	if !wanted {
		return nil, nil
	}
	t, err := tap.Open(l.iface, tap.Config{HeardBytes: receipt.Snap, Bridged: l.bridged, Batman: l.batman})
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tap, l.unbroken, l.full = t, false, rate.Bucket{}
	if t != nil && !l.isWanted {
		t.Interrupt()
	}
	return t, err
}

func (l *packetLog) follow(ctx context.Context, t *tap.Tap, post func(node.Input)) {
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		t.Interrupt()
		close(interrupted)
	})
	// The first reading tells the node from when the log is whole.
	for more := true; more; more = t.Wait() {
		post(node.LogWaits{})
		time.Sleep(tap.Pause)
	}
	if !stop() {
		<-interrupted
	}
	l.mu.Lock()
	l.tap = nil
	l.mu.Unlock()
	t.Close()
}

// add takes a packet that the tap will not see.
func (l *packetLog) add(s receipt.Sent) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tap != nil && len(l.cut) < tap.Slots {
		l.cut = append(l.cut, s)
	}
}

// read reports false if the log is not wanted.
func (l *packetLog) read() (receipt.Log, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	log := receipt.Log{Interface: l.iface.Index, Broken: true, Resting: l.tap == nil}
	if l.tap == nil {
		return log, l.isWanted
	}
	whole := l.unbroken
	var digests []receipt.Digest // of one packet
	count, missed := l.tap.Read(func(p tap.Packet) {
		understood := true
		digests = digests[:0]
		if p.To.IsUnicast() {
			log.Sent = append(log.Sent, receipt.Sent{To: p.To, At: p.At, Packet: bytes.Clone(p.Data)})
		} else if p.Segment > 0 {
			digests, understood = receipt.AppendSegments(digests, p.Data, p.Segment)
		} else if d, ok := receipt.DigestOf(p.Data); ok {
			digests = append(digests, d)
		}
		for _, d := range digests {
			log.Heard = append(log.Heard, receipt.Heard{From: p.From, Digest: d})
		}
		if l.observes && !p.To.IsUnicast() {
			log.HeardFor = append(log.HeardFor, receipt.EndsOf(p.Data).Destination)
		}
		whole = whole && understood
	})
	log.Sent, l.cut = append(log.Sent, l.cut...), nil
	log.Broken, l.unbroken = !whole || missed, true
	if count == tap.Slots && !l.full.Allow(time.Now(), overflows) {
		l.tap.Interrupt()
		l.tap, log.Resting = nil, true
		l.rests++
	}
	return log, true
}
