package linux

import (
	"fmt"
	"net"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/internal/multipath"
	"github.com/ulfra/ulfra/internal/node"
	"github.com/ulfra/ulfra/internal/wire"
)

// sendRoom is what the ordinary socket may have in the radio's queue.
const sendRoom = 2 << 20

// device is a watched interface, with the sockets that the profile needs on it.
type device struct {
	*driverhooks.Device
	name      string
	peers     *wire.Wire // for the messages of neighbouring ulfrads
	ordinary  *wire.Wire // sends frames that wait in the device's ordinary queue
	meshPoint *meshPoint
}

func (h *Host) openDevices() error {
	p := h.profile
	for _, iface := range p.Interfaces {
		hooks, err := driverhooks.Open(driverhooks.Config{
			Interface: iface.Name, Source: h.config.Feedback(iface.Name), MonitorInterface: h.config.MonitorInterfaces[iface.Name], HelloInterval: p.HelloInterval,
			KeepCopies: keepsSentLog(p), AlwaysCopy: p.Upstream, MeshForwards: p.Layer == node.MeshPoint, Log: h.log,
		})
		if err != nil {
			return err
		}
		d := &device{Device: hooks, name: iface.Name}
		h.devices = append(h.devices, d)
		if p.Layer != node.MeshPoint {
			continue
		}
		radio, err := net.InterfaceByName(d.name)
		if err == nil {
			d.meshPoint, err = openMeshPoint(radio)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", d.name, err)
		}
	}
	return nil
}

// keepsSentLog reports whether a device that does not give failed frames back is to keep what it sends.
func keepsSentLog(p node.Profile) bool { return p.Salvage && p.Layer == node.IP }

func talksToPeers(p node.Profile) bool {
	return p.Bypass != node.NoBypass || p.Multipath == multipath.Balance
}

func (h *Host) openSockets() (err error) {
	p := h.profile
	for _, d := range h.devices {
		iface := &net.Interface{Index: d.Index()}
		if talksToPeers(p) {
			d.peers, err = wire.Open(iface, mesh.PeerEtherType, true)
		}
		if err == nil && (p.Multipath == multipath.Balance || p.Layer == node.MeshPoint) {
			d.ordinary, err = wire.OpenSender(iface, dot11.IPv4)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", d.name, err)
		}
		if d.ordinary != nil {
			wire.Prefer(d.ordinary.Conn, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendRoom)
		}
	}
	return nil
}

func (h *Host) closeDevices() {
	for _, d := range h.devices {
		for _, w := range []*wire.Wire{d.peers, d.ordinary} {
			if w != nil {
				_ = w.Close()
			}
		}
		if d.meshPoint != nil {
			d.meshPoint.Close()
		}
		d.Close()
	}
	h.devices = nil
}

// sendIP sends a packet straight to a station, past routing and the firewall.
func (d *device) sendIP(to mesh.MAC, packet []byte) error {
	if packet[0]>>4 == 6 {
		return d.ordinary.SendAs(dot11.IPv6, to, packet)
	}
	return d.ordinary.SendAs(dot11.IPv4, to, packet)
}
