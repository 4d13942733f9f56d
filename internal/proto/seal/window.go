package seal

import (
	"crypto/hmac"
	"crypto/rand"
	"encoding/binary"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/rate"
)

const (
	// MaxAge is how old a message may be. It is the delay that AODV's freedom from loops assumes.
	MaxAge = 2800 * time.Millisecond
	// A question is repeated for a later message after questionPause, and must be answered in questionLife.
	questionPause = 50 * time.Millisecond
	questionLife  = time.Second

	maxSenders = 1024
	maxStamps  = 32 // remembered of a neighbour, whose messages may overtake each other
	maxParked  = 8  // messages of a neighbour that wait for its proof
)

// proofs are the answers that a node gives to questions.
var proofs = rate.PerSecond(100)

// StampSize is that of a Stamp on the air.
const StampSize = 16

// Stamp has a number that names one run of a sender, and the time since that run began.
type Stamp struct {
	run uint64
	at  time.Duration
}

// Append adds the number and the microseconds, in network order.
func (s Stamp) Append(b []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, s.run), uint64(s.at.Microseconds()))
}

// ReadStamp undoes Append.
func ReadStamp(b []byte) Stamp {
	return Stamp{binary.BigEndian.Uint64(b), time.Duration(binary.BigEndian.Uint64(b[8:])) * time.Microsecond}
}

type stamped[Message any] struct {
	Stamp
	message Message
}

// sender is what is known of a neighbour's run.
type sender[Message any] struct {
	run    uint64
	began  time.Time // by our clock; zero until it has been proved
	floor  time.Duration
	stamps []time.Duration // taken, and above the floor

	question  []byte
	asked     time.Time
	lastAsked time.Time
	parked    []stamped[Message]
	heard     time.Time
}

// Window stops replays of authentic messages. Routers have no clocks to trust, so a neighbour's first message waits for a
// challenge-response, which shows what its clock reads now. After that, a message is taken only once, and only while it is fresh.
type Window[Neighbour comparable, Message any] struct {
	// Replayed counts the messages that it has refused.
	Replayed uint64

	own     Stamp // the last that was given
	began   time.Time
	senders map[Neighbour]*sender[Message]
	proofs  rate.Bucket
}

// NewWindow begins a run.
func NewWindow[Neighbour comparable, Message any](now time.Time) *Window[Neighbour, Message] {
	return &Window[Neighbour, Message]{
		own: Stamp{run: binary.BigEndian.Uint64(randomBytes())}, began: now, senders: map[Neighbour]*sender[Message]{},
	}
}

func randomBytes() []byte {
	b := make([]byte, 8)
	_, _ = rand.Read(b) // it never fails
	return b
}

// Next returns the stamp of the next message to be sent.
func (w *Window[N, M]) Next(now time.Time) Stamp {
	w.own.at = max(w.own.at+time.Microsecond, now.Sub(w.began).Truncate(time.Microsecond))
	return w.own
}

// MayProve reports whether a neighbour's question may be answered now.
func (w *Window[N, M]) MayProve(now time.Time) bool { return w.proofs.Allow(now, proofs) }

// HasProved reports whether a neighbour has shown that it has a key.
func (w *Window[N, M]) HasProved(n N) bool {
	return w.senders[n] != nil && !w.senders[n].began.IsZero()
}

// Take returns a message if it is fresh and new. Otherwise it may return a question, which the neighbour is to send back as its proof.
func (w *Window[N, M]) Take(now time.Time, n N, s Stamp, message M) (taken []M, question []byte) {
	from, m := w.sender(now, n), stamped[M]{s, message}
	if from.isFresh(now, s) {
		return w.take(now, from, m), nil
	}
	// It is new to us, or has restarted, or its clock runs slow.
	from.parked = append(from.parked, m)
	if len(from.parked) > maxParked {
		from.parked = slices.Delete(from.parked, 0, 1)
		w.Replayed++
	}
	if now.Sub(from.lastAsked) < questionPause {
		return nil, nil
	}
	from.lastAsked = now
	if from.question == nil || now.Sub(from.asked) > questionLife/2 {
		from.question, from.asked = randomBytes(), now
	}
	return nil, from.question
}

// Proved takes a neighbour's proof, and returns the messages that have waited for it.
func (w *Window[N, M]) Proved(now time.Time, n N, s Stamp, proof []byte) (taken []M) {
	from := w.senders[n]
	if from == nil || from.question == nil || !hmac.Equal(proof, from.question) || now.Sub(from.asked) > questionLife {
		w.Replayed++
		return nil
	}
	from.began = now.Add(-s.at)
	if s.run != from.run {
		// What it sent before we began, our last run may have taken.
		from.run, from.stamps, from.floor = s.run, nil, max(0, w.began.Sub(from.began)-now.Sub(from.asked))
	}
	for _, parked := range from.parked {
		taken = append(taken, w.take(now, from, parked)...)
	}
	from.question, from.parked = nil, nil
	return taken
}

func (w *Window[N, M]) sender(now time.Time, n N) *sender[M] {
	if w.senders[n] == nil {
		if len(w.senders) >= maxSenders {
			stalest, at := n, now
			for other, state := range w.senders {
				if !state.heard.After(at) {
					stalest, at = other, state.heard
				}
			}
			delete(w.senders, stalest)
		}
		w.senders[n] = &sender[M]{}
	}
	w.senders[n].heard = now
	return w.senders[n]
}

func (from *sender[M]) isFresh(now time.Time, s Stamp) bool {
	return !from.began.IsZero() && s.run == from.run && now.Sub(from.began.Add(s.at)) <= MaxAge
}

func (w *Window[N, M]) take(now time.Time, from *sender[M], m stamped[M]) []M {
	if !from.isFresh(now, m.Stamp) || m.at <= from.floor || slices.Contains(from.stamps, m.at) {
		w.Replayed++
		return nil
	}
	from.stamps = append(from.stamps, m.at)
	if len(from.stamps) > maxStamps {
		from.floor, from.stamps = max(from.floor, from.stamps[0]), slices.Delete(from.stamps, 0, 1)
	}
	if began := now.Add(-m.at); began.Before(from.began) {
		from.began = began // its clock runs fast
	}
	return []M{m.message}
}
