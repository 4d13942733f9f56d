package node_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/bypass"
	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/core/fib/fibtest"
	"github.com/ulfra/ulfra/internal/core/history"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/veto"
)

const (
	ms    = time.Millisecond
	radio = 1
	// The node under test is 1. It reaches far by way of left, and could by way of right.
	left, right, far = 2, 3, 9
)

var epoch = time.Unix(1000, 0)

func address(n int) netip.Addr   { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }
func mac(n int) mesh.MAC         { return mesh.MAC{2, 0, 0, 0, 0, byte(n)} }
func hop(n int) mesh.Hop         { return mesh.Hop{Interface: radio, Address: address(n)} }
func link(n int) mesh.Link       { return mesh.Link{Interface: radio, MAC: mac(n)} }
func numberOf(a netip.Addr) byte { return a.As4()[3] }

func route(to, via int) fib.Route {
	return fib.Route{Prefix: fib.Host(address(to)), Interface: radio, Gateway: address(via), Metric: 10}
}

// packet goes from this node to far, and ends in its number.
func packet(number byte) []byte {
	return ippacket.NewUDP(netip.AddrPortFrom(address(1), 1), netip.AddrPortFrom(address(far), 2), 64, []byte{number})
}

// recorder is a node.Host that writes down each effect, in its order. Like any host, it changes only what differs.
// It fails the test if it is asked for what a real host would not have opened under the profile.
type recorder struct {
	t          *testing.T
	profile    node.Profile
	effects    []string
	has        map[string]string
	refuses    bool // every route
	cannotSend bool
	onProbe    func()
	kernel     *fib.Table // has the routes and the detours
	lease      fib.Lease
	lastSent   bypass.Message
	receipts   []receipt.Outgoing
	log        tally.Log
	clock      func() time.Time
	logging    node.Logging
	processor  func() node.Processor
	verified   int // neighbours' entries that the kernel was to check
}

const readLogs = "read the logs"

func (h *recorder) note(format string, a ...any) {
	h.effects = append(h.effects, fmt.Sprintf(format, a...))
}

func (h *recorder) need(opened bool, used int, what string) {
	if used > 0 && !opened {
		h.t.Fatalf("the node wants %s, which its host has not opened: %+v", what, h.profile)
	}
}

func set[T any](h *recorder, what string, items []T, describe func(T) string) {
	var words []string
	for _, item := range items {
		words = append(words, describe(item))
	}
	if text := strings.Join(words, ", "); text != h.has[what] {
		h.has[what] = text
		h.note("%s [%s]", what, text)
	}
}

func (h *recorder) SetRoutes(routes []fib.Override) (answers []node.Input) {
	h.need(!h.profile.Observes && h.profile.Layer == node.IP, len(routes), "routes")
	if h.refuses {
		for _, o := range routes {
			answers = append(answers, node.RouteRefused(o))
		}
		return answers
	}
	for _, prefix := range h.kernel.Overridden(fib.Detour) {
		h.kernel.EndOverride(fib.Detour, prefix)
	}
	for _, o := range routes {
		if o.Kind == fib.Detour {
			o.Holds = false
			h.kernel.SetOverride(o)
		}
	}
	set(h, "routes", routes, func(o fib.Override) string { return fmt.Sprint(o.Kind, " to ", numberOf(o.Prefix.Addr())) })
	return nil
}

func (h *recorder) SetExpedited(expedited []fib.Expedited) {
	set(h, "expedite", expedited, func(expedited fib.Expedited) string { return fmt.Sprint(numberOf(expedited.Destination)) })
}

func (h *recorder) Settle(p node.Packets) []node.Input {
	h.need(h.profile.Filters, len(p.Releases)+len(p.Strays)+len(p.Loans), "to release packets")
	h.need(!h.profile.Observes && h.profile.Layer != node.IP, len(p.Frames), "to send frames")
	h.need(h.profile.Multipath == multipath.Balance, len(p.Balanced)+len(p.Passed)+len(p.Taken), "to balance")
	h.need(h.profile.Salvage, len(p.Purges), "to purge a queue")
	for _, s := range p.Strays {
		h.note("strays for %d go to %d", numberOf(s.For.Address), s.To[5])
	}
	for _, r := range p.Releases {
		h.note("release %d", r.Data[len(r.Data)-1])
	}
	for _, d := range p.Drops {
		h.note("drop %d: %v", d.Data[len(d.Data)-1], d.Reason)
	}
	if h.cannotSend && len(p.Releases) > 0 {
		return []node.Input{node.Unsent{Released: []netip.Addr{p.Releases[0].Destination}}}
	}
	return nil
}

