package testbed

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
)

// Line is one thing that happened, for people.
type Line struct {
	At   time.Duration
	Node int
	Text string
	// Aside marks what has no bearing on the traffic: a link that comes back, or
	// the view of a node that is cut off.
	Aside bool
	// FalseAlarm marks a link that is declared down though it was only fading.
	FalseAlarm bool
}

// Result is the outcome of a scene. Only Score comes from the judge; the
// verdicts are the daemons' own account of how.
type Result struct {
	judge.Score
	control.Verdicts
	Flows         []judge.Score `json:"flows,omitempty"`
	Failures      int           `json:"failures"`     // nodes that went silent
	FalseAlarms   int           `json:"false_alarms"` // counted only where the daemons are watched
	RouteErrors   uint64        `json:"route_errors"`
	RoutingFrames int           `json:"routing_frames"`
	HookFrames    int           `json:"hook_frames"` // hellos, probes and receipts
	// HookAirtime is for how long those have kept the air, all nodes together.
	HookAirtime time.Duration `json:"hook_airtime_ns"`
	// Missing are the packets that receipts have found so, and Left those of them that were not sent again.
	Missing uint64 `json:"missing"`
	Left    uint64 `json:"left"`
	// Estimate is that of all observers together, over the time that the judge has scored.
	Estimate control.Estimate `json:"estimate,omitzero"`
	// Misdelivered are the packets that came to a private LAN, and Untranslated those that left for the Internet with no NAT.
	Misdelivered int `json:"misdelivered,omitempty"`
	Untranslated int `json:"untranslated,omitempty"`
	// Loops counts the frames of batman-adv that have gone round in a circle.
	Loops int `json:"loops,omitempty"`
	// Reactions say where the time went, after each failure that a packet has met.
	Reactions []medium.Reaction `json:"reactions,omitempty"`
	// Began is when the flows did, in the medium's time.
	Began time.Duration `json:"-"`
	// Feedback are the sources in use at the end, and Memory the most that a daemon then had resident.
	Feedback   []string `json:"feedback,omitempty"`
	Memory     int      `json:"memory_bytes,omitempty"`
	PeakMemory int      `json:"peak_memory_bytes,omitempty"`
}

// Play runs the scene's outages and flows. tell may be nil; its calls do not overlap.
func (m *Mesh) Play(ctx context.Context, tell func(Line)) (Result, error) {
	var result Result
	earlier, err := m.estimate(ctx)
	if err != nil {
		return result, err
	}
	misdelivered, untranslated, err := m.Strays()
	if err != nil {
		return result, err
	}
	withdrawals := make([]func() error, len(m.Scene.Flows))
	for i, f := range m.Scene.Flows {
		if f.Withdraw > 0 {
			if withdrawals[i], err = m.pin(f); err != nil {
				return result, err
			}
		}
	}
	stopDriving, err := m.Drive(ctx)
	defer stopDriving()
	if err != nil {
		return result, err
	}
	start, before := time.Now().Add(100*time.Millisecond), m.Air.Counts()
	airtime := m.Air.Airtime()[medium.Hook]
	m.Air.Add(start, m.Scene.Outages...)
	m.Air.SetOut(start)
	m.Air.Spoil(start, m.Scene.Faults...)
	var falseAlarms atomic.Int32
	if tell != nil {
		stop, err := m.narrate(ctx, start, func(l Line) {
			if l.FalseAlarm {
				falseAlarms.Add(1)
			}
			tell(l)
		})
		defer stop()
		if err != nil {
			return result, err
		}
	}
	var flows errgroup.Group
	scores := make([]judge.Score, len(m.Scene.Flows))
	for i, f := range m.Scene.Flows {
		flows.Go(func() (err error) {
			scores[i], err = m.Stream(f).Run(ctx, start, m.Scene.Duration)
			return err
		})
		if f.Withdraw > 0 {
			flows.Go(func() error {
				Sleep(ctx, time.Until(start.Add(f.Withdraw)))
				return withdrawals[i]()
			})
		}
	}
	flows.Go(func() error { return m.kill(ctx, start) })
	for i, o := range m.Scene.Outages {
		if o.Kind == scene.NoForwarding {
			flows.Go(func() error { return m.stopForwarding(ctx, start, fmt.Sprint("closed", i), o) })
		}
	}
	if err := flows.Wait(); err != nil {
		return result, err
	}
	for _, score := range scores {
		result.Score.Add(score)
	}
	result.Flows, result.Reactions, result.Began = scores, m.Air.Reactions(), m.Air.TimeOf(start)
	result.Failures, result.FalseAlarms = len(m.Scene.FailureTimes()), int(falseAlarms.Load())
	after := m.Air.Counts()
	result.RoutingFrames = after[medium.Routing] - before[medium.Routing]
	result.HookFrames = after[medium.Hook] - before[medium.Hook]
	result.HookAirtime, result.Loops = m.Air.Airtime()[medium.Hook]-airtime, m.Air.Loops()
	if result.Misdelivered, result.Untranslated, err = m.Strays(); err != nil {
		return result, err
	}
	result.Misdelivered = result.Misdelivered - misdelivered
	result.Untranslated = result.Untranslated - untranslated
	estimate, err := m.estimate(ctx)
	if err != nil {
		return result, err
	}
	result.Estimate = control.Estimate{Lost: estimate.Lost - earlier.Lost, Saved: estimate.Saved - earlier.Saved}
	return result, m.tally(ctx, &result)
}

