package linux

import (
	"context"
	"errors"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/bpf/steer"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A drill's cut is made above the radio, which never has the frames. So the host does what the
// radio and the log would have done: it reports each frame as failed a moment later, and logs it as sent.

// Cut begins one, which ends by itself or with the host.
func (h *Host) Cut(link mesh.Link, lasts, failsAfter time.Duration) error {
	if h.profile.Layer == node.MeshPoint {
		return errors.New("802.11s chooses the peer below any filter, so under routing hwmp no link can be cut")
	}
	if h.cutting != nil && h.cutting.Err() == nil {
		return errors.New("another cut has not yet ended")
	}
	d := h.device(link.Interface)
	if d.log.Tunnel {
		return errors.New("a cut needs a neighbour with a MAC address, and a tunnel has none")
	}
	cut, err := steer.OpenCut(d.log.iface, link.MAC, lasts)
	if err != nil {
		return err
	}
	h.log.Warn("a link is cut for a drill", "interface", d.name, "neighbour", link.MAC, "for", lasts)
	wanted, end := context.WithTimeout(context.Background(), lasts)
	cutting, ended := context.WithCancel(context.Background())
	h.cutting, h.endCut = cutting, end
	context.AfterFunc(wanted, cut.StopReading)
	go func() {
		defer ended()
		_ = cut.Read(func(f layer2.Frame) { d.fail(wanted, f, failsAfter, h.config.Post) }) // it ends as the socket closes
		if err := cut.Close(); err != nil {
			h.log.Debug("cannot remove the filter of a cut", "error", err)
		}
	}()
	return nil
}

func (h *Host) closeCut() {
	if h.cutting != nil {
		h.endCut()
		<-h.cutting.Done()
	}
}

func (d *device) fail(ctx context.Context, f layer2.Frame, after time.Duration, post func(node.Input)) {
	isOurs := f.EtherType == dot11.Ulfra
	header, err := ippacket.Parse(f.Data)
	isIP := err == nil && (f.EtherType == dot11.IPv4 || f.EtherType == dot11.IPv6) && len(f.Data) <= d.log.iface.MTU
	if isIP {
		ippacket.FinishChecksum(header, f.Data)
	}
	if now := time.Now(); (isIP || d.log.Batman) && d.log.KindOf(f.EtherType, f.Data) != tally.Upkeep {
		d.log.add(receipt.Sent{To: f.To.MAC, At: now, Packet: f.Data})
		counts := d.log.counts(f.To.MAC)
		counts.Sent = now
		post(node.Traffic{Link: f.To, Counts: counts, Rung: true})
	}
	method := d.Status().Method
	if (isOurs && dot11.IsPoll(f.Data)) || method == feedback.Trusted || method == feedback.Audited {
		time.AfterFunc(after, func() {
			if ctx.Err() == nil {
				post(node.Feedback{Interface: d.Index(), Neighbour: f.To.MAC, Kind: feedback.Failed, Time: time.Now(), Probe: isOurs})
			}
		})
	}
}
