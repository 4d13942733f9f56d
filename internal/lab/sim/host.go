package sim

import (
	"cmp"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/proto/dot11"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/plugin"
)

// The indexes of each host's interfaces.
const (
	radio = iota + 1
	lan
	wan
	serverLAN
)

// host is one machine: the node, and a node.Host that models the kernel and the device under it.
type host struct {
	*world
	number int
	scheme Scheme // its own
	plain  bool   // it runs another daemon, and no ulfrad

	node      *node.Node
	executor  node.Executor
	inbox     []node.Input
	loop      loop
	routing   routing
	processor processor

	device
	stack
}

// routing is the protocol on a host.
type routing interface {
	// notify takes an event of the bus, and receive a message from a neighbour.
	notify(plugin.Event)
	receive(from int, ttl int, message []byte)
	hear(node.News)
	routeErrors() uint64
}

func linkTo(neighbour int) mesh.Link {
	return mesh.Link{Interface: radio, MAC: scene.MAC(neighbour)}
}

func newHost(w *world, number int) *host {
	s, hasUlfra := w.scheme, w.scene.HasUlfra(number)
	if !hasUlfra {
		s = Scheme{Passive: true, Feedback: feedback.Hello, Daemon: s.Daemon}
	}
	beside := s.Daemon != Daemon{}
	profile := node.Profile{
		Interfaces: []node.Interface{{Index: radio, Name: "w0"}}, Filters: true, Salvage: s.Salvage, Multipath: s.Multipath,
		MaxAge: s.MaxAge, LFN: s.LFN, HelloInterval: s.helloInterval(), Seed: w.random.Uint64(), Origin: epoch.Add(-w.within(time.Second)),
	}
	profile.HoldWithdrawn = s.Salvage && (s.Bypass || s.Daemon.IsTold)
	if s.Bypass {
		profile.Bypass = node.AlwaysBypass
	}
	h := &host{
		world: w, number: number, scheme: s, plain: beside && !hasUlfra, node: node.New(epoch, profile, history.New()), stack: newStack(),
	}
	h.fixed = h.fixedRoutes()
	h.executor.Host, h.loop = h, loop{host: h, turn: h.turn}
	h.deliver(node.Routes(slices.Clone(h.fixed)))
	h.deliver(node.Carrier{Interface: radio, Running: true})
	h.deliver(node.Forwarding{{Interface: radio}})
	if !h.plain {
		h.openDevice()
	}
	h.routing = adapter{h, map[int]bool{}}
	if !beside {
		h.routing = newAODV(h)
	}
	return h
}

// SetRoutes implements node.Host.
func (h *host) SetRoutes(overrides []fib.Override) []node.Input {
	h.overrides = slices.Clone(overrides)
	return nil
}

// SetExpedited implements node.Host.
func (h *host) SetExpedited(expedited []fib.Expedited) { h.expedited = expedited }

// SetFilter implements node.Host.
func (h *host) SetFilter(f fib.Filter) {
	f.Unrouted = append(h.filter.Unrouted[:0], f.Unrouted...) // the node goes on changing its own
	h.filter = f
}

// SetSteering implements node.Host. Every mesh in sim routes by IP.
func (*host) SetSteering(layer2.Steering) {}

// Settle implements node.Host.
func (h *host) Settle(p node.Packets) []node.Input {
	for i := 0; i < len(p.Purges) && h.scene.Driver != scene.Ethernet; i++ {
		h.result.Purged += h.air.Purge(h.number, scene.NodeOf(p.Purges[i].Link.MAC), p.Purges[i].Flows)
	}
	for _, s := range p.Balanced {
		h.transmit(scene.NodeOf(s.To.MAC), ip, s.Data)
	}
	for _, id := range p.Passed {
		h.dequeue(id)()
	}
	for _, id := range p.Taken {
		h.dequeue(id)
	}
	for _, r := range p.Releases {
		h.release(r)
	}
	for _, d := range p.Drops {
		if d.Original.Queued {
			h.dequeue(d.Original.QueueID)
		}
	}
	return nil
}

