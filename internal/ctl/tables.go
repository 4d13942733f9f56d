package ctl

import (
	"cmp"
	"fmt"
	"io"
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
		t = linksTable(slices.Concat(reply.Links, reply.PastLinks))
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

func tuningTable(tuning *control.Tuning) command.Table {
	if tuning.Fades == 0 {
		return command.Table{{"No fade has been seen yet. lfn is " + tuning.Text + "."}}
	}
	t := command.Table{{"LINK", "FADES", "MEDIAN", "LONGEST", "ADVICE"}}
	for _, l := range tuning.Links {
		t.Add(l.String(), number(l.Fades), l.Median.String(), l.Longest.String(), l.Advice.String())
	}
	t = append(t, nil, []string{"WAIT FOR AN ANSWER (LFN)", "FADES TAKEN FOR FAILURES", ""})
	for _, timeout := range tuning.Timeouts {
		t.Add(timeout.LFN.String(), fmt.Sprintf("%d of %d", timeout.FalseAlarms, tuning.Fades),
			either(timeout.LFN == tuning.Advice, "advised", ""))
	}
	return append(t, nil, []string{"lfn is " + tuning.Text + ". A longer one also tells routing later of a real failure."})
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
	t := command.Table{{"INTERFACE", "NEIGHBOUR", "ADDRESSES", "STATE", "FOR", "FADES", "FAILURES", "SILENT", "SAVED", "LOST"}}
	observed := command.Table{nil, {"WHILE OBSERVING", "ROUTING TOOK", "LOST (ESTIMATE)", "ULFRA WOULD SAVE (ESTIMATE)"}}
	for _, l := range links {
		t.Add(l.Interface, cmp.Or(l.Name, l.MAC, either(l.State != "", "tunnel", "-")), list(l.Addresses), stateOf(l), either(l.State != "", l.For.String(), "-"),
			number(l.Fades), number(l.Failures), l.Silent.String(), number(l.Saved), number(l.Lost))
		if o := l.Observed; o != nil {
			observed.Add(l.String(), either(o.Reroutes > 0, o.ReroutedAfter.String(), "-"), number(o.Estimate.Lost), number(o.Estimate.Saved))
		}
	}
	if len(observed) > 2 {
		t = append(t, observed...)
	}
	return t
}

func stateOf(l control.Link) string {
	return cmp.Or(l.State, "not seen now") + either(l.Fault != "", ", "+string(l.Fault), "") + either(l.Marginal, ", marginal", "") + either(l.Receding, ", receding", "")
}
