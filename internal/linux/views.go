package linux

import (
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/layer2/hwmp"
	"github.com/ulfra/ulfra/internal/linux/kernel"
)

// AddStatus adds how each interface is watched to the node's status.
func (h *Host) AddStatus(s *control.Status) {
	for i, d := range h.devices {
		row, hooks := &s.Interfaces[i], d.Status()
		row.Feedback, row.Reason, row.Proven = string(hooks.Source), hooks.Reason, hooks.Proven
		row.Addresses = kernel.Addresses(d.Index())
		row.Copies = d.log.isWanted && d.log.Log != nil
		if row.Copies && d.log.slow != nil {
			row.SlowLog = d.log.slow.Error()
		}
	}
}

// AddStats adds the host's counters to the node's.
func (h *Host) AddStats(s *control.Stats) {
	if h.profile.Filters {
		s.Vanished = uint64(h.reinjector.queue.Vanished())
	}
	s.UnsealedFrames = h.seal.Refused()
	for _, d := range h.devices {
		hooks := d.Status()
		s.Probes += uint64(hooks.Probes)
		s.FramesPurged += uint64(hooks.Purged)
		s.Hellos += uint64(hooks.Hellos)
		s.MalformedFrames += uint64(hooks.Malformed)
	}
}

// MeshTables returns all the peers and paths of a mesh point.
func (h *Host) MeshTables(index int) hwmp.Tables {
	return h.device(index).meshPoint.read(hwmp.Query{AllPaths: true, Peers: true})
}
