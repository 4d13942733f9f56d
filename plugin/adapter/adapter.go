// Package adapter tells a routing daemon that knows nothing of ulfra which links
// are down, by a means that the daemon already has. An adapter is a client of
// the bus like any other: ulfrad runs one, and so can another program.
package adapter

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"

	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/internal/babeld"
	"github.com/ulfra/ulfra/plugin/internal/bfd"
	"github.com/ulfra/ulfra/plugin/internal/follow"
	"github.com/ulfra/ulfra/plugin/internal/frr"
)

// Daemon names an adapter.
type Daemon string

// The adapters.
const (
	Babeld Daemon = "babeld"
	BFD    Daemon = "bfd" // for any daemon that runs BFD itself, such as BIRD
	FRR    Daemon = "frr" // the data plane of FRR's bfdd
)

// DefaultFRRSocket is the --dplaneaddr that FRR's manual suggests.
const DefaultFRRSocket = "/var/run/frr/bfdd_dplane.sock"

// Config describes an adapter.
type Config struct {
	Daemon     Daemon
	Interfaces []int  // those of the mesh
	FRRSocket  string // empty for the default
	// Authenticates, if set, is told whether the daemon's own messages of Babel,
	// OSPFv2 or BFD are authenticated, once some have been seen, and again if that changes.
	Authenticates func(bool)
	// Tells, if set, is called just before the daemon is told that a hop's link is down.
	Tells func(plugin.Hop)
	// IsWay, if set, reports whether a way over another interface counts. One over a tunnel that runs over the mesh should not.
	IsWay func(iface int) bool
	Log   *slog.Logger // nil for none
}

// Status is an adapter's account of itself.
type Status struct {
	Neighbours int    // that the daemon was lately heard to have, and can be told of
	Told       uint64 // times that it was told of a link that is down
	Problem    string // why it cannot be told, if so
}

// Adapter joins one daemon to the bus.
type Adapter struct {
	host     *follow.Host
	notifier follow.Notifier
}

// Open opens the sockets, in the caller's network namespace. It needs
// CAP_NET_ADMIN and CAP_NET_RAW. Neither ulfrad nor the daemon need run yet.
func Open(c Config) (*Adapter, error) {
	if c.Daemon != Babeld && c.Daemon != BFD && c.Daemon != FRR {
		return nil, fmt.Errorf("there is no adapter for %q", c.Daemon)
	}
	if c.Authenticates == nil {
		c.Authenticates = func(bool) {}
	}
	host, err := follow.NewHost(c.Interfaces, cmp.Or(c.Log, slog.New(slog.DiscardHandler)), c.Authenticates)
	if err != nil {
		return nil, err
	}
	host.Tells, host.IsWay = c.Tells, c.IsWay
	a := &Adapter{host: host}
	switch c.Daemon {
	case Babeld:
		a.notifier, err = babeld.Open(host)
	case BFD:
		a.notifier, err = bfd.OpenNotifier(host)
	case FRR:
		a.notifier, err = frr.Open(host, cmp.Or(c.FRRSocket, DefaultFRRSocket))
	}
	if err != nil {
		host.Close()
		return nil, err
	}
	return a, nil
}

// Run serves until the context ends. It may be called once.
func (a *Adapter) Run(ctx context.Context) error { return a.host.Run(ctx, a.notifier) }

// Status may be called at any time.
func (a *Adapter) Status() Status { return Status(a.host.Status()) }

// Close closes the sockets, after Run has returned.
func (a *Adapter) Close() {
	a.notifier.Close()
	a.host.Close()
}
