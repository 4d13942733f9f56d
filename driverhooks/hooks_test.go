package driverhooks

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/bpf"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/bpf/txhook"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

var own, watched, other = mesh.MAC{2, 0, 0, 0, 0, 1}, mesh.MAC{2, 0, 0, 0, 0, 2}, mesh.MAC{2, 0, 0, 0, 0, 3}

func report(from, to mesh.MAC, failed bool) []byte {
	return dot11.NewReport(dot11.FromEthernet(slices.Concat(to[:], from[:], []byte{8, 0, 'i', 'p'}), [6]byte{}), failed, 0)
}

func passes(t *testing.T, neighbours []mesh.MAC, b []byte) bool {
	vm, err := bpf.NewVM(statusFilter(neighbours, false))
	if err != nil {
		t.Fatal(err)
	}
	kept, _ := vm.Run(b)
	return kept > 0
}

func TestTheFilterKeepsHealthyReportsInTheKernel(t *testing.T) {
	received := slices.Concat([]byte{0, 0, 8, 0, 0, 0, 0, 0}, report(other, own, false)[13:])
	noRate := func(b []byte) []byte { return slices.Concat([]byte{0, 0, 11, 0, 0, 0x80, 2, 0}, b[10:]) }
	for name, c := range map[string]struct {
		bytes []byte
		want  bool
	}{
		"failed": {report(own, other, true), true}, "failed, with no rate": {noRate(report(own, other, true)), true},
		"watched": {report(own, watched, false), true}, "watched, with no rate": {noRate(report(own, watched, false)), true},
		"healthy": {report(own, other, false), false}, "received": {received, false}, "junk": {[]byte{1}, true},
	} {
		if got := passes(t, []mesh.MAC{{6, 0, 0, 0, 0, 3}, watched}, c.bytes); got != c.want {
			t.Errorf("%s: passes is %v", name, got)
		}
	}
	if !passes(t, make([]mesh.MAC, feedback.MaxWatched+1), report(own, other, false)) {
		t.Error("past the filter's limit, an acknowledgement is lost")
	}
}

func TestOnlyOurOwnFailedFramesAreEvidence(t *testing.T) {
	if e, ok := monitorFate(report(own, other, true)).event(own); !ok || e.Kind != feedback.Failed || e.Neighbour != other || string(e.Packet) != "ip" {
		t.Errorf("%+v, %v", e, ok)
	}
	for _, b := range [][]byte{report(watched, other, true), dot11.NewReport(dot11.NewProbe(own, other), true, 0)} {
		if e, ok := monitorFate(b).event(own); ok {
			t.Errorf("%x gives %+v", b, e)
		}
	}
}

// The filter may pass too much, but never hold back what the parser would act on.
func FuzzFilterAgreesWithParser(f *testing.F) {
	f.Add(report(own, watched, false))
	f.Add(report(own, other, true))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, ok := monitorFate(data).event(own)
		if ok && (e.Kind == feedback.Failed || e.Neighbour == watched) && !passes(t, []mesh.MAC{watched}, data) {
			t.Fatalf("the filter dropped %+v", e)
		}
	})
}

func FuzzHello(f *testing.F) {
	f.Add(newHello(helloHeader, time.Second))
	f.Fuzz(func(t *testing.T, data []byte) {
		if interval, err := parseHello(data); err == nil && (interval < MinHelloInterval || !bytes.HasPrefix(data, newHello(data[:5], interval))) {
			t.Fatalf("interval %v", interval)
		}
	})
}

func TestStationCountersBecomeEvents(t *testing.T) {
	var counters stationCounters
	var kinds []feedback.Kind
	var busy []bool
	for _, dump := range [][2]uint32{{10, 5}, {10, 5}, {12, 5}, {13, 6}, {0, 0}} {
		s := nl80211.Station{MAC: other, Packets: dot11.Counter{Value: dump[0], Known: true}, Failed: dot11.Counter{Value: dump[1], Known: true}}
		busy = append(busy, counters.update([]nl80211.Station{s}, func(e feedback.Event) { kinds = append(kinds, e.Kind) }) == other)
	}
	if !slices.Equal(kinds, []feedback.Kind{feedback.Joined, feedback.Failed}) || !slices.Equal(busy, []bool{false, false, true, true, false}) {
		t.Errorf("events %v, busy %v", kinds, busy)
	}
}

func TestWhatTheHookGivesBack(t *testing.T) {
	ethernet := slices.Concat(other[:], own[:], []byte{8, 0, 'i', 'p'})
	open := dot11.FromEthernet(ethernet, [6]byte{})
	protected := func(body ...[]byte) []byte { return slices.Concat([]byte{8, 0x40}, open[2:24], slices.Concat(body...)) }
	for name, c := range map[string]struct {
		frame         []byte
		missing       int
		packet        string
		probe, sealed bool
	}{
		"802.11": {frame: open, packet: "ip"}, "Ethernet": {frame: ethernet, packet: "ip"}, "cut short": {frame: open, missing: 1},
		"for the radio to encrypt": {frame: protected(make([]byte, 8), open[24:]), packet: "ip"},
		"ciphertext":               {frame: protected(make([]byte, 60)), sealed: true},
		"an encrypted probe":       {frame: protected(make([]byte, 35)), sealed: true, probe: true},
		"kept by the driver":       {},
	} {
		f := hookFate(txhook.Report{Fate: txhook.Failed, Station: other, Frame: c.frame, Length: len(c.frame) + c.missing}, own)
		if e, ok := f.event(own); !ok || e.Neighbour != other || e.Kind != feedback.Failed || string(e.Packet) != c.packet || e.Probe != c.probe || (f.Sealed > 0) != c.sealed || f.frameless != (c.frame == nil) {
			t.Errorf("%s: %+v, %+v", name, f, e)
		}
	}
}

func FuzzHookFate(f *testing.F) {
	f.Add(report(own, other, true)[13:], 0)
	f.Fuzz(func(t *testing.T, frame []byte, length int) {
		if e, _ := hookFate(txhook.Report{Fate: txhook.Dropped, Frame: frame, Length: length}, own).event(own); !bytes.HasSuffix(frame, e.Packet) {
			t.Fatalf("the packet %x is not the frame's", e.Packet)
		}
	})
}
