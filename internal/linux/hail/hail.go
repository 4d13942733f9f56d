// Package hail asks the neighbours' ulfrads what they can do, for the doctor and the drill, and answers that question.
// docs/reference/observing.md has the frames.
package hail

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/bpf"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// These follow the kinds of receipts.
const question, answer = dot11.Poll + "\x05", dot11.Poll + "\x06"

// Limits.
const (
	MaxAnswers = 256
	maxFrame   = 64
	maxRouting = 16
)

// answers is how often a node answers on one interface.
var answers = rate.PerSecond(10)

// Abilities are bits.
type Abilities uint8

// The abilities.
const (
	Salvages Abilities = 1 << iota // and so gives receipts
	Detours
	Bypasses
	Keyed // it has a key-file
	Observes
)

// Answer is what an ulfrad says of itself.
type Answer struct {
	From      mesh.MAC
	Node      uint32 // is the same on all its interfaces
	Abilities Abilities
	Address   netip.Addr // its first of IPv4, or 0.0.0.0
	Routing   string
}

// Marshal returns the frame's payload.
func (a Answer) Marshal() []byte {
	address := netip.IPv4Unspecified()
	if a.Address.Is4() {
		address = a.Address
	}
	b := binary.BigEndian.AppendUint32(append([]byte(answer), byte(a.Abilities)), a.Node)
	return append(append(append(b, address.AsSlice()...), byte(len(a.Routing))), a.Routing...)
}

// Parse reports false for any other frame.
func Parse(from mesh.MAC, frame []byte) (Answer, bool) {
	const header = 10
	b, isAnswer := bytes.CutPrefix(frame, []byte(answer))
	if !isAnswer || len(b) < header || b[9] > maxRouting || len(b) < header+int(b[9]) {
		return Answer{}, false
	}
	a := Answer{from, binary.BigEndian.Uint32(b[1:]), Abilities(b[0]), netip.AddrFrom4([4]byte(b[5:])), string(b[header:][:b[9]])}
	return a, !strings.ContainsFunc(a.Routing, func(r rune) bool { return r < 'a' || r > 'z' })
}

// open returns a socket that has only the answers.
func open(iface *net.Interface) (*wire.Wire, error) {
	w, err := wire.Open(iface, dot11.Ulfra, true)
	if err != nil {
		return nil, err
	}
	program, _ := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: 2, Size: 4}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32([]byte(answer[2:])), SkipFalse: 1},
		bpf.RetConstant{Val: maxFrame}, bpf.RetConstant{},
	})
	_ = w.Narrow(program) // each frame is looked at again
	return w, nil
}

// IsHail reports whether a frame is a question or an answer. The tool that asks has no key, so neither is sealed.
func IsHail(frame []byte) bool {
	return bytes.HasPrefix(frame, []byte(question)) || bytes.HasPrefix(frame, []byte(answer))
}

// IsBare reports whether the answer is that of a node with a key, to a station that has not shown one.
func (a Answer) IsBare() bool { return a.Routing == "" }

// Server answers on one interface.
type Server struct {
	Own    Answer
	budget rate.Bucket
}

// Answer returns the frame that answers a question, or nil.
// A station that is not trusted learns only that there is a key, which any sealed frame shows.
func (s *Server) Answer(now time.Time, from mesh.MAC, frame []byte, trusted bool) []byte {
	switch {
	case !bytes.HasPrefix(frame, []byte(question)) || !from.IsUnicast() || !s.budget.Allow(now, answers):
		return nil
	case !trusted:
		return Answer{Abilities: Keyed}.Marshal()
	}
	return s.Own.Marshal()
}

// Ask sends the question three times in half a second, to one neighbour or to all.
func Ask(ctx context.Context, iface *net.Interface, to mesh.MAC) (heard []Answer, err error) {
	w, err := open(iface)
	if err != nil {
		return nil, err
	}
	go func() {
		defer func() { _ = w.Close() }()
		for i := 0; i < 3 && ctx.Err() == nil; i++ {
			_ = w.Send(to, []byte(question)) // then nobody answers
			time.Sleep(150*time.Millisecond + rand.N(20*time.Millisecond))
		}
	}()
	_ = w.Receive(maxFrame, func(from mesh.MAC, frame []byte) {
		a, ok := Parse(from, frame)
		if ok && (from == to || !to.IsUnicast()) && len(heard) < MaxAnswers &&
			!slices.ContainsFunc(heard, func(o Answer) bool { return o.From == from && o.Node == a.Node }) {
			heard = append(heard, a)
		}
	})
	return heard, ctx.Err()
}

// String says for people what the ulfrad does.
func (a Answer) String() string {
	if a.Abilities&Observes != 0 {
		return "only observes"
	}
	if a.IsBare() {
		return "has a key, and says no more until it has seen this node's"
	}
	words := []string{"routing " + a.Routing}
	for _, ability := range []struct {
		bit  Abilities
		name string
	}{{Salvages, "salvage and receipts"}, {Detours, "detours"}, {Bypasses, "bypasses"}, {Keyed, "a key"}} {
		if a.Abilities&ability.bit != 0 {
			words = append(words, ability.name)
		}
	}
	return strings.Join(words, ", ")
}
