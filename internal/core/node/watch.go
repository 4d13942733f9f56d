package node

import (
	"errors"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// watch is the part of a node that finds out which links work. It probes and reads, and cannot touch a packet or a route.
type watch struct {
	profile Profile
	history *history.History
	links   *flight.Recorder // the link monitor, and a record of what it is told
	table   *fib.Table
	trends  trends
	faults  faults

	running     map[int]bool
	methods     map[int]feedback.Method
	knowsRoutes bool
	troubled    map[mesh.Link]veto.State // the links whose packets are not treated as up
	listening   listening
	uses        []*use
	savings     []*saving
	sentPackets map[mesh.Link]uint64
	budget      budget
	logsRead    time.Time
	malformed   uint64

	sensing Sensing
	gathered

	stopping bool
	lastStep time.Time
	linksDue time.Time // the monitor's deadline, as of the last step
	stepAt   time.Time // when a step is due for any other reason
}

// gathered is the watch's part of the next output.
type gathered struct {
	probes   []Probe
	readings Readings
	news     NodeNews
	restate  bool // the state has changed, or is to be stated again
}

func newWatch(now time.Time, p Profile, h *history.History) *watch {
	w := &watch{
		profile:     p,
		history:     h,
		table:       fib.New(),
		faults:      newFaults(),
		running:     map[int]bool{},
		methods:     map[int]feedback.Method{},
		listening:   listening{lastProbed: map[mesh.Link]time.Time{}},
		sentPackets: map[mesh.Link]uint64{},
		budget:      budget{allowedBells: mostBells, wires: map[int]*wireLoad{}},
		sensing:     Sensing{Log: Logging{Pause: leastPause}},
		stepAt:      now,
	}
	w.links = flight.New(p.LFN, w.table.IsNextHop)
	w.table.SetLinks(w.links.LinkOf, func(mesh.Hop) *backlog.Window { return nil })
	w.links.SpareIdleLinks()
	if p.Multipath.Detours() {
		w.links.SetHeadStart(headStart)
	}
	for _, iface := range p.Interfaces {
		w.links.SetHelloInterval(iface.Index, p.HelloInterval)
		if iface.LFN != nil {
			w.links.SetInterfaceLFN(iface.Index, *iface.LFN)
		}
	}
	w.links.Start(now)
	return w
}

var errNoCopies = errors.New("copies need --multipath redundant, and a kernel that can make them")

// take is where every plane's inputs end. It ignores those that only another kind of plane could use.
func (w *watch) take(now time.Time, input Input) {
	switch in := input.(type) {
	case Feedback:
		w.takeFeedback(in)
	case Neighbour:
		w.takeNeighbour(now, in)
	case Carrier:
		w.takeCarrier(now, in)
	case Routes, RouteAdded, RouteDeleted:
		w.takeRoutes(now, in)
	case PeerFrame:
		w.links.WantedLink(now, in.From) // a link that is down may be back, and the neighbour the first to know
	case Hearing:
		w.takeHearing(now, in)
	case Uplink:
		w.takeUplink(now, in)
	case MalformedFrame:
		w.malformed++
	case Logs:
		w.logsRead = now
	case Order:
		w.takeOrder(now, in)
	case Handoff:
		w.refuseIf(in, errNoCopies)
	case SetLFN:
		w.links.SetLFN(veto.Timeout(in))
	case Stop:
		w.stopping = true
	}
}

// takeCarrier has the links of an interface that is back probed, since nothing else would show that an idle one works again.
func (w *watch) takeCarrier(now time.Time, c Carrier) {
	isBack := c.Running && !w.running[c.Interface]
	w.running[c.Interface] = c.Running
	w.news.Carriers = append(w.news.Carriers, c)
	if !c.Running {
		w.links.InterfaceDown(now, c.Interface)
	}
	for _, l := range w.links.Rows() {
		if isBack && l.Interface == c.Interface && l.State == veto.Down {
			w.links.Feedback(feedback.Event{Time: now, Interface: l.Interface, Neighbour: l.MAC, Kind: feedback.Joined})
		}
	}
}

func (w *watch) takeFeedback(e Feedback) {
	if e.Kind == feedback.Measured {
		if w.methods[e.Interface] == feedback.ByHellos {
			return // the radio's word is not wanted, or not to be trusted
		}
		w.trends.Measure(e.Time, e.link(), e.Quality, w.links.IsCrowded(e.Interface))
		w.trends.isFresh = true
		if e.Quality.HasFewRetries() {
			w.links.FewRetries(e.Time, e.link())
		}
		if w.trends.IsFull(e.link()) {
			w.links.Filled(e.Time, e.link())
		}
		return
	}
	w.links.Feedback(feedback.Event(e))
	if e.Kind == feedback.Chosen {
		w.methods[e.Interface] = e.Method
		w.chooseLog(e.Interface, e.Method)
	}
	if e.Packet != nil {
		w.history.Frame(e.link(), e.Packet)
	}
}

func (w *watch) takeNeighbour(now time.Time, entry Neighbour) {
	switch {
	case w.profile.Layer != IP: // the addresses that IP knows are not those of the links
	case entry.Failed:
		w.links.Unresolved(now, entry.Hop)
	default:
		w.noteNewMAC(now, entry)
		w.links.Resolved(now, entry.Hop, entry.MAC, entry.Confirmed)
	}
}

// takeRoutes keeps the copy of the kernel's tables.
func (w *watch) takeRoutes(now time.Time, input Input) {
	var added []fib.Route
	switch in := input.(type) {
	case Routes:
		w.table.SetRoutes(in)
		added, w.knowsRoutes = in, true
	case RouteAdded:
		if in.Replaces {
			w.table.Replace(in.Route)
		} else {
			w.table.Add(in.Route)
		}
		added = []fib.Route{in.Route}
	case RouteDeleted:
		w.table.Delete(fib.Route(in))
	}
	for _, r := range added {
		if hop, hasHop := r.NextHop(); hasHop {
			w.meetOnTunnel(now, hop)
			w.links.Routed(now, hop)
		}
	}
}

// meetOnTunnel stands in for ARP, which a tunnel does not have. Every next hop there is its far end.
func (w *watch) meetOnTunnel(now time.Time, hop mesh.Hop) {
	isNew := w.links.LinkOf(hop) == mesh.Link{} && !slices.Contains(w.table.OwnAddresses(), hop.Address)
	if isNew && w.profile.iface(hop.Interface).Tunnel {
		w.links.Resolved(now, hop, mesh.TunnelEnd, false)
	}
}

func (w *watch) takeOrder(now time.Time, in Order) {
	switch o := in.Order.(type) {
	case plugin.Watch:
		w.meetOnTunnel(now, o.Hop)
		w.refuseIf(in, w.links.Watch(now, o.Hop, o.Idle, o.Duration))
	case plugin.Redundant:
		w.refuseIf(in, errNoCopies)
	}
}

func (w *watch) refuseIf(in Input, cause error) {
	if cause != nil {
		w.news.Refusals = append(w.news.Refusals, Refusal{in, cause})
	}
}

// stepLinks runs the monitor, and returns its verdicts.
func (w *watch) stepLinks(now time.Time) monitor.Work {
	if deadline.Due(w.linksDue, now) {
		w.links.Stalled(now, now.Sub(w.linksDue))
	}
	work := w.links.Step(now)
	work.Events = append(work.Events, w.weighLinks(now)...)
	for _, e := range work.Events {
		if e.Verdict == veto.Suspected {
			w.loadOf(e.Interface).lastSilent = now
			w.wakeLogs(now)
		}
	}
	for _, p := range work.Probes {
		w.probes = append(w.probes, Probe{Probe: p})
		if u := w.useCheckedBy(p); u != nil {
			u.probed, u.probedAfter = now, u.Packets
		}
	}
	for _, change := range work.Trust {
		distrusted := slices.DeleteFunc(w.sensing.Distrusted, func(iface int) bool { return iface == change.Interface })
		if !change.Trusted {
			distrusted = append(distrusted, change.Interface)
		}
		w.sensing.Distrusted, w.restate = distrusted, true
	}
	return work
}

// changesLinks reports whether the monitor has said anything new of a link.
func changesLinks(work monitor.Work) bool {
	return len(work.Events)+len(work.Overdue)+len(work.Answered) > 0
}

// isEventful reports whether the monitor has found that a link's packets may be lost, or are no longer.
func isEventful(work monitor.Work) bool {
	hasVerdict := func(e monitor.Event) bool { return e.Verdict != veto.Unchanged && e.Verdict != veto.StillDown }
	return len(work.Overdue)+len(work.Answered) > 0 || slices.ContainsFunc(work.Events, hasVerdict)
}

// findTroubled notes the links that are not up, by a plane's own view of each.
func (w *watch) findTroubled(stateOf func(monitor.Row) veto.State) {
	w.troubled = map[mesh.Link]veto.State{}
	for _, l := range w.links.Rows() {
		if state := stateOf(l); state != veto.Up {
			w.troubled[l.Link] = state
		}
	}
}

func (w *watch) isDown(link mesh.Link) bool {
	return link != mesh.Link{} && w.links.State(link) == veto.Down
}
