package testbed

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/plugin"
)

// A tap has no nl80211. So the lab stands in for its driver on each node's bus, as the plugin for a radio that is no Wi-Fi
// would: it tells the quality of the links, and purges the queues.

const qualityInterval = 250 * time.Millisecond

// Drive does that until stop is called. Real radios need none of it.
func (m *Mesh) Drive(ctx context.Context) (stop func(), err error) {
	ctx, cancel := context.WithCancel(ctx)
	var drivers sync.WaitGroup
	for i, n := range m.nodes {
		if n.Daemon == nil || m.radios.HaveDrivers() || m.Scene.Driver == scene.Ethernet || err != nil {
			continue
		}
		err = n.Do(func() error {
			radio, err := net.InterfaceByName(Interface)
			if err != nil {
				return err
			}
			bus, err := plugin.Dial(plugin.ClientConfig{})
			if err == nil {
				drivers.Go(func() { m.purgeFor(ctx, i+1, bus) })
				drivers.Go(func() { m.tellQualities(ctx, i+1, radio.Index, bus) })
			}
			return err
		})
	}
	return func() {
		cancel()
		drivers.Wait()
	}, err
}

func (m *Mesh) purgeFor(ctx context.Context, node int, bus *plugin.Client) {
	defer func() { _ = bus.Close() }()
	for {
		event, err := bus.Receive(ctx)
		if err != nil && !errors.Is(err, plugin.ErrRefused) {
			return
		}
		if purge, isPurge := event.(plugin.PurgeQueue); isPurge {
			m.Air.Purge(node, scene.NodeOf([6]byte(purge.MAC)), purge.Flows)
		}
	}
}

func (m *Mesh) tellQualities(ctx context.Context, node, radio int, bus *plugin.Client) {
	for Sleep(ctx, qualityInterval) {
		for _, l := range m.Air.Qualities(node) {
			mac := scene.MAC(l.Neighbour)
			// It fails while the daemon is killed.
			_ = bus.Send(plugin.Quality{Interface: radio, MAC: mac[:], Signal: l.Signal, Bitrate: l.Bitrate, Frames: l.Frames, Retries: l.Retries})
		}
	}
}
