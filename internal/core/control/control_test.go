package control

import (
	"encoding/json"
	"regexp"
	"testing"
)

func TestEveryCounterIsListed(t *testing.T) {
	var s, sum Stats
	for _, c := range s.Counters() {
		*c.Value = 1
	}
	s.Dropped, s.Held, s.HeldBytes, s.DroppedBy = 1, 1, 1, map[string]uint64{"expired": 1}
	sum.Add(s)
	sum.Add(s)
	if text, err := json.Marshal(sum); err != nil || regexp.MustCompile(`:[01]`).Match(text) {
		t.Errorf("%s", text)
	}
}
