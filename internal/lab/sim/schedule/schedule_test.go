package schedule

import (
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/labtest"
)

func TestNoLoopsAndEveryDestinationFound(t *testing.T) {
	schedules := uint64(8_000)
	if testing.Short() {
		schedules = 3_000
	}
	if totals, err := Search(t.Context(), 1, schedules); err != nil || totals.Steps < 33*schedules || totals.Detours < schedules/60 {
		t.Fatalf("after %+v: %v", totals, err)
	}
}

// Only about one schedule in 10,000 has a RERR that would lower a number and so close a loop. This is one.
func TestNoLoopsAfterAStaleRERR(t *testing.T) {
	if _, err := Search(t.Context(), 18_850, 1); err != nil {
		t.Fatal(err)
	}
}

// Each case builds the tests above against a copy of the router that lacks one rule.
func TestTheSearchFindsALoopWithoutEachRule(t *testing.T) {
	for rule, c := range map[string]struct{ file, with, without string }{
		"a RERR never lowers a number":   {"rerr.go", "e.seq = later(e.seq, u.seq)", "e.seq = u.seq"},
		"no route to oneself":            {"table.go", "if r.isOwn(o.name) || r.ownSubnet(o.name) != nil {", "if false {"},
		"an ended route's number rises":  {"table.go", "if e.vouched || e.own {", "if false {"},
		"an ended route is remembered":   {"table.go", "r.extend(e, now.Add(deletePeriod))", "e.expires = now"},
		"the wait after a reboot":        {"restart.go", "\tif m.Lost {", "\tif false {"},
		"an alternate is closer than we": {"alternates.go", "(a.seq.after(e.seq) || (a.seq == e.seq && a.hops <= e.hops))", "true"},
		"a proof after a reboot":         {"table.go", "if r.isUnproved(e) && !r.prove(now, e, o) {", "if false {"},
		"memory across a clean restart":  {"restart.go", "range m.Routes {", "range m.Routes[:0] {"},
	} {
		t.Run(rule, func(t *testing.T) {
			output := labtest.Mutant(t, "../../../../aodv/"+c.file, c.with, c.without, "^TestNoLoops")
			if !strings.Contains(output, ErrLoop.Error()+" to ") {
				t.Error("no loop was found")
			}
		})
	}
}
