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
