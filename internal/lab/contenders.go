package lab

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Contender is a way to route a mesh.
type Contender struct {
	Name string
	peers.Router
	// Timer is the router's, or zero as it is shipped.
	Timer     time.Duration
	WithUlfra bool
	NoBypass  bool
}

// Contenders are ulfra and its peers: as shipped, as shipped with ulfra beside them, with and
// without bypasses, and then with ever shorter timers, until past those at which their routes hold still.
var Contenders = slices.Concat(
	[]Contender{{Name: "ulfra", WithUlfra: true}},
	entries(peers.Babeld, 500, 200, 100, 50),
	entries(peers.BIRD, 100, 40, 20),
	entries(peers.FRR, 100, 40),
	entries(peers.Olsrd, 500, 200, 100),
	entries(peers.Batman, 400, 200),
	entries(peers.BatmanV, 400, 200),
	entries(peers.HWMP, 1000, 500, 250),
)

func entries(r peers.Router, milliseconds ...int) []Contender {
	all := []Contender{{Name: r.Name, Router: r}}
	if r.Routing != "" {
		all = append(all, Contender{Name: r.Name + " + ulfra", Router: r, WithUlfra: true})
	}
	if r.Routing != "" && !r.Routing.IsLayer2() {
		all = append(all, Contender{Name: r.Name + " + ulfra, no bypass", Router: r, WithUlfra: true, NoBypass: true})
	}
	for _, timer := range milliseconds {
		all = append(all, Contender{Name: fmt.Sprintf("%s, %d ms", r.Name, timer), Router: r, Timer: time.Duration(timer) * time.Millisecond})
	}
	return all
}

func contender(name string) Contender {
	return Contenders[slices.IndexFunc(Contenders, func(c Contender) bool { return c.Name == name })]
}

func (c Contender) start(ctx context.Context, m *testbed.Mesh, node int, more []string) error {
	if c.Start == nil {
		return m.Start(ctx, node, more...)
	}
	if err := c.Start(m, node, peers.Options{Timer: c.Timer, WithUlfra: c.WithUlfra}); err != nil || !c.WithUlfra {
		return err
	}
	flags := slices.Concat(c.Flags(m, node), more)
	if c.NoBypass {
		flags = append(flags, "--bridge", string(config.BypassOff))
	}
	return m.Start(ctx, node, flags...)
}
