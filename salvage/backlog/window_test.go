package backlog

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

var now = time.Unix(1000, 0)

func packet(source string, number byte) []byte {
	return ippacket.NewUDP(netip.MustParseAddrPort(source), netip.MustParseAddrPort("10.0.0.9:9"), 64, []byte{number})
}

func fill(w *Window) (sent byte) {
	for ; w.Room(now, 1000) > 0; sent++ {
		w.Sent(now, packet("192.168.1.2:1", sent))
	}
	return sent
}

func TestOnlyALargeBacklogOrAPoorLinkIsCounted(t *testing.T) {
	var none *Window
	if w := (&Window{}); none.Room(now, 1000) != math.MaxInt || w.Room(now, Wide) != math.MaxInt || w.IsCounting() {
		t.Error("a small backlog was held up")
	}
	if wide, narrow := fill(&Window{}), fill(&Window{Poor: true}); wide != Wide || narrow != Narrow {
		t.Errorf("%d and %d frames", wide, narrow)
	}
}

func TestAFailedFrameCorrectsTheCountEvenThroughNAT(t *testing.T) {
	w := &Window{}
	fill(w)
	for range 20 {
		w.Reported(now, nil) // of frames that were in the radio's queue before
	}
	w.Reported(now, packet("10.0.0.1:4000", 0))
	if room := w.Room(now, 1000); room != 1 {
		t.Errorf("room for %d", room)
	}
}

func TestADriverThatFallsSilentEndsTheCount(t *testing.T) {
	w := &Window{}
	fill(w)
	if w.Tick(w.Deadline().Add(-1)) || !w.Tick(w.Deadline()) || w.IsCounting() {
		t.Errorf("%+v", w)
	}
}

func TestALinkThatLosesFewFramesIsNotKeptPoor(t *testing.T) {
	for every, want := range map[int]bool{4: false, 50: true} {
		w := &Window{Poor: true}
		fill(w)
		for i := 1; i <= sample; i++ {
			w.Reported(now, map[bool][]byte{true: packet("10.0.0.1:1", 0)}[i%every == 0])
		}
		if w.IsReprieved(now) != want {
			t.Errorf("with one failure in %d: %+v", every, w)
		}
	}
}

func TestAPoorLinkHasABudgetForResending(t *testing.T) {
	w, resent := &Window{Poor: true}, 0
	for i := range 1000 {
		if w.MayResend(now.Add(time.Duration(i) * 10 * time.Millisecond)) {
			resent++
		}
	}
	if most := Resends.Burst + int(10*time.Second/Resends.Interval); resent > most || resent < most-1 {
		t.Errorf("%d in ten seconds", resent)
	}
}

func TestAFrameThatFailsAfterTheBacklogDoesNotCloseTheWindow(t *testing.T) {
	w := &Window{}
	for range 3 {
		for range fill(w) {
			w.Reported(now, nil)
		}
	}
	w.Reported(now, ippacket.NewUDP(netip.MustParseAddrPort("10.0.0.1:1"), netip.MustParseAddrPort("10.0.0.9:9"), 64, []byte("live")))
	if room := w.Room(now, 1); room != Wide {
		t.Errorf("room for %d", room)
	}
}
