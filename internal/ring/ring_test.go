package ring

import (
	"slices"
	"testing"
	"time"
)

func TestTakeGivesOneNeighboursLatestPacketsOnce(t *testing.T) {
	var r Ring
	at := func(ms int) time.Time { return time.UnixMilli(int64(1e6 + ms)) }
	for i := range Size + 10 {
		r.Add(at(i), [6]byte{byte(i % 2)}, []byte{byte(i)})
	}
	now := at(Size + 10)
	if got := slices.Concat(r.Take(now, [6]byte{1}, at(Size+4))...); !slices.Equal(got, []byte{5, 7, 9}) {
		t.Errorf("took %v", got)
	}
	if rest := r.Take(now, [6]byte{1}, at(0)); len(rest) != Size/2-3 || rest[0][0] != 11 {
		t.Errorf("then took %v", rest)
	}
	if old := r.Take(now.Add(MaxAge), [6]byte{}, at(0)); len(old) > 0 {
		t.Errorf("%d packets outlived their age", len(old))
	}
}

func TestTakeLastCountsBackFromTheLastWantedPacket(t *testing.T) {
	var r Ring
	at := func(ms int) time.Time { return time.UnixMilli(int64(1e6 + ms)) }
	for i := range 20 {
		r.Add(at(i), [6]byte{1}, []byte{byte(i)})
	}
	wanted := func(packet []byte) bool { return len(packet) > 0 && packet[0] < 10 && packet[0] != 8 }
	if got := slices.Concat(r.TakeLast(at(500), [6]byte{1}, 3*time.Millisecond, wanted)...); !slices.Equal(got, []byte{6, 7, 9}) {
		t.Errorf("took %v", got)
	}
	if got := r.TakeLast(at(500), [6]byte{2}, time.Second, wanted); got != nil {
		t.Errorf("took %v of another neighbour", got)
	}
}
