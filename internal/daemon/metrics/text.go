// Package metrics serves Prometheus's text format. Go's HTTP server would add two megabytes to a router's binary.
package metrics

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/veto"
)

var escape = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

type page struct{ bytes.Buffer }

// family starts one, and returns what adds its samples. Labels come in pairs of name and value.
func (p *page) family(name, kind, help string) func(value float64, labels ...string) {
	fmt.Fprintf(&p.Buffer, "# HELP ulfra_%s %s\n# TYPE ulfra_%[1]s %[3]s\n", name, help, kind)
	return func(value float64, labels ...string) {
		var pairs []string
		for pair := range slices.Chunk(labels, 2) {
			pairs = append(pairs, pair[0]+`="`+escape.Replace(strings.ToValidUTF8(pair[1], "?"))+`"`)
		}
		p.WriteString("ulfra_" + name)
		if len(pairs) > 0 {
			p.WriteString("{" + strings.Join(pairs, ",") + "}")
		}
		p.WriteString(" " + strconv.FormatFloat(value, 'f', -1, 64) + "\n")
	}
}

func bit(is bool) float64 {
	if is {
		return 1
	}
	return 0
}

// Text returns the first part of the page. No label names a neighbour or a destination, so its size depends only on the interfaces.
func Text(status *control.Status, links []control.Link, stats *control.Stats) []byte {
	var p page
	p.family("info", "gauge", "The version and the mode.")(1, "version", status.Version,
		"routing", status.Routing, "multipath", status.Multipath)
	p.family("uptime_seconds", "gauge", "Time since the daemon started.")(status.Uptime.Duration().Seconds())
	p.family("goroutines", "gauge", "Goroutines of the daemon.")(float64(status.Goroutines))
	p.family("memory_bytes", "gauge", "Its resident memory.")(float64(status.Memory))
	p.family("processor_seconds", "gauge", "The time that it has had, divided by the cores.")(stats.Total.Cost.Processor.Duration().Seconds())
	p.family("protected", "gauge", "1 if it does all its work, 0.5 if a part, and 0 if none. ulfractl status says why.")(
		map[control.Protection]float64{control.Protected: 1, control.PartlyProtected: 0.5}[status.Protection])
	for _, g := range accountGauges {
		p.family(g.name, "gauge", g.help)(g.of(stats.Total.Outcome, stats.Total.Estimate))
	}
	p.family("salvage_enabled", "gauge", "Whether packets are held.")(bit(status.Salvage))
	p.family("reload_failed", "gauge", "Whether the last reload was refused.")(bit(status.ReloadError != ""))
	p.family("adapter_problem", "gauge",
		"Whether the routing daemon cannot be told of links.")(bit(status.Adapter != nil && status.Adapter.Problem != ""))
	p.family("packets_held", "gauge", "Packets that wait now.")(float64(stats.Held))
	p.family("held_bytes", "gauge", "Their size.")(float64(stats.HeldBytes))
	if status.Value != nil {
		p.family("lfn_seconds", "gauge", "The fixed timeout of a veto.")(status.Value.Duration().Seconds())
	}
	sample := p.family("interface_up", "gauge", "Whether an interface is there, and has a carrier.")
	for _, i := range status.Interfaces {
		sample(bit(i.Running), "interface", i.Name)
	}
	sample = p.family("interface_feedback_info", "gauge", "The source of feedback in use.")
	for _, i := range status.Interfaces {
		sample(1, "interface", i.Name, "source", i.Feedback)
	}
	counts := map[[2]string]float64{}
	for _, l := range links {
		counts[[2]string{l.Interface, l.State}]++
		counts[[2]string{l.Interface}] += bit(l.Marginal)
	}
	sample = p.family("links", "gauge", "Neighbours, by the state of their link.")
	for _, i := range status.Interfaces {
		for _, state := range []veto.State{veto.Up, veto.Suspect, veto.Down} {
			sample(counts[[2]string{i.Name, state.String()}], "interface", i.Name, "state", state.String())
		}
	}
	sample = p.family("marginal_links", "gauge", "Links that have lately spent much of their time in fades.")
	for _, i := range status.Interfaces {
		sample(counts[[2]string{i.Name}], "interface", i.Name)
	}
	sample = p.family("packets_dropped_total", "counter", "Packets that salvage took, and could not save.")
	for _, why := range slices.Sorted(maps.Keys(stats.DroppedBy)) {
		sample(float64(stats.DroppedBy[why]), "reason", why)
	}
	sample = p.family("faults_found_total", "counter", "Links and uplinks that were found to lose traffic while they seemed to work.")
	for _, fault := range control.Faults {
		sample(float64(stats.FaultsFound[fault]), "fault", string(fault))
	}
	standing := map[control.Fault]float64{}
	for _, f := range status.Faults {
		standing[f.Fault]++
	}
	sample = p.family("faults", "gauge", "Those that have the fault now.")
	for _, fault := range control.Faults {
		sample(standing[fault], "fault", string(fault))
	}
	settled := *stats
	settled.Taken -= uint64(stats.Held) // one that is held may yet turn out to be unneeded, and a counter must not fall
	for _, c := range settled.Counters() {
		p.family(c.Name+"_total", "counter", c.Help)(float64(*c.Value))
	}
	return p.Bytes()
}

// Originators returns the rest of the page under routing batman. It names only those in trouble, of which there are at most 256.
func Originators(paths *control.MeshPaths) []byte {
	if paths == nil {
		return nil
	}
	var p page
	var protected float64
	for _, o := range paths.Originators {
		protected += bit(len(o.Alternates) > 0)
	}
	p.family("originators", "gauge", "Originators that batman-adv has a route to.")(float64(len(paths.Originators)))
	p.family("originators_with_alternate", "gauge", "Those for which a loop-free alternate is ready.")(protected)
	sample := p.family("originator_in_trouble", "gauge", "An originator whose frames take a detour, or are held.")
	for _, o := range paths.Originators {
		if o.Detour != nil {
			sample(1, "originator", o.Address, "name", o.Name, "frames", "detoured")
		} else if o.Held > 0 {
			sample(1, "originator", o.Address, "name", o.Name, "frames", "held")
		}
	}
	return p.Bytes()
}
