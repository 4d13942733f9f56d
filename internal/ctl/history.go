package ctl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

var protocolNames = map[uint8]string{ippacket.ICMP: "ICMP", ippacket.TCP: "TCP", ippacket.UDP: "UDP", ippacket.ICMPv6: "ICMPv6"}

func historyTable(failures []control.Failure) (t command.Table) {
	if len(failures) == 0 {
		return command.Table{{"No link has missed a frame yet."}}
	}
	for i, f := range failures {
		if i > 0 {
			t.Add()
		}
		t.Add(f.Time.Local().Format("Jan 02 15:04:05.000"), f.String()+": "+f.Summary(time.Now()))
		for _, step := range story(f) {
			t.Add("  +"+step.after.String(), step.text)
		}
	}
	return t
}

type step struct {
	after control.Milliseconds
	text  string
}

func faultStory(f control.Failure) []step {
	steps := []step{{0, "fault: " + f.Cause()}, {0, "fix: " + f.Fix()}}
	if f.BackAfter > 0 {
		steps = append(steps, step{f.BackAfter, "the fault has gone"})
	}
	return steps
}

func story(f control.Failure) []step {
	if f.Verdict == control.Found {
		return faultStory(f)
	}
	steps := []step{{0, "the link fell silent"}}
	if p := f.Frame; p != nil {
		steps[0].text = fmt.Sprintf("a frame failed: %s from %v to %v, %d bytes",
			cmp.Or(protocolNames[p.Protocol], fmt.Sprint("protocol ", p.Protocol)), p.Source, p.Destination, p.Bytes)
	}
	if times := f.ProbesAfter; len(times) > 0 {
		steps = append(steps, step{times[0], fmt.Sprintf("probes: %d", f.Probes) +
			either(f.Probes > 1 && f.Probes == len(times), ", the last at +"+times[len(times)-1].String(), "")})
	}
	if f.Verdict != control.Suspect {
		steps = append(steps, step{f.VerdictAfter, either(f.Verdict == control.Veto, "veto: it answered", "down: no answer")})
	}
	for _, r := range f.Routes {
		steps = append(steps,
			step{r.After, fmt.Sprintf("new route to %s by %s", cmp.Or(r.DestinationName, r.Destination), cmp.Or(r.NextHopName, r.NextHop))})
	}
	packets := fmt.Sprintf("packets: %d saved, %d lost", f.Saved, f.Lost)
	for _, why := range slices.Sorted(maps.Keys(f.LostBy)) {
		packets += fmt.Sprintf(" (%d %s)", f.LostBy[why], why)
	}
	if f.Estimate.Lost > 0 {
		packets = fmt.Sprintf("packets, as an estimate: %d lost, of which ulfra would have saved %d", f.Estimate.Lost, f.Estimate.Saved)
	}
	if f.ReroutedAfter > 0 {
		steps = append(steps, step{f.ReroutedAfter, "routing has moved packets to another link"})
	}
	steps = append(steps, step{max(f.ReroutedAfter, f.LastAfter, f.VerdictAfter), packets})
	if f.BackAfter > 0 {
		steps = append(steps, step{f.BackAfter, "the link is back"})
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(a.after, b.after) })
	return steps
}
