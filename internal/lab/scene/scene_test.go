package scene

import (
	"testing"
	"time"
)

func TestTheLadderAlwaysHasAPath(t *testing.T) {
	for _, failures := range []int{1, 4, 30} {
		s, counts := Ladder(25, float64(failures), 2*time.Minute+2*time.Second, 7), map[int]int{}
		for i, o := range s.Outages {
			if o.At < 2*time.Minute+time.Second {
				counts[o.Node]++
			}
			if i > 0 && s.Silent(s.Outages[i-1].Node, o.At) {
				t.Errorf("two relays are silent at %v", o.At)
			}
		}
		for relay := 2; relay <= 5; relay++ {
			if counts[relay] != 2*failures {
				t.Errorf("at %d a minute, the relays fail %v times in two", failures, counts)
			}
		}
	}
}
