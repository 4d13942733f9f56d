package aodv

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/rate"
)

// A seal is an extension at the end of a message: the receiver's address (zero
// for all), a number that names this run of the sender, the microseconds since
// that run began, and an HMAC-SHA-256 of the sender's address, the TTL and all of that.
const (
	tagSize  = 16
	sealSize = 2 + 4 + 8 + 8 + tagSize

	// maxAge is how old a message may be. It is the delay that freedom from loops assumes.
	maxAge = netTraversalTime
	// A question is repeated for a later message after questionPause, and must be answered in questionLife.
	questionPause = 50 * time.Millisecond
	questionLife  = time.Second

	maxStamps = 32 // remembered of a neighbour, whose messages may overtake each other
	maxParked = 8  // messages of a neighbour that wait for its proof
	proofRate = 100
)

// Datagram is a message as it was received.
type Datagram struct {
	From mesh.Hop
	TTL  int
	Data []byte
}

type sealed struct {
	Datagram
	run   uint64
	stamp time.Duration
}

// sender is what is known of a neighbour's run.
type sender struct {
	run    uint64
	began  time.Time // by our clock; zero until it has been proved
	floor  time.Duration
	stamps []time.Duration // taken, and above the floor

	question  []byte
	asked     time.Time
	lastAsked time.Time
	parked    []sealed
	heard     time.Time
}

// Seal authenticates messages between neighbours that share a key. Routers
// have no clocks to trust, so a neighbour's first message waits for a
// challenge-response, which shows what its clock reads now. After that, a
// message is taken only once, and only while it is fresh. One goroutine must own it.
type Seal struct {
	keys      Keys
	addresses []netip.Addr
	run       uint64
	began     time.Time
	last      time.Duration
	senders   map[mesh.Hop]*sender
	proofs    rate.Bucket

	unauthentic, replayed uint64
}

// NewSeal returns the seal of a node with the addresses.
func NewSeal(now time.Time, keys Keys, addresses []netip.Addr) *Seal {
	return &Seal{keys: keys, addresses: addresses, run: be.Uint64(randomBytes()), began: now, senders: map[mesh.Hop]*sender{}}
}

func randomBytes() []byte {
	b := make([]byte, 8)
	_, _ = rand.Read(b) // it never fails
	return b
}

// SetKeys changes the keys.
func (s *Seal) SetKeys(keys Keys) { s.keys = keys }

func tag(key []byte, from netip.Addr, ttl int, data []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(append(from.AsSlice(), byte(ttl)))
	mac.Write(data)
	return mac.Sum(nil)[:tagSize]
}

// Close seals a message, and returns the bytes to send from an address. It is the opposite of Open, and frees nothing.
func (s *Seal) Close(now time.Time, from netip.Addr, m Send) []byte {
	if len(s.keys) == 0 || s.keys[0] == nil {
		return m.Data
	}
	to := anywhere
	if m.To.Address.IsValid() {
		to = m.To.Address
	}
	s.last = max(s.last+time.Microsecond, now.Sub(s.began).Truncate(time.Microsecond))
	b := slices.Concat(m.Data, []byte{extensionSeal, sealSize - 2}, to.AsSlice())
	b = be.AppendUint64(be.AppendUint64(b, s.run), uint64(s.last.Microseconds()))
	return append(b, tag(s.keys[0], from, m.TTL, b)...)
}

func (s *Seal) verify(d Datagram) (sealed, bool) {
	at := len(d.Data) - sealSize
	if at < 2 || len(d.Data) > maxMessage || d.Data[at] != extensionSeal {
		return sealed{}, false
	}
	signed, claimed := d.Data[:len(d.Data)-tagSize], d.Data[len(d.Data)-tagSize:]
	to := netip.AddrFrom4([4]byte(d.Data[at+2:]))
	m := sealed{Datagram{d.From, d.TTL, d.Data[:at]}, be.Uint64(d.Data[at+6:]), time.Duration(be.Uint64(d.Data[at+14:])) * time.Microsecond}
	return m, (to == anywhere || slices.Contains(s.addresses, to)) &&
		slices.ContainsFunc(s.keys, func(key []byte) bool {
			return key != nil && hmac.Equal(claimed, tag(key, d.From.Address, d.TTL, signed))
		})
}

