package ctl

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
)

func printTables(w io.Writer, reply control.Reply) error {
	var t command.Table
	switch {
	case reply.Status != nil:
		t = statusTable(reply.Status)
	case reply.Stats != nil:
		t = statsTable(reply.Stats)
	case reply.LFN != nil:
		t.Add(reply.LFN.Text)
	case reply.Tuning != nil:
		t = tuningTable(reply.Tuning)
	case reply.Paths != nil && reply.Paths.Originators != nil:
		t = originatorsTable(reply.Paths)
	case reply.Paths != nil:
		t = pathsTable(reply.Paths)
	case reply.Links != nil:
		t = linksTable(reply.Links)
	case reply.History != nil:
		t = historyTable(reply.History)
	default:
		return printRoutes(w, reply.Routes)
	}
	return t.Print(w)
}

func number[T int | uint64](n T) string { return fmt.Sprint(n) }

func list[T netip.Addr | netip.Prefix](items []T) string {
	if len(items) == 0 {
		return "-"
	}
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(items), "[]"), " ", ",")
}

func either(is bool, yes, no string) string {
	if is {
		return yes
	}
	return no
}

func statusTable(s *control.Status) command.Table {
	t := command.Table{
		{"process", fmt.Sprintf("%d, version %s, running for %v", s.PID, s.Version, s.Uptime)},
		{"routing", s.Routing +
			either(s.Waiting > 0, fmt.Sprintf(", which for %v more has each route proved: it has no state from a clean stop", s.Waiting), "")},
		{"prefixes", list(s.Prefixes)},
		{"lfn", s.Text},
		{"salvage", either(s.Salvage, either(s.Upstream, "upstream", "on"), "off")},
		{"multipath", s.Multipath},
		{"bypasses", either(s.Bypassing, "on", "off")},
		{"packets held", number(s.Held)},
		{"bus clients", number(s.BusClients)},
	}
	if s.Observing {
		t = slices.Insert(t, 1, []string{"observing", "it holds nothing, and tells no daemon; ulfractl links has its estimates"})
	}
	if s.Trouble != "" {
		t.Add("cannot serve", s.Trouble)
	}
	for _, f := range s.Faults {
		t.Add("fault", f.Neighbour.String()+": "+f.Cause())
	}
	for _, l := range s.Lacks {
		t.Add("no "+string(l.Feature), l.Cause)
	}
	if s.StandsAside {
		t.Add("standing aside", "the traffic is faster than ulfrad could hold, so it finds failures but salvages nothing")
	}
	for _, i := range s.Interfaces {
		if i.SlowLog != "" {
			t.Add("log of "+i.Name, either(s.LogsRest, "resting under this load, so lost packets are not sent again",
				"kept by ulfrad, while the load is light")+": "+i.SlowLog)
		}
	}
	if s.ReloadError != "" {
		t.Add("reload refused", s.ReloadError)
	}
	if a := s.Adapter; a != nil {
		t.Add("adapter", fmt.Sprintf("%d neighbours; word of %d failures sent, and acted on for %d",
			a.Neighbours, a.Notices, a.Told)+either(a.Problem != "", "; "+a.Problem, ""))
	}
	t = append(t, nil, []string{"INTERFACE", "STATE", "LINKS", "FEEDBACK", "COPIES", "REASON"})
	for _, i := range s.Interfaces {
		t.Add(i.Name, either(i.Running, "up", either(i.Absent, "awaited", "down")),
			number(i.Links), i.Feedback, either(i.Copies, "kept", "-"), i.Reason)
	}
	return t
}

func statsTable(s *control.Stats) command.Table {
	t := command.Table{
		{"links suspected", number(s.Suspected)},
		{"  vetoed", number(s.Vetoed)},
		{"links declared down", number(s.DeclaredDown)},
		{"  recovered", number(s.Recovered)},
		{"detours taken", number(s.Detours)},
		{"bypasses found", number(s.BypassesFound)},
		{"  sought in vain", number(s.BypassesFailed)},
		{"ways round that failed", number(s.TrialsFailed)},
		{"mesh paths repaired", number(s.PathsRepaired)},
		{"frames purged", number(s.FramesPurged)},
		{"probes sent", number(s.Probes)},
		{"hellos sent", number(s.Hellos)},
		{"receipt frames sent", number(s.Receipts.Sent)},
		{"  packets found missing", number(s.Receipts.Missing)},
		{"  left missing", number(s.Receipts.Left)},
		{"  second copies stopped", number(s.Receipts.Repeated)},
		{"  rests of the log", number(s.Receipts.LogRests)},
		{"packets taken", number(s.Taken)},
		{"  as failed frames", number(s.FailedFrames)},
		{"packets released", number(s.Released)},
		{"packets held", number(s.Held)},
		{"packets dropped", number(s.Dropped)},
	}
	for _, why := range slices.Sorted(maps.Keys(s.DroppedBy)) {
		if s.DroppedBy[why] > 0 {
			t.Add("  "+strings.ReplaceAll(why, "_", " "), number(s.DroppedBy[why]))
		}
	}
	if e := s.Estimate; e.Lost > 0 {
		t = append(t, []string{"estimate: packets lost", number(e.Lost)}, []string{"  that ulfra would save", number(e.Saved)})
	}
	if b := s.Balance; b != (control.BalanceStats{}) {
		t = append(t, command.Table{
			{"flows tried on all paths", number(b.Trials)},
			{"  left to one path", number(b.Fallbacks)},
			{"  past a limit", number(b.Refused)},
			{"packets balanced", number(b.Packets)},
			{"  sent again on another path", number(b.Rescued)},
			{"  refused by an interface", number(b.Unsent)},
			{"congestion marks", number(b.Marked)},
			{"congestion drops", number(b.Dropped)},
			{"packets put in order", number(b.Reordered)},
			{"  gaps found lost", number(b.GapsLost)},
			{"  gaps given up", number(b.GapsExpired)},
			{"malformed prices and headers", number(b.Malformed)},
		}...)
	}
	a := s.AODV
	return append(t, command.Table{
		{"packets lost by the kernel", number(s.Vanished)},
		{"malformed frames", number(s.MalformedFrames)},
		{"frames with no good seal", number(s.UnsealedFrames)},
		{"malformed AODV messages", number(a.Malformed)},
		{"foreign AODV messages", number(a.Foreign)},
		{"throttled AODV requests", number(a.Throttled)},
		{"unauthentic AODV messages", number(a.Unauthentic)},
		{"replayed AODV messages", number(a.Replayed)},
		{"malformed bus messages", number(s.Bus.Malformed)},
		{"denied bus messages", number(s.Bus.Denied)},
		{"bus resyncs", number(s.Bus.Resyncs)},
		{"refused by a full table", number(s.LinksRefused + s.RoutesIgnored + a.Overflowed)},
		{"fresh starts", number(s.Restarts)},
		{"route discoveries", number(a.Discoveries)},
		{"  failed", number(a.FailedDiscoveries)},
		{},
		{"AODV", "SENT", "RECEIVED"},
		{"RREQ", number(a.RREQSent), number(a.RREQReceived)},
		{"RREP", number(a.RREPSent), number(a.RREPReceived)},
		{"RERR", number(a.RERRSent), number(a.RERRReceived)},
	}...)
}