func (h *recorder) SetFilter(f fib.Filter) {
	h.need(h.profile.Multipath == multipath.Redundant, len(f.Duplicates), "copies")
	held := slices.Clone(f.Destinations)
	for _, s := range f.Selectors {
		held = append(held, s.Destination)
	}
	set(h, "hold", slices.Compact(held), func(a netip.Addr) string { return fmt.Sprint(numberOf(a)) })
	h.lease = f.Lease
}

func (h *recorder) Send(messages node.Messages) {
	p := h.profile
	h.need(!p.Observes, len(messages.Receipts)+len(messages.Tallies), "to send receipts")
	h.need(p.Bypass != node.NoBypass, len(messages.Bypass), "to send messages of bypasses")
	h.need(p.Multipath == multipath.Balance, len(messages.Balance), "to send messages of balancing")
	h.need(!p.Observes && p.Layer == node.MeshPoint, len(messages.PathRequests), "to request paths")
	h.need(p.Salvage && p.Multipath.Detours(), len(messages.Primers), "the video queue")
	for _, m := range messages.Receipts {
		if m.Video {
			h.need(p.Salvage && p.Multipath.Detours(), 1, "the video queue")
		} else if m.Queues() {
			h.need(p.Salvage || p.Multipath == multipath.Balance, 1, "the ordinary queue")
		}
	}
	h.receipts = append(h.receipts, messages.Receipts...)
	for _, m := range messages.Bypass {
		h.lastSent = m.Message
		h.note("tell neighbours %s", map[bypass.Kind]string{bypass.Seek: "seek", bypass.Found: "found", bypass.Done: "done", bypass.Lost: "lost"}[m.Kind])
	}
}

func (h *recorder) Publish(news node.News) {
	h.need(!h.profile.Observes, len(news.Bus), "to tell routing")
	for _, e := range news.Bus {
		if l, isLink := e.(plugin.Link); isLink {
			h.note("tell routing %d is %v%s", l.MAC[5], l.State, map[bool]string{true: ", but is ridden out"}[l.RideOut])
		}
	}
	for _, r := range news.Refusals {
		h.note("refuse: %v", r.Cause)
	}
}

func (h *recorder) SetListening(links []mesh.Link) {
	set(h, "listen", links, func(k mesh.Link) string { return fmt.Sprint(k.MAC[5]) })
}

func (h *recorder) Probe(probes []node.Probe) {
	for _, p := range probes {
		h.note("probe %d", p.MAC[5])
	}
	if h.onProbe != nil {
		h.onProbe()
	}
}

func (h *recorder) Ask(q node.Queries) (answers []node.Input) {
	h.need(!h.profile.Observes, len(q.Resolve)+len(q.Verify)+len(q.Rediscover), "lookups")
	h.need(h.profile.Layer == node.MeshPoint, len(q.Mesh), "a mesh point's tables")
	for _, question := range q.Routes {
		answers = append(answers, node.Answer{Selector: question.Selector, Route: fibtest.Route(h.kernel, question.Destination)})
	}
	h.verified += len(q.Verify) + len(q.Rediscover)
	if q.Logs {
		h.note(readLogs)
		log := receipt.Log{Interface: radio}
		log.Missed = h.log.Read(h.clock(), log.AddHeard, func(p tally.Packet) { log.AddSent(h.clock(), p) })
		answers = append(answers, node.Logs{log})
	}
	for _, link := range q.Counts {
		answers = append(answers, node.Traffic{Link: link, Counts: h.log.Counts(link.MAC)})
	}
	if q.Processor && h.processor != nil {
		answers = append(answers, h.processor())
	}
	if q.Usage {
		h.need(h.profile.Filters, 1, "the filter's flows")
		answers = append(answers, node.Usage{{Selector: fib.Selector{Destination: address(far), Source: address(1)}, Via: mesh.Hop{Address: address(left)}}})
	}
	return answers
}

func (h *recorder) SetDistrusted([]int) {}

