package linux

import (
	"errors"
	"net"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// meshPoint is an interface on which the kernel's 802.11s forwards. A command that fails gives nothing, as for an interface that is down.
type meshPoint struct {
	iface    *net.Interface
	commands *nl80211.Conn
	peers    []mesh.MAC
	pace     nl80211.Pace
	nextDump time.Time
}

func openMeshPoint(iface *net.Interface) (_ *meshPoint, err error) {
	m := &meshPoint{iface: iface}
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
	return m, nil
}

func (m *meshPoint) Close() {
	if m.commands != nil {
		_ = m.commands.Close()
	}
}

func (m *meshPoint) read(q hwmp.Query) hwmp.Tables {
	t := hwmp.Tables{Asked: q}
	if q.AllPaths {
		t.Paths, _ = m.commands.Paths(m.iface.Index)
	} else {
		for _, destination := range q.Destinations {
			t.Paths = append(t.Paths, m.commands.Path(m.iface.Index, destination))
		}
	}
	if q.Peers {
		t.Peers, t.Sent = m.readPeers()
	}
	return t
}

// readPeers gives the last list again if a dump is not yet due. The loop waits for it.
func (m *meshPoint) readPeers() ([]mesh.MAC, map[mesh.MAC]dot11.Counter) {
	began := time.Now()
	if began.Before(m.nextDump) {
		return m.peers, nil
	}
	stations, _ := m.commands.Stations(m.iface.Index)
	m.peers, m.nextDump = nil, time.Now().Add(m.pace.After(time.Since(began)))
	sent := map[mesh.MAC]dot11.Counter{}
	for _, s := range stations {
		if s.IsPeer {
			m.peers, sent[s.MAC] = append(m.peers, s.MAC), s.Packets
		}
	}
	return m.peers, sent
}

func (m *meshPoint) request(r hwmp.Request) {
	_ = m.commands.SendFrame(m.iface.Index, dot11.NewPathSelection([6]byte(m.iface.HardwareAddr), r.Peer, r.Element))
}