func tuningTable(tuning *control.Tuning) command.Table {
	if tuning.Fades == 0 {
		return command.Table{{"No fade has been seen yet. lfn is " + tuning.Text + "."}}
	}
	t := command.Table{{"LINK", "FADES", "MEDIAN", "LONGEST", "ADVICE"}}
	for _, l := range tuning.Links {
		t.Add(l.String(), number(l.Fades), l.Median.String(), l.Longest.String(), l.Advice.String())
	}
	t = append(t, nil, []string{"LFN, AND SO THE DELAY", "FALSE ALARMS", ""})
	for _, timeout := range tuning.Timeouts {
		t.Add(timeout.LFN.String(), fmt.Sprintf("%d of %d", timeout.FalseAlarms, tuning.Fades),
			either(timeout.LFN == tuning.Advice, "advised", ""))
	}
	return append(t, nil, []string{"lfn is " + tuning.Text + "."})
}

func pathsTable(mesh *control.MeshPaths) command.Table {
	t := command.Table{{"INTERFACE", "PEER", "LINK"}}
	for _, p := range mesh.Peers {
		t.Add(p.Interface, p.MAC, p.Link)
	}
	t = append(t, nil, []string{"INTERFACE", "DESTINATION", "NEXT HOP", "LINK", "HELD", "HOPS", "METRIC", "EXPIRES"})
	for _, p := range mesh.Paths {
		t.Add(p.Interface, p.Destination, cmp.Or(p.NextHop, "-"), cmp.Or(p.Link, "-"), number(p.Held),
			number(p.Hops), number(uint64(p.Metric)), either(p.Active, p.Expires.String(), "inactive"))
	}
	return t
}

func originatorsTable(mesh *control.MeshPaths) command.Table {
	t := command.Table{{
		"ORIGINATOR", "NEXT HOP", "INTERFACE", "LINK", either(mesh.Algorithm == "BATMAN_V", "KBIT/S", "TQ"), "HELD", "DETOUR", "ALTERNATES",
	}}
	for _, o := range mesh.Originators {
		describe := func(n control.Neighbour) string {
			return n.Who() + either(n.Interface != o.NextHop.Interface, "%"+n.Interface, "")
		}
		detour := "-"
		if o.Detour != nil {
			detour = describe(*o.Detour)
		}
		var alternates []string
		for _, a := range o.Alternates {
			alternates = append(alternates, describe(a))
		}
		t.Add(cmp.Or(o.Name, o.Address), o.NextHop.Who(), cmp.Or(o.NextHop.Interface, "not watched"), o.Link,
			number(uint64(o.Metric)), number(o.Held), detour, cmp.Or(strings.Join(alternates, ", "), "-"))
	}
	return t
}

func linksTable(links []control.Link) command.Table {
	t := command.Table{{"INTERFACE", "NEIGHBOUR", "ADDRESSES", "STATE", "FOR", "SUSPECTED", "VETOED", "DOWN"}}
	observed := command.Table{nil, {"LINK", "FADES", "FAILURES", "ROUTING TOOK", "LOST (ESTIMATE)", "ULFRA WOULD SAVE (ESTIMATE)"}}
	for _, l := range links {
		t.Add(l.Interface, cmp.Or(l.Name, l.MAC, "tunnel"), list(l.Addresses), stateOf(l),
			l.For.String(), number(l.Suspected), number(l.Vetoed), number(l.DeclaredDown))
		if o := l.Observed; o != nil {
			observed.Add(l.String(), number(l.Vetoed), number(l.DeclaredDown),
				either(o.Reroutes > 0, o.ReroutedAfter.String(), "-"), number(o.Estimate.Lost), number(o.Estimate.Saved))
		}
	}
	if len(observed) > 2 {
		t = append(t, observed...)
	}
	return t
}

func stateOf(l control.Link) string {
	return l.State + either(l.Fault != "", ", "+string(l.Fault), "") + either(l.Marginal, ", marginal", "") + either(l.Receding, ", receding", "")
}
