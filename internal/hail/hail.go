// Package hail asks the neighbours' ulfrads what they can do, for the doctor and the drill, and answers that question. docs/first-day.md has the frames.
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

	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/feedback"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/rate"
	"github.com/ulfra/ulfra/internal/wire"
)

// These follow the kinds of receipts.
const question, answer = feedback.Poll + "\x05", feedback.Poll + "\x06"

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
	Keyed // its AODV messages are authenticated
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

// Open returns a socket that has only the questions, or else only the answers.
func Open(iface *net.Interface, forQuestions bool) (*wire.Wire, error) {
	w, err := wire.Open(iface, dot11.Ulfra, true)
	if err != nil {
		return nil, err
	}
	kind := answer
	if forQuestions {
		kind = question
	}
	program, _ := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: 2, Size: 4}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32([]byte(kind[2:])), SkipFalse: 1}, bpf.RetConstant{Val: maxFrame}, bpf.RetConstant{},
	})
	_ = w.SetBPF(program) // each frame is looked at again
	return w, nil
}

// Serve answers on a socket for questions, until that is closed.
func Serve(w *wire.Wire, own Answer) error {
	var budget rate.Bucket
	return wire.Read(w.Conn, maxFrame, func(from mesh.MAC, frame []byte) {
		if bytes.HasPrefix(frame, []byte(question)) && from.IsUnicast() && budget.Allow(time.Now(), answers) {
			_ = w.Send(from, own.Marshal()) // the question is repeated
		}
	})
}

// Ask sends the question three times in half a second, to one neighbour or to all.
func Ask(ctx context.Context, iface *net.Interface, to mesh.MAC) (heard []Answer, err error) {
	w, err := Open(iface, false)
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
	_ = wire.Read(w.Conn, maxFrame, func(from mesh.MAC, frame []byte) {
		a, ok := Parse(from, frame)
		if ok && (from == to || !to.IsUnicast()) && len(heard) < MaxAnswers && !slices.ContainsFunc(heard, func(o Answer) bool { return o.From == from }) {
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
