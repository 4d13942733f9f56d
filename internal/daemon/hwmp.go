package daemon

import (
	"fmt"
	"math/rand/v2"
	"net"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/config"
	"github.com/ulfra/ulfra/internal/control"
	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/internal/hwmp"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

func (d *daemon) openMeshPoints() error {
	if d.config.Routing != config.HWMP {
		return nil
	}
	for _, dev := range d.devices {
		iface, err := net.InterfaceByName(dev.name)
		if err == nil {
			dev.meshPoint, err = hwmp.OpenMeshPoint(iface)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", dev.name, err)
		}
		d.onExit(dev.meshPoint.Close)
		dev.repairer = hwmp.New(dev.meshPoint, d.linkStates(dev), d.config.Salvage, rand.Uint64())
	}
	return nil
}

func (d *daemon) linkStates(dev *device) func(driverhooks.MAC) veto.State {
	return func(peer driverhooks.MAC) veto.State {
		return d.node.Monitor.State(monitor.Key{Interface: dev.Index(), MAC: peer})
	}
}

// repairPaths returns when it is next due, or zero.
func (d *daemon) repairPaths(now time.Time, links []monitor.Event) (next time.Time) {
	for _, dev := range d.devices {
		if dev.repairer == nil {
			continue
		}
		for _, e := range links {
			if e.Interface == dev.Index() && e.Verdict == veto.Declared {
				dev.repairer.Down(e.MAC)
			}
		}
		for _, r := range dev.repairer.Step(now) {
			if d.history.MeshPath(now, dev.Index(), r); !r.Via.IsUnicast() {
				continue
			}
			via := control.Neighbour{Interface: dev.name, MAC: r.Via.String()}
			d.control.Publish(control.Event{Time: now, Kind: control.Repair, Neighbour: via, Path: r.Destination.String(), After: control.InMilliseconds(r.Lasted)})
		}
		next = deadline.Earliest(next, dev.repairer.Deadline())
	}
	return next
}

func (d *daemon) meshPaths() control.Reply {
	if d.config.Routing != config.HWMP {
		return control.Reply{Error: "mesh paths are for routing hwmp; see routes"}
	}
	mesh := &control.MeshPaths{Peers: []control.Peer{}, Paths: []control.MeshPath{}}
	for _, dev := range d.devices {
		state := d.linkStates(dev)
		for _, peer := range dev.meshPoint.Peers() {
			mesh.Peers = append(mesh.Peers, control.Peer{Interface: dev.name, MAC: peer.String(), Link: state(peer).String()})
		}
		for _, p := range dev.meshPoint.Paths() {
			row := control.MeshPath{
				Interface: dev.name, Destination: driverhooks.MAC(p.Destination).String(), Active: p.Active, Held: dev.repairer.Held(p.Destination),
				Hops: p.Hops, Metric: p.Metric, Sequence: p.Sequence, Expires: control.InMilliseconds(p.Expires),
			}
			if via := driverhooks.MAC(p.NextHop); via.IsUnicast() {
				row.NextHop, row.Link = via.String(), state(via).String()
			}
			mesh.Paths = append(mesh.Paths, row)
		}
	}
	return control.Reply{Paths: mesh}
}
