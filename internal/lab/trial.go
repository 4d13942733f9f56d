// Package lab runs trials of ulfra on its tiers, and holds the demo and the benchmark.
package lab

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/ideal"
	"github.com/ulfra/ulfra/internal/lab/ns3"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Tier says how much is real.
type Tier string

// The tiers.
const (
	Sim   Tier = "sim"   // the pure cores, in virtual time
	Air   Tier = "air"   // the binaries and the kernel's IP stack
	NS3   Tier = "ns3"   // the same, on the Wi-Fi of ns-3
	Hwsim Tier = "hwsim" // and Linux's 802.11 stack, in a guest
)

var maxNodes = map[Tier]int{Sim: scene.MaxNodes, Air: 100, NS3: 16, Hwsim: 16}

// Bench is where trials run.
type Bench struct {
	Tier        Tier
	Mode        hwsim.Mode // for Hwsim; on Air it gives the form of the reported frames
	WithoutEBPF bool       // for Hwsim
	// Driver, if set, takes the place of each scene's own. Collisions are added to each.
	Driver     *scene.Driver `json:"-"`
	Collisions bool
	Kernel     string // for Hwsim
	Ulfrad     string `json:"-"`
	// Tell, if set, hears what happens as it does. Note hears of slow steps.
	Tell func(testbed.Line) `json:"-"`
	Note func(string)       `json:"-"`
}

// Trial is a scene, or with Forwarding set a measurement of the forwarding rate.
type Trial struct {
	Scene scene.Scene
	Flags []string // of every ulfrad
	// Idle is how long frames are counted before the traffic, and again after it.
	Idle       time.Duration
	Forwarding *ForwardingTrial
	// Router, on Hwsim, measures what a line of three healthy nodes takes of a router's processor.
	Router bool
	// Contender, if set, names the one of Contenders that routes.
	Contender string
	// Traffic, if set, takes the place of the scene's flows.
	Traffic Traffic
	// Congestion is TCP's congestion control, if not the system's.
	Congestion string
	Bulk       *Bulk
	// Recovery has the scene played by the ideal router too, for the recoveries and their bounds.
	Recovery bool
}

// Traffic is what crosses a mesh, other than a scene's flows.
type Traffic string

// The kinds.
const (
	TCP         Traffic = "tcp"
	TCPAndVoice Traffic = "tcp and voice" // the outcome's score is the voice's
	PlainTCP    Traffic = "plain tcp"     // between two neighbours, with no daemon
	Voice       Traffic = "voice"
)

// Outcome is what a trial measured.
type Outcome struct {
	testbed.Result
	IdleFrames int              `json:"idle_frames"`
	Forwarding *ForwardingRates `json:"forwarding,omitempty"`
	Router     *RouterLoad      `json:"router,omitempty"`
	// CalmChanges counts a contender's changes of route while no node failed.
	CalmChanges int `json:"calm_changes"`
	// Under TCP the bytes received, whether they were those sent, and the retransmission timeouts, and under Voice the client's moves.
	Bytes     int64         `json:"bytes,omitempty"`
	Intact    bool          `json:"intact,omitempty"`
	RoundTrip time.Duration `json:"round_trip_ns,omitempty"`
	Timeouts  int           `json:"timeouts,omitempty"`
	Wasted    time.Duration `json:"wasted_ns,omitempty"`  // airtime
	PastBound int           `json:"past_bound,omitempty"` // packets of voice that were late even so
	Handoffs  int           `json:"handoffs,omitempty"`
	// Transfers are those of a Bulk trial, by flow.
	Transfers []Transfer `json:"transfers,omitempty"`
}

// afterglow outlasts a search that a silent relay began, and the search for the
// sender of the packets that it then gives up.
const afterglow = 22 * time.Second

// Equip returns a scene on the bench's radios.
func (b Bench) Equip(s scene.Scene) scene.Scene {
	if b.Driver != nil {
		s.Driver = *b.Driver
	}
	s.Collisions = s.Collisions || b.Collisions
	return s
}

// Run runs one trial.
func (b Bench) Run(ctx context.Context, t Trial) (Outcome, error) {
	t.Scene = b.Equip(t.Scene)
	o, err := b.play(ctx, t)
	if t.Recovery && err == nil && len(o.Recoveries) == 0 { // a guest has rated its own
		ideal.Rate(t.Scene, o.Began, o.Flows)
		for _, f := range o.Flows {
			o.Recoveries, o.Bounds = append(o.Recoveries, f.Recoveries...), append(o.Bounds, f.Bounds...)
		}
	}
	return o, err
}