// estimate adds up what the observers have counted since they started. That includes the traffic with which the routes were found.
func (m *Mesh) estimate(ctx context.Context) (sum control.Estimate, err error) {
	for i, n := range m.nodes {
		if n.Daemon == nil || !slices.Contains(n.flags, "--observe") {
			continue
		}
		reply, err := n.Daemon.Ask(ctx, control.GetStats)
		if err != nil {
			return sum, fmt.Errorf("node %d: %w: %s", i+1, err, n.Daemon.Output())
		}
		sum.Add(reply.Stats.Estimate)
	}
	return sum, nil
}

// kill ends the daemons that the scene's outages kill, which do not overlap, and starts each again.
func (m *Mesh) kill(ctx context.Context, start time.Time) error {
	for _, o := range m.Scene.Outages {
		if n := m.Node(o.Node); o.Kill && Sleep(ctx, time.Until(start.Add(o.At))) {
			n.Daemon.Stop(syscall.SIGKILL)
			Sleep(ctx, time.Until(start.Add(o.At+o.For)))
			if err := m.Start(ctx, o.Node, n.flags...); err != nil {
				return err
			}
		}
	}
	return nil
}

// stopForwarding gives a node a firewall table that drops what it should relay, as Docker's does.
func (m *Mesh) stopForwarding(ctx context.Context, start time.Time, table string, o scene.Outage) error {
	n := m.Node(o.Node)
	if !Sleep(ctx, time.Until(start.Add(o.At))) {
		return nil
	}
	err := n.do("nft", "table inet "+table+" { chain forward { type filter hook forward priority 0; policy drop; }; }")
	if err != nil || o.At+o.For >= m.Scene.Duration || !Sleep(ctx, time.Until(start.Add(o.At+o.For))) {
		return err
	}
	return n.do("nft", "delete table inet "+table)
}

func (m *Mesh) tally(ctx context.Context, r *Result) error {
	for i, n := range m.nodes {
		if n.Daemon == nil {
			continue
		}
		reply, err := n.Daemon.Ask(ctx, control.GetStats)
		if err != nil {
			return fmt.Errorf("node %d: %w: %s", i+1, err, n.Daemon.Output())
		}
		memory, peak, err := n.Daemon.Memory()
		if err != nil {
			return err
		}
		s := reply.Stats
		r.Verdicts.Add(s.Verdicts)
		r.RouteErrors = r.RouteErrors + s.AODV.RERRSent
		r.Missing = r.Missing + s.Receipts.Missing
		r.Left = r.Left + s.Receipts.Left
		r.Memory, r.PeakMemory = max(r.Memory, memory), max(r.PeakMemory, peak)
		if reply, err = n.Daemon.Ask(ctx, control.GetStatus); err != nil {
			return err
		}
		if source := reply.Status.Interfaces[0].Feedback; !slices.Contains(r.Feedback, source) {
			r.Feedback = append(r.Feedback, source)
		}
	}
	return nil
}

// IdleFrames counts the frames that ulfra sends in the time given.
func (m *Mesh) IdleFrames(ctx context.Context, d time.Duration) int {
	before := m.Air.Counts()
	Sleep(ctx, d)
	after := m.Air.Counts()
	return after[medium.Routing] + after[medium.Hook] - before[medium.Routing] - before[medium.Hook]
}

// narrate tells of each outage as it begins, and of what each daemon does.
func (m *Mesh) narrate(ctx context.Context, start time.Time, tell func(Line)) (stop func(), err error) {
	ctx, cancel := context.WithCancel(ctx)
	var voices sync.WaitGroup
	var turn sync.Mutex
	say := func(l Line) {
		turn.Lock()
		defer turn.Unlock()
		tell(l)
	}
	stop = func() {
		cancel()
		voices.Wait()
	}
	for i, n := range m.nodes {
		if n.Daemon == nil {
			continue
		}
		session, err := ctlsock.Open(ctx, n.Daemon.Socket, control.Request{Command: control.Watch})
		if err != nil {
			return stop, err
		}
		voices.Go(func() {
			defer session.Close()
			// A daemon that dies is noticed by the tally.
			_ = session.Follow(ctx, func(e control.Event) error {
				at := e.Time.Sub(start)
				say(Line{at, i + 1, e.String(), e.Kind == control.Up || m.Scene.Silent(i+1, at), m.isFalseAlarm(i+1, e, at)})
				return nil
			})
		})
	}
	for _, o := range m.Scene.Outages {
		voices.Go(func() {
			if Sleep(ctx, time.Until(start.Add(o.At))) {
				say(Line{At: o.At, Node: o.Node, Text: describe(m.Scene, o)})
			}
		})
	}
	return stop, nil
}

func (m *Mesh) isFalseAlarm(node int, e control.Event, at time.Duration) bool {
	mac, err := net.ParseMAC(e.MAC)
	if e.Kind != control.Down || err != nil {
		return false
	}
	return !slices.ContainsFunc([]int{node, scene.NodeOf([6]byte(mac))}, func(end int) bool {
		return m.Scene.Silent(end, at) || m.Scene.Silent(end, at-e.After.Duration())
	})
}

func describe(s scene.Scene, o scene.Outage) string {
	if o.Kind != "" {
		return fmt.Sprintf("FAULT    %s for %v", o.Kind, o.For)
	}
	if o.Peer == 0 {
		return fmt.Sprintf("FAILURE  goes silent for %v", o.For)
	}
	return fmt.Sprintf("FADE     its link to %s is silent for %v", s.NameOf(o.Peer), o.For)
}
