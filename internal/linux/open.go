package linux

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/bpf/steer"
	"github.com/ulfra/ulfra/internal/linux/hail"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/routes"
)

// Config describes a host.
type Config struct {
	// Wanted is the profile that the settings ask for.
	Wanted node.Profile
	// NeedsFilter, if set, says why the node cannot go on without a packet filter.
	NeedsFilter string

	Feedback          func(iface string) feedback.Source
	MonitorInterfaces map[string]string
	KeyFile           string // empty for an open mesh
	MTU               int    // the smallest in the mesh
	RedundantClasses  []uint8
	BatmanDevice      int
	// IsSecond is set if another host of this process is open, and has swept already.
	IsSecond bool

	// Introduce says what the neighbours are told of a node with that profile.
	Introduce func(node.Profile) hail.Answer

	// Post takes the node's inputs, from several goroutines. Queued packets may come before Run is called.
	Post func(node.Input)
	Log  *slog.Logger
}

// Open prepares the machine, and lowers the wanted profile to what it can do. The host must be closed even after an error.
func Open(c Config) (*Host, error) {
	h := &Host{config: c, profile: c.Wanted, log: c.Log, originatorsWanted: make(chan struct{}, 1)}
	h.onClose(h.closeDevices)
	// What can be refused comes first. What a crash has left is swept before anything takes its place,
	// the other features need the filter, and the sockets depend on which features remain.
	for _, step := range []func() error{h.openDevices, h.sweep, h.openOriginators, h.openSteering, h.openOverrides,
		h.openFilter, h.openBalancing, h.openCopying, h.openBypasses, h.openSockets} {
		if err := step(); err != nil {
			return h, err
		}
	}
	return h, nil
}

// Profile returns what the node can do here.
func (h *Host) Profile() node.Profile { return h.profile }

// Close undoes every change.
func (h *Host) Close() (err error) {
	h.closeCut()
	for _, undo := range slices.Backward(h.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func (h *Host) onClose(undo func()) {
	h.undo = append(h.undo, func() error {
		undo()
		return nil
	})
}

// goWithout says so in the log, and in the profile, which outlasts the log.
func (h *Host) goWithout(feature control.Feature, cause error) {
	h.profile = h.profile.Without(feature, cause)
	h.log.Warn(fmt.Sprintf("%v; detection goes on without %s", cause, feature), "multipath", h.profile.Multipath)
}

// sweep removes what a daemon that was killed has left, whatever its settings were: its routes
// forward still, its sysctls are set, and its table would feed the next queue of that number.
func (h *Host) sweep() error {
	if h.config.IsSecond {
		return nil
	}
	err := errors.Join(routes.Sweep(), steer.Sweep())
	table, noNftables := kernel.OpenTable(nil)
	if noNftables != nil {
		return err
	}
	defer table.Close()
	if !table.Exists() {
		return err
	}
	return errors.Join(err, table.LeftSysctls().Restore(), table.Remove())
}

func (h *Host) openOverrides() (err error) {
	if h.overrides, err = routes.OpenOverrides(); err != nil {
		return err
	}
	if h.profile.Filters {
		h.startJanitor()
	}
	h.undo = append(h.undo, h.overrides.Close)
	if h.lookups, err = kernel.OpenLookups(h.profile.Indexes()); err == nil {
		h.onClose(h.lookups.Close)
	}
	return err
}

// openFilter may fail beside another routing daemon, which needs no queue to route.
func (h *Host) openFilter() error {
	if !h.profile.Filters {
		return nil
	}
	err := h.divertPackets()
	switch {
	case !errors.Is(err, kernel.ErrNoQueue):
		return err
	case h.config.NeedsFilter != "":
		return fmt.Errorf("%w; %s", err, h.config.NeedsFilter)
	}
	h.goWithout(control.Salvage, err)
	return nil
}

func (h *Host) divertPackets() (err error) {
	r := &reinjector{overrides: h.overrides, lookups: h.lookups, interfaces: h.profile.Indexes(), mtu: h.config.MTU}
	opened := make(chan struct{})
	r.queue, err = kernel.OpenQueue(func(p kernel.QueuedPacket) {
		<-opened // another program's rule may feed the queue before it is noted here
		h.config.Post(node.Queued(r.admit(p)))
	})
	close(opened)
	if err != nil {
		return err
	}
	h.onClose(r.queue.Close)
	if r.table, err = kernel.OpenTable(r.interfaces); err != nil {
		return err
	}
	h.onClose(r.table.Close)
	h.undo = append(h.undo, r.table.Remove)
	if err := r.table.Install(r.queue.Number()); err != nil {
		return err
	}
	if r.raw, err = kernel.OpenRawSockets(); err != nil {
		return err
	}
	h.onClose(r.raw.Close)
	h.table, h.reinjector = r.table, r
	return nil
}

func (h *Host) openBalancing() error {
	if h.profile.Multipath != multipath.Balance {
		return nil
	}
	if err := h.divertFlows(); err != nil {
		h.goWithout(control.Balancing, err)
	}
	return nil
}

func (h *Host) divertFlows() (err error) {
	if !h.profile.Filters {
		return errors.New("balancing needs nftables and NFQUEUE")
	}
	interfaces := h.profile.Indexes()
	h.flowQueue, err = kernel.OpenQueue(func(p kernel.QueuedPacket) {
		h.config.Post(node.FlowPacket(balance.Packet{
			ID: p.ID, Data: p.Data, From: mesh.Link{Interface: p.In, MAC: p.From},
			Arriving: p.Out == 0 && slices.Contains(interfaces, p.In), Leaving: slices.Contains(interfaces, p.Out) && len(p.Data) <= h.config.MTU,
		}))
	})
	if err != nil {
		return err
	}
	h.onClose(h.flowQueue.Close)
	return h.table.EnableBalancing(h.flowQueue.Number())
}

func (h *Host) openCopying() error {
	duplicates := h.profile.Multipath == multipath.Redundant
	if !duplicates && !h.profile.Upstream {
		return nil
	}
	err := errors.New("copies need nftables and NFQUEUE")
	if h.profile.Filters {
		err = h.table.EnableCopying(kernel.Copying{
			MTU: h.config.MTU, NumberAll: h.profile.Upstream, Duplicates: duplicates, Classes: h.config.RedundantClasses,
		})
	}
	if err != nil {
		h.goWithout(control.Copies, err)
	}
	return nil
}

func (h *Host) openBypasses() error {
	if h.profile.Bypass == node.NoBypass {
		return nil
	}
	if err := h.overrides.EnableBypasses(); err != nil {
		h.goWithout(control.Bypasses, err)
	}
	return nil
}

// EnableRelaying sets the sysctls that a mesh router needs, on the mesh's interfaces and on those of its LANs.
func (h *Host) EnableRelaying(lans []string) error {
	return h.restoreOnClose(h.table.EnableRelaying(h.names(), lans))
}

// QuickenARP sets those of them that another routing daemon would not.
func (h *Host) QuickenARP() error { return h.restoreOnClose(h.table.QuickenARP(h.names())) }

// TolerateGaps sets the one by which connections can go round this node and come back.
func (h *Host) TolerateGaps() error { return h.restoreOnClose(h.table.TolerateGaps()) }

func (h *Host) restoreOnClose(old kernel.Sysctls, err error) error {
	h.undo = append(h.undo, old.Restore)
	return err
}

func (h *Host) names() (names []string) {
	for _, iface := range h.profile.Interfaces {
		names = append(names, iface.Name)
	}
	return names
}