// RunBeside also runs the trial's scene without ulfra, of which nothing is told. Small meshes on Air run at the same time.
func (b Bench) RunBeside(ctx context.Context, t Trial) (with, without Outcome, err error) {
	const small = 16
	playing, ctx := errgroup.WithContext(ctx)
	if b.Tier != Air || t.Scene.Nodes > small {
		playing.SetLimit(1)
	}
	playing.Go(func() (err error) {
		with, err = b.Run(ctx, t)
		return err
	})
	playing.Go(func() (err error) {
		quiet := b
		quiet.Tell = nil
		without, err = quiet.Run(ctx, Trial{Scene: t.Scene.WithoutUlfra(), Flags: t.Flags})
		return err
	})
	err = playing.Wait()
	return with, without, err
}

func (b Bench) openRadios(ctx context.Context, s scene.Scene) (testbed.Radios, error) {
	if b.Tier == Hwsim {
		return hwsim.Open(b.Mode)
	}
	taps := &air.Radios{Driver: s.Driver, Mesh: b.Mode == hwsim.Mesh || b.Mode == hwsim.SAE, Encrypted: b.Mode == hwsim.SAE}
	if b.Tier == NS3 {
		return ns3.Open(ctx, s, taps, b.Note)
	}
	return taps, nil
}

func (b Bench) play(ctx context.Context, t Trial) (Outcome, error) {
	switch {
	case t.Scene.Nodes > maxNodes[b.Tier]:
		return Outcome{}, fmt.Errorf("the scene has %d nodes, and tier %s takes %d", t.Scene.Nodes, b.Tier, maxNodes[b.Tier])
	case b.Tier == Hwsim && t.Scene.Has(scene.NoStatus):
		return Outcome{}, errors.New("mac80211_hwsim must be given the status of every frame: play this scene on sim or air")
	case b.Tier == Hwsim && t.Scene.Driver == scene.Ethernet:
		return Outcome{}, errors.New("the guest's radios are in its nodes: play a scene behind Ethernet on sim or air")
	case b.Tier == NS3 && slices.ContainsFunc(t.Scene.Outages, func(o scene.Outage) bool { return o.Kind != "" }):
		return Outcome{}, errors.New("ns-3 has no grey failures: play this scene on another tier")
	case b.Tier != Sim && t.Scene.Has(scene.CountsRetries):
		return Outcome{}, errors.New("only sim has station counters that a scene can spoil")
	case (b.Tier == Air || b.Tier == NS3) && len(t.Scene.Slow) > 0:
		return Outcome{}, errors.New("a slow daemon needs a control group of the lab's own: play this scene on sim or hwsim")
	case b.Tier != Hwsim && t.Scene.Routing.IsBatman():
		return Outcome{}, errors.New("batman-adv is a module of the guest's kernel: play this scene on hwsim")
	case b.Tier == Hwsim && peers.Of(t.Scene.Routing).NeedsShell:
		return Outcome{}, fmt.Errorf("the guest cannot run %s: play this scene on air", t.Scene.Routing)
	case b.Tier != NS3 && t.Scene.RTS:
		return Outcome{}, errors.New("only ns-3 has RTS: play this scene on ns3")
	case b.Tier == Sim:
		return simulate(ctx, t)
	case b.Tier == Hwsim && !guest.Inside():
		return b.runInGuest(ctx, t)
	case t.Forwarding != nil:
		rates, err := b.measureForwarding(ctx, t)
		return Outcome{Forwarding: &rates}, err
	case t.Router:
		load, err := b.measureRouter(ctx, t)
		return Outcome{Router: &load}, err
	}
	radios, err := b.openRadios(ctx, t.Scene)
	if err != nil {
		return Outcome{}, err
	}
	mesh, err := testbed.Build(ctx, t.Scene, radios, b.Ulfrad)
	if err != nil {
		return Outcome{}, err
	}
	defer mesh.Close()
	switch {
	case t.Contender != "":
		return contend(ctx, mesh, t)
	case t.Bulk != nil:
		return playBulk(ctx, mesh, t)
	case t.Traffic == TCP || t.Traffic == TCPAndVoice || t.Traffic == PlainTCP:
		return playTCP(ctx, mesh, t)
	case t.Traffic == Voice:
		return playVoice(ctx, mesh, t)
	}
	if err := StartSite(ctx, mesh, t.Flags...); err != nil {
		return Outcome{}, err
	}
	o := Outcome{IdleFrames: mesh.IdleFrames(ctx, t.Idle)}
	if o.Result, err = mesh.Play(ctx, b.Tell); err == nil && t.Idle > 0 && testbed.Sleep(ctx, afterglow) {
		o.IdleFrames += mesh.IdleFrames(ctx, t.Idle)
	}
	return o, errors.Join(ctx.Err(), err)
}
