package ctl

import (
	"cmp"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
)

func count(n uint64, one, many string) string { return fmt.Sprint(n, " ", either(n == 1, one, many)) }

func describePeriod(p control.Period, observing bool) string {
	text := count(p.Fades, "fade", "fades") + " and " + count(p.Failures, "failure", "failures")
	if !observing || p.Saved > 0 {
		text += fmt.Sprintf(", %d with a way round; %s saved, %d lost", p.WaysRound, count(p.Saved, "packet", "packets"), p.Lost)
	}
	if observing || p.Estimate.Lost > 0 {
		text += fmt.Sprintf("; while observing, about %s lost, of which ulfra would have saved %d",
			count(p.Estimate.Lost, "packet", "packets"), p.Estimate.Saved)
	}
	return text
}

// summary answers an operator's first questions.
func summary(s *control.Status) command.Table {
	level, why := s.Judge()
	cost := s.Today.Cost
	running := max(cost.Running.Duration(), time.Second)
	t := command.Table{
		{"protected", string(level) + ": " + why},
		{"today", describePeriod(s.Today, s.Observing)},
		{"cost", fmt.Sprintf("%.1f%% of the processor, %d MB of memory, %.1f frames a second",
			100*cost.Processor.Duration().Seconds()/running.Seconds(), s.Memory/1e6, float64(cost.Frames)/running.Seconds())},
	}
	for _, f := range s.Faults {
		t.Add("fault", f.String()+": "+f.Cause())
	}
	return t
}

func statusTable(s *control.Status) command.Table {
	t := append(summary(s), nil)
	addIf := func(applies bool, name, text string) {
		if applies {
			t.Add(name, text)
		}
	}
	t.Add("process", fmt.Sprintf("%d, version %s, running for %v", s.PID, s.Version, s.Uptime))
	t.Add("routing", s.Routing+
		either(s.Waiting > 0, fmt.Sprintf(", which for %v more has each route proved: it has no state from a clean stop", s.Waiting), ""))
	addIf(len(s.Prefixes) > 0, "prefixes", list(s.Prefixes))
	t.Add("lfn", s.Text)
	addIf(!s.Observing, "salvage", either(s.Salvage, either(s.Upstream, "upstream", "on"), "off"))
	addIf(!s.Observing, "multipath", s.Multipath)
	addIf(s.Bypassing || s.Adapter != nil, "bypasses", either(s.Bypassing, "on", "off"))
	addIf(s.Held > 0, "packets held", number(s.Held))
	addIf(s.BusClients > 0, "bus clients", number(s.BusClients))
	for _, l := range s.Lacks {
		t.Add("no "+string(l.Feature), l.Cause)
	}
	for _, i := range s.Interfaces {
		addIf(i.SlowLog != "", "log of "+i.Name, either(s.LogsRest, "resting under this load", "kept by ulfrad, while the load is light")+": "+i.SlowLog)
	}
	addIf(s.ReloadError != "", "reload refused", s.ReloadError)
	if a := s.Adapter; a != nil {
		t.Add("adapter", fmt.Sprintf("%d neighbours; word of %d failures sent, and acted on for %d",
			a.Neighbours, a.Notices, a.Told)+either(a.Problem != "", "; "+a.Problem, ""))
	}
	if len(s.Interfaces) > 0 {
		t = append(t, nil, []string{"INTERFACE", "STATE", "ROUTING", "LINKS", "FEEDBACK", "COPIES", "REASON"})
	}
	for _, i := range s.Interfaces {
		t.Add(i.Name, either(i.Running, "up", either(i.Absent, "awaited", "down")), cmp.Or(i.Routing, "-"),
			number(i.Links), i.Feedback, either(i.Copies, "kept", "-"), i.Reason)
	}
	return t
}
