package daemon

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/bridge"
	"github.com/ulfra/ulfra/internal/wire"
	"github.com/ulfra/ulfra/monitor"
)

// openTalk opens the sockets on which neighbours speak of bridges and of balancing.
func (d *daemon) openTalk() (err error) {
	if !d.bridging && d.balancing == nil {
		return nil
	}
	for _, dev := range d.devices {
		if dev.talk, err = wire.Open(&net.Interface{Index: dev.Index()}, bridge.EtherType, true); err != nil {
			return fmt.Errorf("%s: %w", dev.name, err)
		}
		d.onExit(func() { _ = dev.talk.Close() })
	}
	return nil
}

func (d *daemon) readTalk(ctx context.Context, dev *device) error {
	defer context.AfterFunc(ctx, func() { _ = dev.talk.Close() })()
	err := wire.Read(dev.talk.Conn, balance.MaxMessage, func(mac driverhooks.MAC, frame []byte) {
		from := monitor.Key{Interface: dev.Index(), MAC: mac}
		switch balances := len(frame) > 0 && frame[0] == balance.Tag; {
		case balances && d.balancing != nil:
			frame = bytes.Clone(frame)
			d.post(func(now time.Time) { d.node.Balance.Receive(now, from, frame) })
		case !balances && d.bridging:
			d.takeBridging(dev, from, frame)
		}
	})
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("%s: %w", dev.name, err)
}