// Send implements node.Host.
func (h *host) Send(messages node.Messages) {
	for _, m := range messages.Balance {
		h.transmit(scene.NodeOf(m.To.MAC), peer, m.Marshal())
	}
	for _, m := range messages.Receipts {
		f := h.frame(scene.NodeOf(m.To.MAC), receipts, m.Marshal())
		if m.Video {
			f.Access = medium.Video
		}
		if h.scheme.Disorder.UrgentAsks {
			f.Access = medium.Voice
		}
		h.send(f)
	}
	for _, c := range messages.Canaries {
		h.transmit(scene.NodeOf(c.To.MAC), ip, c.Packet)
	}
	for _, m := range messages.Spots {
		frame := m.Marshal()
		h.transmit(scene.NodeOf(m.To.MAC), receipts, append(frame, make([]byte, max(m.PadTo-len(frame), 0))...))
	}
	for _, link := range messages.Primers {
		f := h.frame(scene.NodeOf(link.MAC), receipts, []byte(dot11.Poll))
		f.Access = medium.Video
		h.send(f)
	}
	for _, link := range messages.Tallies {
		h.transmit(scene.NodeOf(link.MAC), receipts, h.pollWithTally(link, false))
	}
	for _, m := range messages.Bypass {
		h.transmit(medium.Receiver(cmp.Or(m.To.MAC, mesh.Broadcast)), peer, m.Marshal())
	}
}

// Publish implements node.Host.
func (h *host) Publish(news node.News) {
	for _, e := range news.Bus {
		h.routing.notify(e)
	}
	h.routing.hear(news)
	for _, e := range news.Reports {
		switch mac, err := net.ParseMAC(e.MAC); {
		case e.Kind == control.Found:
			h.result.Faults = append(h.result.Faults, Found{h.number, h.now, e.Fault})
		case err != nil:
		case e.Kind == control.Down:
			h.linkDeclaredDown(scene.NodeOf([6]byte(mac)), e.After.Duration())
		case (e.Kind == control.Up || e.Kind == control.Veto) && !h.air.Joined(h.number, scene.NodeOf([6]byte(mac)), h.now):
			h.result.FalseRecoveries++
		}
	}
}

func (h *host) linkDeclaredDown(neighbour int, suspectFor time.Duration) {
	if h.air.Joined(h.number, neighbour, h.now) {
		h.result.FalseAlarms++
	} else {
		h.result.TrueAlarms++
		h.result.TimeToDeclare += suspectFor
	}
	// The paper's feedback keeps no verdict once routing has heard it. With no probes, a link that stayed down could never be used again.
	if h.scheme.Passive && h.chooser.First != feedback.Hello {
		h.post(h.now+time.Microsecond, func() { h.feedback(neighbour, feedback.Event{Kind: feedback.Acked}) })
	}
}

// Ask implements node.Host.
func (h *host) Ask(q node.Queries) (answers []node.Input) {
	for _, question := range q.Routes {
		answers = append(answers, node.Answer{Selector: question.Selector, Route: h.lookup(question.Selector)})
	}
	for _, hop := range q.Resolve {
		if neighbour := scene.NodeAt(hop.Address); scene.Prefix.Contains(hop.Address) && h.air.Joined(h.number, neighbour, h.now) {
			h.resolve(neighbour)
		}
	}
	for _, hop := range q.Verify {
		h.verify(hop)
	}
	if q.Logs {
		answers = append(answers, h.readLog())
	}
	answers = append(answers, q.FromLogs(h)...)
	if q.Qualities && !h.plain && !h.scheme.Passive && h.scene.Driver != scene.Ethernet {
		for _, l := range h.air.Qualities(h.number, h.now) {
			h.feedback(l.Neighbour, feedback.Event{Kind: feedback.Measured, Quality: l.Quality})
		}
	}
	if q.Usage {
		answers = append(answers, h.usage())
	}
	if q.Processor && h.scene.IsSlow(h.number) {
		answers = append(answers, h.processor.report())
	}
	if q.FlowBytes {
		answers = append(answers, maps.Clone(h.flowBytes))
	}
	return answers
}
