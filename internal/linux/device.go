package linux

import (
	"fmt"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/bpf/steer"
	"github.com/ulfra/ulfra/internal/linux/keyfile"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

// sendRoom is what the ordinary socket may have in the radio's queue.
const sendRoom = 2 << 20

// device is a watched interface, with the sockets that the profile needs on it.
type device struct {
	*driverhooks.Device
	name      string
	peers     *wire.Wire // for the messages of bypasses and balancing
	ordinary  *wire.Wire // sends frames that wait in the device's ordinary queue
	video     *wire.Wire // and in its video queue
	messages  *wire.Wire // for receipts, the doctor's question, and sealed hellos
	seal      *seal.Frames
	log       packetLog
	meshPoint *meshPoint
	port      *steer.Port // for frames at layer 2

	stopsRelaying  bool // the firewall does
	firewallWalked time.Time
}

func (h *Host) openDevices() error {
	keys, err := keyfile.Open(h.config.KeyFile, h.log)
	if err != nil {
		return err
	}
	h.seal = seal.NewFrames(time.Now(), keys.Keys)
	p := h.profile
	for i, iface := range p.Interfaces {
		d := &device{name: iface.Name, seal: h.seal}
		hooks, err := driverhooks.Open(driverhooks.Config{
			Interface: iface.Name, Source: h.config.Feedback(iface.Name),
			MonitorInterface: h.config.MonitorInterfaces[iface.Name], HelloInterval: p.HelloInterval,
			MeshForwards: p.Layer == node.MeshPoint, Addressless: p.Layer == node.Batman, Passive: p.Observes, Seal: d, Log: h.log,
		})
		if err != nil {
			return err
		}
		d.Device = hooks
		d.log.Config = tally.Config{Bridged: p.Layer == node.MeshPoint, Batman: p.Layer == node.Batman}
		h.devices = append(h.devices, d)
		d.log.iface, err = net.InterfaceByName(d.name)
		if err == nil {
			d.log.Tunnel = wire.IsTunnel(d.log.iface)
			p.Interfaces[i].Tunnel = d.log.Tunnel
		}
		if err == nil && p.Layer == node.MeshPoint {
			d.meshPoint, err = openMeshPoint(d.log.iface)
		}
		if err == nil && p.Layer != node.IP {
			d.port, err = steer.OpenPort(d.log.iface)
		}
		p.Interfaces[i].Wired = p.Layer == node.Batman && hooks.Status().Source == feedback.Bus
		if err != nil {
			return fmt.Errorf("%s: %w", d.name, err)
		}
	}
	return nil
}

func talksToPeers(p node.Profile) bool {
	return p.Bypass != node.NoBypass || p.Multipath == multipath.Balance
}

func (h *Host) openSockets() (err error) {
	p := h.profile
	for _, d := range h.devices {
		iface := d.log.iface
		d.messages, err = openMessages(iface, d.log.Bridged && p.Salvage)
		if err == nil && talksToPeers(p) {
			d.peers, err = wire.Open(iface, mesh.PeerEtherType, true)
		}
		if err == nil && p.Salvage && p.Multipath.Detours() {
			d.video, err = wire.OpenSender(iface, dot11.Ulfra)
		}
		if err == nil && (p.Salvage || p.Multipath == multipath.Balance) {
			d.ordinary, err = wire.OpenSender(iface, dot11.IPv4)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", d.name, err)
		}
		if d.video != nil {
			wire.Prefer(d.video.Conn, unix.SOL_SOCKET, unix.SO_PRIORITY, mesh.VideoPriority)
		}
		if d.ordinary != nil {
			wire.Prefer(d.ordinary.Conn, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendRoom)
		}
	}
	return nil
}

func (h *Host) closeDevices() {
	for _, d := range h.devices {
		for _, w := range []*wire.Wire{d.peers, d.ordinary, d.video, d.messages} {
			if w != nil {
				_ = w.Close()
			}
		}
		if d.meshPoint != nil {
			d.meshPoint.Close()
		}
		if d.port != nil {
			d.port.Close()
		}
		d.log.close()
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
