package main

import (
	"fmt"
	"go/build"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
)

func at(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 1, 0, byte(n)}) }

// network is 1-2, and then by 3 or 4 to 5.
type network struct {
	t       *testing.T
	now     time.Time
	routers map[netip.Addr]*router
	links   map[link]bool
	frames  [][]byte
	story   []string // of packets of data
}

func newNetwork(t *testing.T) *network {
	n := &network{t: t, now: time.Unix(1000, 0), routers: map[netip.Addr]*router{}, links: map[link]bool{}}
	for i, l := range [][2]int{{1, 2}, {2, 3}, {2, 4}, {3, 5}, {4, 5}} {
		n.links[between(at(l[0]), at(l[1]))], n.routers[at(i+1)] = true, newRouter(at(i+1))
	}
	return n
}

// send returns the hops that a packet from 1 to 5 is sent over, and whether it arrives.
func (n *network) send() string {
	p := newControl(at(1), at(5))
	p.header[9], p.payload, n.story = 253, []byte("data"), nil
	n.routers[at(1)].originate(n.now, p)
	for range 20 {
		for i := 1; i <= len(n.routers); i++ {
			r := n.routers[at(i)]
			sends := r.sends
			r.sends = nil
			for _, t := range sends {
				n.transmit(r, t)
			}
			for _, b := range r.deliveries {
				n.story = append(n.story, string(b[20:]))
			}
			r.deliveries = nil
		}
	}
	return strings.Join(n.story, " ")
}

func (n *network) transmit(from *router, t transmission) {
	frame := t.marshal()
	n.frames = append(n.frames, frame)
	if len(t.payload) > 0 {
		n.story = append(n.story, fmt.Sprint(from.self.As4()[3], ">", t.to.As4()[3]))
	}
	for i := 1; i <= len(n.routers); i++ {
		p, ok := parse(frame)
		switch joined := n.links[between(from.self, at(i))]; {
		case !ok:
			n.t.Fatalf("cannot read %x", frame)
		case joined && (t.to == at(i) || t.to == everyone):
			n.routers[at(i)].receive(n.now, p)
		case t.to == at(i):
			if again, ok := from.failed(n.now, p); ok {
				n.transmit(from, again)
			}
		}
	}
}

func (n *network) play() {
	for _, step := range []struct {
		cut  link
		want string
	}{
		{link{}, "1>2 2>3 3>5 data"},
		{between(at(2), at(3)), "1>2 2>3 2>4 4>5 data"}, // salvaged
		{link{}, "1>2 2>4 4>5 data"},                    // the source has had the error
		{between(at(4), at(5)), "1>2 2>4 4>5"},          // its cache has no other way
		{link{}, ""},
	} {
		delete(n.links, step.cut)
		if got := n.send(); got != step.want {
			n.t.Errorf("%q, want %q", got, step.want)
		}
	}
}

func TestDiscoveryErrorsAndSalvage(t *testing.T) {
	n := newNetwork(t)
	n.play()
	n.links[between(at(4), at(5))] = true
	n.now = n.now.Add(requestPeriod)
	if got := n.send(); strings.Count(got, "data") != 2 {
		t.Errorf("the buffered packet and the next: %q", got)
	}
}

func TestTsharkReadsThePackets(t *testing.T) {
	n := newNetwork(t)
	n.play()
	readings := labtest.Dissect(t, n.frames, "dsr.option.rreq.targetaddress", "dsr.option.rrep.address", "dsr.option.err.unreachablenode", "dsr.option.srcrt.salvage", "dsr.option.srcrt.segsleft", "_ws.malformed")
	for _, want := range []string{
		"targetaddress=10.1.0.5", "address=10.1.0.2,10.1.0.3,10.1.0.5 salvage=0x00 segsleft=2", "unreachablenode=10.1.0.3", "salvage=0x01 segsleft=1",
	} {
		if !slices.Contains(readings, want) || strings.Contains(fmt.Sprint(readings), "malformed") {
			t.Errorf("no %q in %q", want, readings)
		}
	}
}

func TestItUsesOnlyThePublicAPI(t *testing.T) {
	p, err := build.ImportDir(".", 0)
	if err != nil || !slices.Contains(p.Imports, "github.com/ulfra/ulfra/plugin") || strings.Contains(fmt.Sprint(p.Imports), "/internal") {
		t.Error(p.Imports, err)
	}
}

func FuzzParse(f *testing.F) {
	n := newNetwork(nil)
	n.send()
	for _, frame := range n.frames {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r := newRouter(at(2))
		if p, ok := parse(b); ok {
			r.receive(n.now, p)
			r.failed(n.now, p)
		}
		for _, sent := range r.sends {
			if _, ok := parse(sent.marshal()); !ok {
				t.Fatalf("it sent %+v", sent)
			}
		}
	})
}
