package ctl

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
)

func printRoutes(w io.Writer, routes []control.Route) error {
	t := command.Table{{"DESTINATION", "NEXT HOP", "INTERFACE", "LINK", "HELD", "HOPS", "EXPIRES", "ALTERNATES"}}
	flows := command.Table{nil, {"FLOW", "STAGE", "RATE", "NEXT HOP", "INTERFACE", "SHARE", "PRICE", "DELAY"}}
	for _, r := range routes {
		hops, expires := "-", "-"
		if r.Hops > 0 {
			hops, expires = number(r.Hops), r.Expires.String()
		}
		var alternates []string
		for _, a := range r.Alternates {
			alternates = append(alternates,
				a.NextHop.String()+either(a.Interface != r.Interface, "%"+a.Interface, "")+either(a.InUse, " (in use)", ""))
		}
		t.Add(r.Destination.String()+either(r.Bypass, " (bypass)", ""), r.NextHop.String(), r.Interface,
			r.Link, number(r.Held), hops, expires, cmp.Or(strings.Join(alternates, ", "), "-"))
		for _, f := range r.Flows {
			addFlow(&flows, r, f)
		}
	}
	if len(flows) > 2 {
		t = append(t, flows...)
	}
	return t.Print(w)
}

func addFlow(t *command.Table, r control.Route, f control.Flow) {
	name := fmt.Sprintf("%v > %v", f.Source, f.Destination)
	stage := f.Stage + either(f.Reason != "", ": "+f.Reason, "")
	rate := fmt.Sprintf("%.1f Mbit/s", float64(f.Rate)/1e6)
	if len(f.Paths) == 0 {
		t.Add(name, stage, "-", r.NextHop.String(), r.Interface, "100%", "-", "-")
	}
	for _, p := range f.Paths {
		price, delay := "infinite", "-"
		if p.Price != nil {
			price, delay = number(*p.Price), p.Delay.String()
		}
		t.Add(name, stage, rate, p.NextHop.String(), p.Interface, fmt.Sprintf("%.0f%%", 100*p.Share), price, delay)
		name, stage, rate = "", "", ""
	}
}
