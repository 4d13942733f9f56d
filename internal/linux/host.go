// Package linux is the node's host on a real machine. It opens the devices, queues and
// tables that a profile needs, turns what they report into the node's inputs, carries out
// its outputs, and leaves the network as it found it.
package linux

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/batnl"
	"github.com/ulfra/ulfra/internal/linux/bpf/steer"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/routes"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

// repairInterval is the least pause between attempts to put our table back.
const repairInterval = time.Second

// mendInterval is the least pause between two looks at the rest of what we have set.
const mendInterval = 2500 * time.Millisecond

// Host has every method of node.Host but Publish, which concerns other programs. One goroutine must own it.
// A part is open only if the profile needs it, and the node asks for no other.
type Host struct {
	config  Config
	profile node.Profile
	log     *slog.Logger
	undo    []func() error // run last to first

	devices           []*device
	seal              *seal.Frames
	overrides         *routes.Overrides
	lookups           kernel.Lookups
	table             *kernel.Table
	reinjector        *reinjector
	flowQueue         *kernel.Queue
	steering          *steer.Steering
	originators       *batnl.Conn
	originatorsWanted chan struct{}

	damaged    bool // the table may not be as it was set
	nextRepair time.Time
	nextMend   time.Time

	signals signals
	cutting context.Context // ends when a drill's cut has been cleared away
	endCut  func()

	offloads     bool // some flows may pass no hook of nftables
	firewalled   bool
	firewallRead time.Time
	quota        float64
	quotaRead    time.Time
}

func (h *Host) device(index int) *device {
	return h.devices[slices.IndexFunc(h.devices, func(d *device) bool { return d.Index() == index })]
}

func (h *Host) isTunnel(index int) bool {
	return slices.ContainsFunc(h.devices, func(d *device) bool { return d.Index() == index && d.log.Tunnel })
}

// SetRoutes marks a bypass's packets only while its route is there.
func (h *Host) SetRoutes(wanted []fib.Override) (refusals []node.Input) {
	bypasses := slices.DeleteFunc(slices.Clone(wanted), func(o fib.Override) bool { return o.Kind != fib.Bypass })
	h.overrides.Add(wanted, func(o fib.Override, err error) {
		h.log.Debug("cannot write a "+o.Kind.String(), "destination", o.Prefix, "via", o.Via.Address, "error", err)
		refusals = append(refusals, node.RouteRefused(o))
	})
	if h.profile.Filters {
		h.check(h.table.MarkBypassed(time.Now(), bypasses))
	}
	if err := h.overrides.Prune(wanted); err != nil {
		h.log.Debug("cannot remove a route of ours", "error", err)
	}
	return refusals
}

// SetExpedited implements node.Host.
func (h *Host) SetExpedited(expedited []fib.Expedited) {
	if h.profile.Filters {
		h.check(h.table.Expedite(time.Now(), expedited))
	}
}

// Settle implements node.Host.
func (h *Host) Settle(p node.Packets) []node.Input {
	var unsent node.Unsent
	for _, purge := range p.Purges {
		h.device(purge.Link.Interface).Purge(purge.Link.MAC, purge.Flows)
	}
	for _, s := range p.Balanced {
		if h.device(s.To.Interface).sendIP(s.To.MAC, s.Data) != nil {
			unsent.Balanced++
		}
	}
	for _, id := range p.Passed {
		h.flowQueue.Pass(id)
	}
	for _, id := range p.Taken {
		h.flowQueue.Drop(id)
	}
	for _, s := range p.Strays {
		if kernel.IsResolving(s.For) {
			_ = kernel.StandIn(s.For, s.To, func() error { return nil }) // then they are lost, as without ulfra
		}
	}
	for i, r := range p.Releases {
		if i == 0 {
			h.reinjector.natural = fib.Traffic{} // routes may have changed since the last batch
		}
		if err := h.reinjector.release(r); err != nil {
			unsent.Released = append(unsent.Released, r.Destination)
			h.log.Debug("cannot release a packet", "destination", r.Destination, "error", err)
		}
	}
	// With no filter, the only drop is that of a malformed frame, of which the kernel has nothing.
	for _, d := range p.Drops {
		if h.profile.Filters {
			h.reinjector.drop(d)
		}
	}
	for _, l := range p.Loans {
		h.reinjector.detach(&l.Packet)
	}
	for _, f := range p.Frames {
		if h.device(f.To.Interface).port.Send(f) != nil && !f.Arriving {
			unsent.Frames++
		}
	}
	if len(unsent.Released)+unsent.Frames+unsent.Balanced == 0 {
		return nil
	}
	return []node.Input{unsent}
}

// SetFilter also mends the table if it is damaged, as after a firewall reload.
func (h *Host) SetFilter(f fib.Filter) {
	if !h.profile.Filters {
		return
	}
	now := time.Now()
	h.check(h.table.Set(now, f))
	if !h.damaged || now.Before(h.nextRepair) {
		return
	}
	h.nextRepair = now.Add(repairInterval)
	if err := errors.Join(h.table.Repair(now), h.table.Set(now, f)); err != nil {
		h.log.Debug("cannot put our nftables table back", "error", err)
		return
	}
	h.damaged = false
}

// check takes the result of a request to the table.
func (h *Host) check(err error) {
	if err != nil && !h.damaged {
		h.damaged = true
		h.log.Warn("our nftables table is gone or changed; putting it back", "cause", err)
	}
}

