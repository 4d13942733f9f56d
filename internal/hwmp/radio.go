package hwmp

import (
	"errors"
	"net"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/ippacket"
	"github.com/ulfra/ulfra/internal/nl80211"
	"github.com/ulfra/ulfra/internal/wire"
)

// MeshPoint is a Radio of the kernel's. A command that fails gives nothing, as for an interface that is down.
type MeshPoint struct {
	iface      *net.Interface
	commands   *nl80211.Conn
	ipv4, ipv6 *wire.Wire
}

// OpenMeshPoint opens its sockets.
func OpenMeshPoint(iface *net.Interface) (_ *MeshPoint, err error) {
	m := &MeshPoint{iface: iface}
	defer func() {
		if err != nil {
			m.Close()
		}
	}()
	var mode nl80211.Mode
	if m.commands, err = nl80211.Dial(); err == nil {
		mode, err = m.commands.Mode(iface.Index)
	}
	if err != nil && !errors.Is(err, nl80211.ErrNotWireless) {
		return nil, err
	}
	if mode != nl80211.MeshPoint {
		return nil, errors.New("routing hwmp needs an 802.11s mesh point, and this is not one")
	}
	for etherType, w := range map[uint16]**wire.Wire{dot11.IPv4: &m.ipv4, dot11.IPv6: &m.ipv6} {
		if *w, err = wire.OpenSender(iface, etherType); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// Close closes them.
func (m *MeshPoint) Close() {
	if m.commands != nil {
		_ = m.commands.Close()
	}
	for _, w := range []*wire.Wire{m.ipv4, m.ipv6} {
		if w != nil {
			_ = w.Close()
		}
	}
}

// Paths implements Radio.
func (m *MeshPoint) Paths() []nl80211.Path {
	paths, _ := m.commands.Paths(m.iface.Index)
	return paths
}

// Path implements Radio.
func (m *MeshPoint) Path(destination driverhooks.MAC) nl80211.Path {
	return m.commands.Path(m.iface.Index, destination)
}

// Peers implements Radio.
func (m *MeshPoint) Peers() (peers []driverhooks.MAC) {
	stations, _ := m.commands.Stations(m.iface.Index)
	for _, s := range stations {
		if s.IsPeer {
			peers = append(peers, s.MAC)
		}
	}
	return peers
}

// Request implements Radio.
func (m *MeshPoint) Request(peer driverhooks.MAC, element []byte) {
	_ = m.commands.SendFrame(m.iface.Index, dot11.NewPathSelection([6]byte(m.iface.HardwareAddr), peer, element))
}

// Send implements Radio. The original sender's address would make the mesh take this node for its proxy.
func (m *MeshPoint) Send(to driverhooks.MAC, packet []byte) error {
	h, err := ippacket.Parse(packet)
	if err != nil {
		return err
	}
	if packet = packet[:h.Length]; h.Destination.Is4() {
		return m.ipv4.Send(to, packet)
	}
	return m.ipv6.Send(to, packet)
}
