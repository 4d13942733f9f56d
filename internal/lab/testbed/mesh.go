// Package testbed runs real ulfrad processes on the kernel's IP stack, each in
// a network namespace, over the radios of one tier.
package testbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// Interface is the name of every node's radio.
const Interface = "w0"

// Radios is a tier: what gives a node its interface, and joins that to the medium.
type Radios interface {
	medium.Radios
	// Attach gives the node its Interface, up and with its MAC, and sends its frames to the air.
	Attach(node int, ns *netns.Namespace, air *medium.Live) error
	// Ready waits until neighbours can exchange frames.
	Ready(ctx context.Context, s scene.Scene) error
	// DaemonFlags are what an operator of such radios would have to tell ulfrad.
	DaemonFlags() []string
	// HaveDrivers reports whether ulfrad can ask them by nl80211.
	HaveDrivers() bool
	Close()
}

// Node is one node of a mesh.
type Node struct {
	*netns.Namespace
	Client *netns.Namespace // the host on its LAN, if it has one
	Server *netns.Namespace // the host on its LAN of the servers' numbers
	Host   *netns.Namespace // the one that is bridged in, and has the node's address
	Ulfrad string           // the program that Start runs
	Daemon *Daemon          // nil if it runs none
	flags  []string
	Others []*Process // its other programs, oldest first
}

// Mesh is the nodes of a scene, and the air between them.
type Mesh struct {
	Scene    scene.Scene
	Air      *medium.Live
	Device   string           // that routing uses: Interface, or one that is stacked on it
	Internet *netns.Namespace // nil with no gateways

	nodes     []*Node
	radios    Radios
	ulfrad    string
	directory string
	stopAir   context.CancelFunc
	airing    sync.WaitGroup
	others    context.Context // ends with the first of the other programs that was not stopped
	loseOther context.CancelCauseFunc
}

// Build makes the nodes, with no daemons yet. The mesh takes over the radios.
func Build(ctx context.Context, s scene.Scene, radios Radios, ulfrad string) (_ *Mesh, err error) {
	air, err := medium.NewLive(s, radios)
	if err != nil {
		radios.Close()
		return nil, err
	}
	m := &Mesh{Scene: s, Air: air, Device: Interface, radios: radios, ulfrad: ulfrad}
	airing, stop := context.WithCancel(context.Background())
	m.stopAir = stop
	m.others, m.loseOther = context.WithCancelCause(context.Background())
	m.airing.Go(func() { m.Air.Run(airing) })
	defer func() {
		if err != nil {
			m.Close()
		}
	}()
	if m.directory, err = os.MkdirTemp("", "ulfralab"); err != nil {
		return nil, err
	}
	for number := 1; number <= s.Nodes; number++ {
		ns, err := netns.New()
		if err != nil {
			return nil, err
		}
		m.nodes = append(m.nodes, &Node{Namespace: ns, Ulfrad: ulfrad})
		// There is no router to solicit. A kernel without IPv6 has no such setting.
		_ = ns.Sysctl("ipv6/conf/default/router_solicitations", "0")
		if err := radios.Attach(number, ns, m.Air); err != nil {
			return nil, err
		}
		if err := ns.Up(Interface, fmt.Sprintf("%v/%d", scene.Address(number), scene.Prefix.Bits())); err != nil {
			return nil, err
		}
	}
	if err := radios.Ready(ctx, s); err != nil {
		return nil, err
	}
	return m, nil
}

// Node returns a node by its number.
func (m *Mesh) Node(number int) *Node { return m.nodes[number-1] }

// Start starts ulfrad on a node.
func (m *Mesh) Start(ctx context.Context, number int, flags ...string) (err error) {
	n := m.Node(number)
	n.flags = flags
	args := slices.Concat([]string{"--interface", Interface}, m.radios.DaemonFlags(), flags)
	if n.Daemon, err = StartDaemon(ctx, n.Namespace, n.Ulfrad, m.Path(number, "ulfrad"), args...); err != nil {
		return fmt.Errorf("node %d: %w", number, err)
	}
	if m.Scene.IsSlow(number) {
		return guest.Limit(n.Daemon.cmd.Process.Pid, scene.SlowQuota, scene.SlowPeriod)
	}
	return nil
}

// Beside returns the path of a file in the directory of ulfrad.
func (m *Mesh) Beside(name string) string { return filepath.Join(filepath.Dir(m.ulfrad), name) }

// Path returns a file name of a node's own, that goes with the mesh.
func (m *Mesh) Path(number int, name string) string {
	return filepath.Join(m.directory, fmt.Sprint(name, number))
}

// StartOther starts another program on a node, until the mesh is closed.
func (m *Mesh) StartOther(number int, program string, args ...string) error {
	n := m.Node(number)
	p, err := StartProcess(n.Namespace, exec.Command(program, args...))
	if err != nil {
		return err
	}
	n.Others = append(n.Others, p)
	go func() {
		<-p.exited
		if !p.stopped.Load() {
			m.loseOther(fmt.Errorf("node %d: %s has ended with %v: %s", number, program, p.cmd.ProcessState, p.Output()))
		}
	}()
	return nil
}

// CheckOthers fails if one of those programs has ended by itself, and gives its output.
func (m *Mesh) CheckOthers() error { return context.Cause(m.others) }

// OnOtherEnded has another goroutine call a function as soon as CheckOthers would fail.
func (m *Mesh) OnOtherEnded(call func(error)) (stop func() bool) {
	return context.AfterFunc(m.others, func() { call(m.CheckOthers()) })
}

// StartAll starts ulfrad on every node.
func (m *Mesh) StartAll(ctx context.Context, flags ...string) error {
	for number := 1; number <= len(m.nodes); number++ {
		if err := m.Start(ctx, number, flags...); err != nil {
			return err
		}
	}
	return nil
}

// Close stops the daemons, and leaves nothing behind.
func (m *Mesh) Close() {
	var stopping sync.WaitGroup
	for _, n := range m.nodes {
		for _, p := range n.Others {
			stopping.Go(func() { p.Stop(syscall.SIGKILL) })
		}
		if n.Daemon != nil {
			stopping.Go(func() { n.Daemon.Stop(syscall.SIGTERM) })
		}
	}
	stopping.Wait()
	m.stopAir()
	m.airing.Wait()
	m.radios.Close()
	for _, n := range m.nodes {
		n.Close()
		for _, host := range []*netns.Namespace{n.Client, n.Server, n.Host} {
			if host != nil {
				host.Close()
			}
		}
	}
	if m.Internet != nil {
		m.Internet.Close()
	}
	if m.directory != "" {
		_ = os.RemoveAll(m.directory)
	}
}