// SetListening implements node.Host.
func (h *Host) SetListening(links []mesh.Link) {
	for _, d := range h.devices {
		var neighbours []mesh.MAC
		for _, l := range links {
			if l.Interface == d.Index() {
				neighbours = append(neighbours, l.MAC)
			}
		}
		if err := d.Watch(neighbours); err != nil {
			h.log.Warn("cannot listen for acknowledgements", "interface", d.name, "error", err)
		}
	}
}

// Probe ignores errors: a probe that cannot be sent gets no answer, which is the right result.
func (h *Host) Probe(probes []node.Probe) {
	for _, p := range probes {
		switch d := h.device(p.Interface); {
		case p.Echo:
			_ = d.Echo(p.MAC, p.Addresses)
		case p.Tally:
			_ = d.ProbeWith(p.MAC, p.Addresses, h.pollWithTally(p.Link, p.Afresh))
		default:
			_ = d.Probe(p.MAC, p.Addresses)
		}
	}
}

func (h *Host) isFirewalled() bool {
	if now := time.Now(); now.Sub(h.firewallRead) >= time.Second {
		h.firewalled, h.firewallRead = h.table.FiltersForwarding(), now
	}
	return h.firewalled
}

// mend puts back the rules, sysctls and routes of ours that someone has changed. It returns what the node is to know of the others'.
func (h *Host) mend() (settings []node.Input) {
	now := time.Now()
	if now.Before(h.nextMend) {
		return nil
	}
	h.nextMend = now.Add(mendInterval)
	if h.table.MayHaveChanged(now) {
		if !h.table.IsIntact() {
			h.check(errRulesGone)
		}
		h.reinjector.mayRedirect.Store(h.table.FollowNAT())
		h.offloads = h.table.Offloads()
	}
	if mended := h.table.MendSysctls(); len(mended) > 0 {
		h.log.Warn("sysctls that ulfrad needs were changed; it has set them again", "sysctls", mended)
	}
	if h.overrides.Mend() {
		h.log.Warn("routes or routing rules of ours were removed; ulfrad has put them back")
	}
	if h.profile.Bypass != node.NoBypass {
		settings = append(settings, h.forwarding())
	}
	return settings
}

var errRulesGone = errors.New("some of its rules have been removed")

// Ask implements node.Host.
func (h *Host) Ask(q node.Queries) (answers []node.Input) {
	for _, question := range q.Routes {
		route := h.lookups.Route(question)
		// Only a flow that can change its interface need be looked at.
		firewalled := h.profile.Filters && (route.Kind != fib.Mesh || len(h.devices) > 1) && h.isFirewalled()
		answers = append(answers, node.Answer{Selector: question.Selector, Route: route, Firewalled: firewalled})
	}
	isOnTunnel := func(hop mesh.Hop) bool { return h.isTunnel(hop.Interface) } // which has no neighbour table
	for _, hop := range slices.DeleteFunc(q.Resolve, isOnTunnel) {
		if err := kernel.Resolve(hop); err != nil {
			h.log.Debug("cannot look up a neighbour", "neighbour", hop.Address, "error", err)
		}
	}
	for _, hop := range slices.DeleteFunc(q.Verify, isOnTunnel) {
		if err := kernel.Verify(hop); err != nil {
			h.log.Debug("cannot have a neighbour checked", "neighbour", hop.Address, "error", err)
		}
	}
	for _, hop := range q.Rediscover {
		if err := h.device(hop.Interface).Rediscover(hop.Address); err != nil {
			h.log.Debug("cannot ask who has an address", "neighbour", hop.Address, "error", err)
		}
	}
	for i := 0; q.Qualities && i < len(h.devices); i++ {
		h.devices[i].Measure()
	}
	if q.Originators {
		select {
		case h.originatorsWanted <- struct{}{}:
		default:
		}
	}
	if q.Originators || len(q.Mesh) > 0 {
		h.mendSteering()
	}
	if q.Logs {
		answers = append(answers, h.readLogs())
	}
	answers = append(answers, q.FromLogs(logbook{h})...)
	for _, m := range q.Mesh {
		answers = append(answers, node.MeshTables{Interface: m.Interface, Tables: h.device(m.Interface).meshPoint.read(m.Query)})
	}
	if q.Usage {
		isMendDue := !time.Now().Before(h.nextMend)
		answers = append(answers, h.mend()...)
		used, err := h.table.Used()
		h.check(err)
		if len(used) > 0 || isMendDue { // under traffic, a new rule must be known before the next failure
			answers = append(answers, node.Split(routes.SplitsFlows()))
		}
		answers = append(answers, h.offloaded(), node.Usage(used))
		if h.profile.Bypass != node.NoBypass {
			answers = append(answers, node.Sealed(h.seal.IsClosed(time.Now())))
		}
	}
	if q.Processor {
		answers = append(answers, h.processor())
	}
	if q.FlowBytes {
		bytes, err := h.table.Metered()
		h.check(err)
		answers = append(answers, node.FlowBytes(bytes))
	}
	return answers
}

// SetDistrusted implements node.Host.
func (h *Host) SetDistrusted(interfaces []int) {
	for _, d := range h.devices {
		d.SetTrusted(!slices.Contains(interfaces, d.Index()))
	}
}