func (h *recorder) SetSteering(s layer2.Steering) {
	h.need(h.profile.Steers, len(s.Rules), "to steer frames")
	set(h, "steer", s.Rules, func(r layer2.Rule) string { return fmt.Sprint(r.Link.MAC[5], r.Originator[5], r.Detour.MAC[5]) })
}

func (h *recorder) SetLogging(l node.Logging) { h.logging, h.log.Pause = l, l.Pause }

// rig is a node on a recorder.
type rig struct {
	*node.Node
	*recorder
	executor node.Executor
	now      time.Time
}

func newRig(t *testing.T, change func(*node.Profile)) *rig {
	p := node.Profile{
		Interfaces: []node.Interface{{Index: radio, Name: "w0"}}, Filters: true, Salvage: true,
		Multipath: multipath.Off, LFN: veto.Timeout(100 * ms), Origin: epoch,
	}
	change(&p)
	host := &recorder{t: t, profile: p, has: map[string]string{}, kernel: fib.New()}
	r := &rig{Node: node.New(epoch, p, history.New()), recorder: host, now: epoch}
	r.executor.Host, r.clock = r.recorder, func() time.Time { return r.now }
	r.turn(
		node.Routes{{Prefix: fib.Host(address(1)), Kind: fib.Own}, route(far, left)}, node.Carrier{Interface: radio, Running: true},
		node.Neighbour{Hop: hop(left), MAC: mac(left), Confirmed: true}, node.Neighbour{Hop: hop(right), MAC: mac(right), Confirmed: true},
	)
	r.wait(10 * ms)
	r.effects = nil
	return r
}

func plain(*node.Profile) {}

// turn hands over one batch, and goes on while the host's answers call for another step.
func (r *rig) turn(inputs ...node.Input) {
	for _, input := range inputs {
		switch in := input.(type) {
		case node.Routes:
			r.kernel.SetRoutes(in)
		case node.RouteAdded:
			r.kernel.Replace(in.Route)
		case node.RouteDeleted:
			r.kernel.Delete(fib.Route(in))
		}
		r.executor.Give(r.Node, r.now, input)
	}
	for range 4 {
		if out := r.executor.Turn(r.Node, r.clock); len(out.Queries.Routes) == 0 {
			break
		}
	}
	if s := r.Stats(); s.Taken != s.Released+s.Dropped+uint64(s.Held) {
		r.t.Fatalf("the accounts do not balance: %+v", s)
	}
}

func (r *rig) wait(d time.Duration) {
	end := r.now.Add(d)
	for turns := 0; !r.Deadline().IsZero() && !r.Deadline().After(end); turns++ {
		if turns > 100_000 {
			r.t.Fatal("the node never rests")
		}
		r.now = slices.MaxFunc([]time.Time{r.now, r.Deadline()}, time.Time.Compare)
		r.turn()
	}
	r.now = end
}

// send has the kernel send a packet, which the node hears of only by the log's bell.
func (r *rig) send(neighbour int, packet []byte) (rang bool) {
	if rang = r.log.Sent(r.now, tally.Frame{Neighbour: mac(neighbour), EtherType: dot11.IPv4, Payload: packet}); rang {
		r.turn(node.InputFor(radio, tally.Bell{Neighbour: mac(neighbour)}, r.log.Counts(mac(neighbour))))
	}
	return rang
}

func (r *rig) failed(neighbour int, packet []byte) node.Input {
	return node.Feedback{Interface: radio, Neighbour: mac(neighbour), Kind: feedback.Failed, Time: r.now, Packet: packet}
}

func (r *rig) acked(neighbour int) node.Input {
	return node.Feedback{Interface: radio, Neighbour: mac(neighbour), Kind: feedback.Acked, Time: r.now}
}

// want checks the effects since it was last called. A run of probes counts as one, and readings of the logs count only if one is named.
func (r *rig) want(effects ...string) {
	r.t.Helper()
	if !slices.Contains(effects, readLogs) {
		r.effects = slices.DeleteFunc(r.effects, func(e string) bool { return e == readLogs })
	}
	if diff := cmp.Diff(effects, slices.Compact(r.effects)); diff != "" {
		r.t.Errorf("effects (-want +got):\n%s", diff)
	}
	r.effects = nil
}
