package lab

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Programs returns those that a scene's site needs.
func Programs(s scene.Scene) []string {
	programs := slices.Clone(peers.Of(s.Routing).Programs)
	hasLAN := slices.ContainsFunc(s.Flows, func(f scene.Flow) bool { return f.FromLAN })
	closes := slices.ContainsFunc(s.Outages, func(o scene.Outage) bool { return o.Kind == scene.NoForwarding })
	if closes || s.Firewall || s.DropInvalid || s.Table != 0 || len(s.Gateways)+len(s.NoTransit)+len(s.Servers)+len(s.Private) > 0 || hasLAN {
		programs = append(programs, "ip", "nft")
	}
	return programs
}

// plainAODV are the flags that make ulfrad a router of RFC 3561 and no more.
var plainAODV = []string{"--feedback", "hello", "--salvage", "off"}

// StartSite starts the scene's routing on every node, and ulfrad with the flags on those that have it.
// Under another routing daemon it then waits until every flow has a way.
func StartSite(ctx context.Context, m *testbed.Mesh, flags ...string) error {
	s := m.Scene
	if err := m.BuildSite(); err != nil {
		return err
	}
	for node := 1; node <= s.Nodes; node++ {
		if err := startNode(ctx, m, node, flags); err != nil {
			return err
		}
	}
	if s.Routing == scene.AODV {
		return nil
	}
	return awaitWays(ctx, m)
}

func startNode(ctx context.Context, m *testbed.Mesh, node int, flags []string) error {
	s := m.Scene
	if s.Routing == scene.AODV {
		if !s.HasUlfra(node) {
			flags = plainAODV
		}
		if len(s.Gateways) > 0 {
			role := "use"
			if s.IsGateway(node) {
				role = "share"
			}
			flags = append(slices.Clip(flags), "--internet", role)
		}
		if len(s.Servers) > 0 {
			flags = append(slices.Clip(flags), "--prefix", scene.Prefix.String(), "--prefix", scene.ServerPrefix.String())
		}
		if s.IsServer(node) {
			flags = append(flags, "--announce", scene.ServerLAN.String())
		}
		if !s.Relays(node) {
			flags = append(slices.Clip(flags), "--transit", "off")
		}
		return m.Start(ctx, node, flags...)
	}
	router := peers.Of(s.Routing)
	if err := router.Start(m, node, peers.Options{Timer: s.Interval, WithUlfra: s.HasUlfra(node)}); err != nil || !s.HasUlfra(node) {
		return err
	}
	return m.Start(ctx, node, append(router.Flags(m, node), flags...)...)
}

// awaitWays tries each flow with a few packets, and then gives the daemon the time to learn its second-best routes.
func awaitWays(ctx context.Context, m *testbed.Mesh) error {
	const tries, least = 40, 24 * time.Second
	began := time.Now()
	var flows errgroup.Group
	for _, f := range m.Scene.Flows {
		flows.Go(func() error {
			f.Rate, f.Size, f.TCP = 10, 100, false
			for range tries {
				score, err := m.Stream(f).Run(ctx, time.Now(), 500*time.Millisecond)
				if err = cmp.Or(m.CheckOthers(), err); err != nil || score.Delivered > 0 {
					return err
				}
			}
			return fmt.Errorf("%w from node %d to %v", testbed.ErrNoWay, f.From, f.Destination())
		})
	}
	if err := flows.Wait(); err != nil {
		return err
	}
	testbed.Sleep(ctx, max(max(least, 10*m.Scene.Interval)-time.Since(began), 4*time.Second))
	return ctx.Err()
}