// Open returns the messages that may now go to the router, and any that the seal itself has to send.
func (s *Seal) Open(now time.Time, d Datagram) (taken []Datagram, sends []Send) {
	if slices.Contains(s.addresses, d.From.Address) {
		return nil, nil // the kernel loops our broadcasts back
	}
	m, authentic := s.verify(d)
	if authentic && m.Data[0] == typeACK {
		if question, _ := findExtension(m.Data[2:], extensionQuestion); question != nil {
			if !s.proofs.Allow(now, rate.PerSecond(proofRate)) {
				return nil, nil
			}
			return nil, []Send{{d.From, 1, slices.Concat([]byte{typeACK, 0, extensionProof, byte(len(question))}, question)}}
		}
		if proof, _ := findExtension(m.Data[2:], extensionProof); proof != nil {
			return s.proved(now, m, proof), nil
		}
	}
	switch {
	case s.keys.takeUnsigned():
		return []Datagram{d}, nil
	case !authentic:
		s.unauthentic++
		return nil, nil
	}
	from := s.sender(now, d.From)
	if !from.isFresh(now, m) {
		// Or else it has restarted, or its clock runs slow.
		return nil, s.ask(now, from, m)
	}
	return s.take(now, from, m), nil
}

func (s *Seal) sender(now time.Time, n mesh.Hop) *sender {
	if s.senders[n] == nil {
		if len(s.senders) >= MaxNeighbours {
			stalest, at := n, now
			for other, state := range s.senders {
				if !state.heard.After(at) {
					stalest, at = other, state.heard
				}
			}
			delete(s.senders, stalest)
		}
		s.senders[n] = &sender{}
	}
	s.senders[n].heard = now
	return s.senders[n]
}

func (from *sender) isFresh(now time.Time, m sealed) bool {
	return !from.began.IsZero() && m.run == from.run && now.Sub(from.began.Add(m.stamp)) <= maxAge
}

func (s *Seal) take(now time.Time, from *sender, m sealed) []Datagram {
	if !from.isFresh(now, m) || m.stamp <= from.floor || slices.Contains(from.stamps, m.stamp) {
		s.replayed++
		return nil
	}
	from.stamps = append(from.stamps, m.stamp)
	if len(from.stamps) > maxStamps {
		from.floor, from.stamps = max(from.floor, from.stamps[0]), slices.Delete(from.stamps, 0, 1)
	}
	if began := now.Add(-m.stamp); began.Before(from.began) {
		from.began = began // its clock runs fast
	}
	return []Datagram{m.Datagram}
}

func (s *Seal) ask(now time.Time, from *sender, m sealed) []Send {
	from.parked = append(from.parked, m)
	if len(from.parked) > maxParked {
		from.parked = slices.Delete(from.parked, 0, 1)
		s.replayed++
	}
	if now.Sub(from.lastAsked) < questionPause {
		return nil
	}
	from.lastAsked = now
	if from.question == nil || now.Sub(from.asked) > questionLife/2 {
		from.question, from.asked = randomBytes(), now
	}
	return []Send{{m.From, 1, slices.Concat([]byte{typeACK, 0, extensionQuestion, byte(len(from.question))}, from.question)}}
}

func (s *Seal) proved(now time.Time, m sealed, proof []byte) (taken []Datagram) {
	from := s.senders[m.From]
	if from == nil || from.question == nil || !hmac.Equal(proof, from.question) || now.Sub(from.asked) > questionLife {
		s.replayed++
		return nil
	}
	from.began = now.Add(-m.stamp)
	if m.run != from.run {
		// What it sent before we began, our last run may have taken.
		from.run, from.stamps, from.floor = m.run, nil, max(0, s.began.Sub(from.began)-now.Sub(from.asked))
	}
	for _, parked := range from.parked {
		taken = append(taken, s.take(now, from, parked)...)
	}
	from.question, from.parked = nil, nil
	return taken
}
