package driverhooks

import (
	"cmp"
	"slices"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// An interface may be a VLAN, a macvlan or a bridge on a radio. The radio then reports on the frames of all that are on it, and by station.

// maxStations bounds the neighbours that are known to be behind another's radio.
const maxStations = 1024

func (d *Device) isStacked() bool { return d.stack.Radio.Index != d.iface.Index }

func (d *Device) radioMAC() mesh.MAC { return mesh.MAC(d.stack.Radio.HardwareAddr) }

// unstack leaves a frame its packet only if this interface has sent it. It returns
// the neighbour that the frame was for, if that is not the station which was to take it.
func (d *Device) unstack(f *fate) (neighbour mesh.MAC) {
	if !d.isStacked() {
		return mesh.MAC{}
	}
	if !slices.Equal(f.Untag(), d.stack.VLANs) || mesh.MAC(cmp.Or(f.Source, f.Transmitter)) != d.mac {
		f.EtherType, f.Payload = 0, nil
		return mesh.MAC{}
	}
	// With forwarding off, a frame goes no further than its receiver, or a device on that.
	if neighbour = f.Destination; d.meshForwards || !neighbour.IsUnicast() || neighbour == f.Receiver || f.MeshDestination != f.Receiver {
		return mesh.MAC{}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stations == nil || len(d.stations) >= maxStations {
		d.stations = map[mesh.MAC]mesh.MAC{}
	}
	d.stations[neighbour] = f.Receiver
	return neighbour
}

func (d *Device) stationOf(neighbour mesh.MAC) mesh.MAC {
	d.mu.Lock()
	defer d.mu.Unlock()
	return cmp.Or(d.stations[neighbour], neighbour)
}

// emitForStation reports on each neighbour that is behind the event's station, or else on the station itself.
func (d *Device) emitForStation(e feedback.Event, emit func(feedback.Event)) {
	var behind []mesh.MAC
	d.mu.Lock()
	for neighbour, station := range d.stations {
		if station == e.Neighbour {
			behind = append(behind, neighbour)
		}
	}
	d.mu.Unlock()
	if len(behind) == 0 {
		emit(e)
	}
	for _, e.Neighbour = range behind {
		emit(e)
	}
}
