package daemon

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/balance"
	"github.com/ulfra/ulfra/internal/bridge"
	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/kernel"
	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/internal/wire"
)

const (
	// meterInterval is how often the rates of flows are read, while any might be balanced.
	meterInterval = 200 * time.Millisecond
	// sendRoom is what a socket may have in the radio's queue.
	sendRoom = 2 << 20
)

// balancing is the kernel's side of it. The loop owns all but the queue.
type balancing struct {
	queue    *kernel.Queue
	plan     balance.Plan
	metering bool
	steered  time.Time
	metered  time.Time
	bytes    map[balance.Flow]uint64
	unsent   uint64
}

// senders put frames in a device's ordinary queue.
type senders struct{ ipv4, ipv6, asks *wire.Wire }

// openBalancing falls back to detours on a kernel that cannot do it.
func (d *daemon) openBalancing() error {
	if d.config.Multipath != multipath.Balance {
		return nil
	}
	if err := d.divertFlows(); err != nil {
		d.config.Multipath = multipath.Detour
		d.goWithout(control.Balancing, err)
		return nil
	}
	for _, dev := range d.devices {
		s := &senders{}
		for etherType, w := range map[uint16]**wire.Wire{dot11.IPv4: &s.ipv4, dot11.IPv6: &s.ipv6, bridge.EtherType: &s.asks} {
			opened, err := wire.OpenSender(&net.Interface{Index: dev.Index()}, etherType)
			if err != nil {
				return fmt.Errorf("%s: %w", dev.name, err)
			}
			d.onExit(func() { _ = opened.Close() })
			wire.Prefer(opened.Conn, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendRoom)
			*w = opened
		}
		dev.senders = s
	}
	return nil
}

func (d *daemon) divertFlows() error {
	if d.table == nil {
		return errors.New("balancing needs nftables and NFQUEUE")
	}
	queue, err := kernel.OpenFlowQueue(d.mesh.Interfaces, d.mesh.MTU, func(p balance.Packet) {
		d.post(func(now time.Time) { d.node.Balance.Take(now, p) })
	})
	if err != nil {
		return err
	}
	d.onExit(queue.Close)
	if err := d.table.EnableBalancing(queue.Number()); err != nil {
		return err
	}
	d.balancing = &balancing{queue: queue}
	return nil
}

// restoreBalancing is for a table that has been installed again.
func (d *daemon) restoreBalancing() error {
	b := d.balancing
	if b == nil {
		return nil
	}
	return errors.Join(d.table.EnableBalancing(b.queue.Number()), d.table.Steer(b.metering, b.plan))
}

// spread carries out the balancer's work. A flow is queued before a neighbour is told of it.
func (d *daemon) spread(now time.Time, work balance.Work) {
	b := d.balancing
	if b == nil {
		return
	}
	for _, s := range work.Sends {
		senders := d.device(s.To.Interface).senders
		w := senders.ipv4
		if s.Data[0]>>4 == 6 {
			w = senders.ipv6
		}
		if w.Send(s.To.MAC, s.Data) != nil {
			b.unsent++
		}
	}
	b.queue.Settle(work.Passed, work.Taken)
	if work.PlanChanged {
		b.plan = work.Plan
		d.steerFlows(now)
	}
	for _, m := range work.Messages {
		// One that cannot be sent is as if lost, and another follows.
		if dev := d.device(m.To.Interface); m.Queues() {
			_ = dev.senders.asks.Send(m.To.MAC, m.Marshal())
		} else {
			_ = dev.talk.Send(m.To.MAC, m.Marshal())
		}
	}
}

func (d *daemon) steerFlows(now time.Time) {
	b := d.balancing
	b.steered = now
	d.checkTable(now, d.table.Steer(b.metering, b.plan))
}

// meter tells the balancer of the flows that leave, renews the kernel's lease, and returns when it is next due.
func (d *daemon) meter(now time.Time) time.Time {
	b := d.balancing
	if b == nil {
		return time.Time{}
	}
	if wanted := d.node.Paths.HasAlternates() || d.node.Balance.Active(); wanted != b.metering {
		b.metering = wanted
		d.steerFlows(now)
		d.readMeter(now)
	}
	if !b.metering {
		return time.Time{}
	}
	if now.Sub(b.metered) >= meterInterval {
		d.node.Balance.Meter(now, d.readMeter(now))
		if len(b.plan.Leaving)+len(b.plan.Arriving) > 0 && now.Sub(b.steered) >= kernel.FlowLease/3 {
			d.steerFlows(now)
		}
		return now
	}
	return b.metered.Add(meterInterval)
}

func (d *daemon) readMeter(now time.Time) (uses []balance.Use) {
	b := d.balancing
	bytes, err := d.table.Metered()
	d.checkTable(now, err)
	for flow, count := range bytes {
		if before := b.bytes[flow]; count > before {
			uses = append(uses, balance.Use{Flow: flow, Rate: float64(count-before) / now.Sub(b.metered).Seconds()})
		}
	}
	b.bytes, b.metered = bytes, now
	return uses
}

// addShares notes on each route the flows that take it.
func (d *daemon) addShares(now time.Time, routes []control.Route) {
	for _, f := range d.node.Balance.Flows(now) {
		prefix := d.node.Salvage.RouteFor(f.Destination).Prefix
		i := slices.IndexFunc(routes, func(r control.Route) bool { return r.Destination == prefix })
		if i < 0 {
			continue // it ends here
		}
		row := control.Flow{
			Source: f.Source, Destination: f.Destination, Stage: string(f.Stage), Reason: string(f.Reason),
			Price: finite(f.Price), Held: f.Held, Rate: uint64(8 * f.Rate), OnePathRate: uint64(8 * f.Plain),
		}
		for _, p := range f.Paths {
			row.Paths = append(row.Paths, control.Share{
				NextHop: p.Address, Interface: d.device(p.Interface).name, Share: p.Share, Price: finite(p.Price), Delay: control.InMilliseconds(p.Delay),
			})
		}
		routes[i].Flows = append(routes[i].Flows, row)
	}
}

func finite(price balance.Price) *int {
	if price == balance.Infinite {
		return nil
	}
	return new(int(price))
}

func (d *daemon) balanceStats() control.BalanceStats {
	c := d.node.Balance.Counts()
	s := control.BalanceStats{
		Packets: c.Packets, Rescued: c.Rescued, Marked: c.Marked, Dropped: c.Dropped, Reordered: c.Reordered, GapsLost: c.GapsLost,
		GapsExpired: c.GapsExpired, Trials: c.Trials, Fallbacks: c.Fallbacks, Refused: c.Refused, Malformed: c.Malformed,
	}
	if d.balancing != nil {
		s.Unsent = d.balancing.unsent
	}
	return s
}
