package daemon

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// A node may be in two meshes: one routed at IP, and one of batman-adv. Each has a daemon, with its own node and loop.
// The first has the bus, and starts, asks and stops the second, which is its companion.

// pairing is a daemon's part in that.
type pairing struct {
	other       *daemon // nil on a node with one mesh
	isCompanion bool
	// twins has, by the name of each interface, those of the other daemon that are on the same radio.
	twins map[string][]int
}

func (d *daemon) pair(companion *daemon) {
	d.other, companion.other, companion.isCompanion = companion, d, true
	d.findTwins()
	companion.findTwins()
}

func (d *daemon) findTwins() {
	radioOf := func(index int) int { return stacked.Under(&net.Interface{Index: index}).Radio.Index }
	d.twins = map[string][]int{}
	for i, name := range d.config.Interfaces {
		radio := radioOf(d.mesh.Interfaces[i])
		d.twins[name] = slices.DeleteFunc(slices.Clone(d.other.mesh.Interfaces), func(other int) bool { return radioOf(other) != radio })
	}
}

func (d *daemon) hasCompanion() bool { return d.other != nil && !d.isCompanion }

func (d *daemon) startCompanion() error {
	if !d.hasCompanion() {
		return nil
	}
	go d.other.start()
	select {
	case <-d.other.ready:
		return nil
	case <-d.other.alive.Done():
		return context.Cause(d.other.alive)
	}
}

// awaitCompanion fails if that does, so that both start afresh.
func (d *daemon) awaitCompanion(ctx context.Context) error {
	if !d.hasCompanion() {
		return nil
	}
	select {
	case <-ctx.Done():
		return nil
	case <-d.other.alive.Done():
		return errors.Join(errors.New("the mesh of batman-adv is no longer served"), context.Cause(d.other.alive))
	}
}

func (d *daemon) stopCompanion() error {
	if d.hasCompanion() {
		d.other.stop()
		<-d.other.alive.Done()
		d.final.Add(d.other.final)
	}
	return nil
}

// share tells the other daemon what this one has found of a link on their radio. Neither loop may wait for the other.
func (d *daemon) share(e control.Event) {
	mac, err := net.ParseMAC(e.MAC)
	if err != nil || (e.Kind != control.Suspect && e.Kind != control.Veto && e.Kind != control.Up) {
		return
	}
	for _, iface := range d.twins[e.Interface] {
		select {
		case d.other.feedback <- node.Shared{Link: mesh.Link{Interface: iface, MAC: mesh.MAC(mac)}, Failed: e.Kind == control.Suspect}:
		default: // it has its own probes
		}
	}
}

// answerForBoth serves a request, from outside the loops.
func (d *daemon) answerForBoth(request control.Request) control.Reply {
	switch {
	case !d.hasCompanion() || request.Command == control.GetRoutes || request.Command == control.SetHandoff:
		return d.answer(request)
	case request.Command == control.GetPaths:
		return d.other.answer(request)
	case request.Cut != nil && slices.Contains(d.other.config.Interfaces, request.Cut.Interface):
		return d.other.answer(request)
	case request.Command == control.CutLink:
		return d.answer(request)
	}
	reply, second := d.answer(request), d.other.answer(request)
	if reply.Error != "" || second.Error != "" {
		return control.Reply{Error: cmp.Or(reply.Error, second.Error)}
	}
	reply.Join(second)
	return reply
}
