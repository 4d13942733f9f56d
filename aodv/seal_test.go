package aodv

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

var oldKey, newKey = []byte("the first secret of the mesh"), []byte("the second secret of the mesh")

// pair is two neighbours, of which the first sends.
type pair struct {
	now   time.Time
	lag   time.Duration // of the first one's clock
	seals [3]*Seal
}

func newPair(sender, receiver seal.Keys) *pair {
	p := &pair{now: epoch}
	p.restart(1, sender)
	p.restart(2, receiver)
	return p
}

func (p *pair) restart(node int, keys seal.Keys) {
	p.seals[node] = NewSeal(p.now, keys, []netip.Addr{at(node)})
	p.now = p.now.Add(time.Second)
}

func (p *pair) seal(node int, s Send) Datagram {
	return Datagram{mesh.Hop{Interface: 1, Address: at(node)}, s.TTL, p.seals[node].Close(p.now.Add(-p.lag*time.Duration(2-node)), at(node), s)}
}

func (p *pair) message() Datagram {
	return p.seal(1, Send{TTL: 5, Data: rreq{destination: at(9), originator: at(1)}.marshal()})
}

// deliver returns how many messages the receiver's router gets.
func (p *pair) deliver(d Datagram) (count int) {
	to := 3 - numberOf(d.From.Address)
	taken, sends := p.seals[to].Open(p.now, d)
	for _, s := range sends {
		count += p.deliver(p.seal(to, s))
	}
	return count + len(taken)
}

func TestAMessageIsTakenOnceAndOnlyWhileFresh(t *testing.T) {
	p := newPair(seal.Keys{oldKey}, seal.Keys{oldKey})
	first, overtaken, third, withheld := p.message(), p.message(), p.message(), p.message()
	var got []int
	try := func(pause time.Duration, all ...Datagram) {
		p.now = p.now.Add(pause)
		for _, d := range all {
			got = append(got, p.deliver(d))
		}
	}
	try(0, first, third, overtaken, first, third)
	try(seal.MaxAge+ms, withheld)
	last := p.message()
	try(0, last)
	p.restart(2, seal.Keys{oldKey})
	try(0, last, p.message())
	beforeRestart := p.message()
	p.restart(1, seal.Keys{oldKey})
	try(0, p.message())
	try(time.Second, beforeRestart, p.message())
	if want := []int{1, 1, 1, 0, 0, 0, 1, 0, 1, 1, 0, 1}; !slices.Equal(got, want) || p.seals[2].window.Replayed != 2 {
		t.Errorf("taken %v, want %v; %d replayed", got, want, p.seals[2].window.Replayed)
	}
}

func TestAClockThatStoodStillCostsAQuestion(t *testing.T) {
	p := newPair(seal.Keys{oldKey}, seal.Keys{oldKey})
	p.deliver(p.message())
	p.now, p.lag = p.now.Add(time.Hour), time.Minute
	if p.deliver(p.message()) != 1 {
		t.Error("the message was lost")
	}
}

func TestAnyChangeBreaksTheSeal(t *testing.T) {
	p := newPair(seal.Keys{oldKey}, seal.Keys{oldKey})
	good := p.message()
	bad := []Datagram{{good.From, 6, good.Data}, {mesh.Hop{Interface: 1, Address: at(7)}, 5, good.Data}, p.seal(1, Send{mesh.Hop{Interface: 1, Address: at(7)}, 5, good.Data[:24]})}
	for i := range good.Data {
		flipped := bytes.Clone(good.Data)
		flipped[i] ^= 1
		bad = append(bad, Datagram{good.From, 5, flipped}, Datagram{good.From, 5, good.Data[:i]})
	}
	for _, d := range bad {
		if taken, sends := p.seals[2].Open(p.now, d); len(taken)+len(sends) > 0 {
			t.Errorf("%+v gives %v, %v", d, taken, sends)
		}
	}
	if s := p.seals[2]; s.unauthentic != uint64(len(bad)) || p.deliver(good) != 1 {
		t.Errorf("%d of %d are counted", s.unauthentic, len(bad))
	}
}

// Each step of a change is made on every node before the next begins.
func TestKeysChangeOneStepAtATime(t *testing.T) {
	steps := []seal.Keys{nil, {nil, oldKey}, {oldKey, nil}, {oldKey}, {oldKey, newKey}, {newKey, oldKey}, {newKey}}
	for i := range steps[1:] {
		for _, p := range []*pair{newPair(steps[i], steps[i+1]), newPair(steps[i+1], steps[i])} {
			if p.deliver(p.message()) != 1 {
				t.Errorf("%q does not reach %q", p.seals[1].keys, p.seals[2].keys)
			}
		}
	}
	for _, stranger := range []seal.Keys{nil, {oldKey}} {
		if p := newPair(stranger, seal.Keys{newKey}); p.deliver(p.message()) != 0 {
			t.Errorf("%q is still let in", stranger)
		}
	}
}

func FuzzSeal(f *testing.F) {
	f.Add([]byte{typeACK, 0, extensionQuestion, 1, 0})
	f.Add([]byte{typeACK, 0, extensionProof, 0})
	f.Fuzz(func(t *testing.T, data []byte) {
		p := newPair(seal.Keys{oldKey}, seal.Keys{oldKey})
		if p.deliver(Datagram{mesh.Hop{Interface: 1, Address: at(1)}, 1, data}) > 0 {
			t.Fatal("taken with no seal")
		}
		if d := p.seal(1, Send{TTL: 1, Data: data}); p.deliver(d)+p.deliver(d) > 1 {
			t.Fatal("taken twice")
		}
	})
}

// A release must go on reading this.
const stateVersion1 = "ulfra aodv state 1\nsequence 7\nstopped true\n10.0.7.0/24 3\ncrc32 4369e78c\n"

func TestTheStateFileIsWholeOrRefused(t *testing.T) {
	path, want := filepath.Join(t.TempDir(), "new", "state"), Memory{Sequence: 7, Routes: []Remembered{{lan, 3}}}
	if err := want.Save(path); err != nil {
		t.Fatal(err)
	}
	data, _ := os.ReadFile(path)
	if got, err := LoadMemory(path); err != nil || !reflect.DeepEqual(got, want) || string(data) != stateVersion1 {
		t.Fatalf("%q reads as %+v, %v", data, got, err)
	}
	for i := range data {
		flipped := bytes.Clone(data)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{flipped, data[:i]} {
			if m, err := parseMemory(damaged); err == nil {
				t.Errorf("%q reads as %+v", damaged, m)
			}
		}
	}
}

func FuzzMemory(f *testing.F) {
	f.Add([]byte(stateVersion1))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := parseMemory(data); err == nil && len(configured(1, epoch, func(c *Config) { c.Memory = m }).Routes()) > len(m.Routes) {
			t.Fatalf("%+v", m)
		}
	})
}
