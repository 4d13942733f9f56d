package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

// A seal is an extension at the end of a message: the receiver's address (zero
// for all), a stamp, and a tag that also covers the sender's address and the TTL.
const sealSize = 2 + 4 + seal.StampSize + seal.TagSize

// Datagram is a message as it was received.
type Datagram struct {
	From mesh.Hop
	TTL  int
	Data []byte
}

// Seal authenticates AODV's messages between neighbours that share a key. One goroutine must own it.
type Seal struct {
	keys        seal.Keys
	addresses   []netip.Addr
	window      *seal.Window[mesh.Hop, Datagram]
	unauthentic uint64
}

// NewSeal returns the seal of a node with the addresses.
func NewSeal(now time.Time, keys seal.Keys, addresses []netip.Addr) *Seal {
	return &Seal{keys: keys, addresses: addresses, window: seal.NewWindow[mesh.Hop, Datagram](now)}
}

// SetKeys changes the keys.
func (s *Seal) SetKeys(keys seal.Keys) { s.keys = keys }

func covered(from netip.Addr, ttl int) []byte { return append(from.AsSlice(), byte(ttl)) }

// Close seals a message, and returns the bytes to send from an address. It is the opposite of Open, and frees nothing.
func (s *Seal) Close(now time.Time, from netip.Addr, m Send) []byte {
	if !s.keys.Seals() {
		return m.Data
	}
	to := anywhere
	if m.To.Address.IsValid() {
		to = m.To.Address
	}
	b := s.window.Next(now).Append(slices.Concat(m.Data, []byte{extensionSeal, sealSize - 2}, to.AsSlice()))
	return append(b, s.keys.Tag(covered(from, m.TTL), b)...)
}

// verify returns a message less its seal.
func (s *Seal) verify(d Datagram) (_ Datagram, _ seal.Stamp, authentic bool) {
	at := len(d.Data) - sealSize
	if at < 2 || len(d.Data) > maxMessage || d.Data[at] != extensionSeal {
		return Datagram{}, seal.Stamp{}, false
	}
	to := netip.AddrFrom4([4]byte(d.Data[at+2:]))
	authentic = (to == anywhere || slices.Contains(s.addresses, to)) && s.keys.Verify(covered(d.From.Address, d.TTL), d.Data)
	return Datagram{d.From, d.TTL, d.Data[:at]}, seal.ReadStamp(d.Data[at+6:]), authentic
}

// Open returns the messages that may now go to the router, and any that the seal itself has to send.
func (s *Seal) Open(now time.Time, d Datagram) (taken []Datagram, sends []Send) {
	if slices.Contains(s.addresses, d.From.Address) {
		return nil, nil // the kernel loops our broadcasts back
	}
	ack := func(extension byte, data []byte) []Send {
		return []Send{{d.From, 1, slices.Concat([]byte{typeACK, 0, extension, byte(len(data))}, data)}}
	}
	m, stamp, authentic := s.verify(d)
	if authentic && m.Data[0] == typeACK {
		if question, _ := findExtension(m.Data[2:], extensionQuestion); question != nil {
			if !s.window.MayProve(now) {
				return nil, nil
			}
			return nil, ack(extensionProof, question)
		}
		if proof, _ := findExtension(m.Data[2:], extensionProof); proof != nil {
			return s.window.Proved(now, d.From, stamp, proof), nil
		}
	}
	switch {
	case s.keys.TakeUnsealed():
		return []Datagram{d}, nil
	case !authentic:
		s.unauthentic++
		return nil, nil
	}
	taken, question := s.window.Take(now, d.From, stamp, m)
	if question != nil {
		sends = ack(extensionQuestion, question)
	}
	return taken, sends
}
