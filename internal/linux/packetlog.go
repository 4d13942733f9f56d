package linux

import (
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/bpf/tap"
	"github.com/ulfra/ulfra/internal/linux/stacked"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/salvage"
)

// packetLog is what an interface sends and hears. It is opened when the node first wants it.
type packetLog struct {
	tap.Log // nil until then
	tally.Config
	iface    *net.Interface
	isWanted bool
	// slow says why the daemon keeps it, and not the kernel.
	slow      error
	listening sync.WaitGroup

	mu  sync.Mutex
	cut []receipt.Sent // what a drill has kept from it since the last reading
}

func (l *packetLog) open(post func(node.Input)) (err error) {
	log, slow := tap.OpenInKernel(l.iface, l.Config)
	if slow != nil {
		if log, err = tap.OpenInDaemon(l.iface, l.Config); err != nil {
			return err
		}
	}
	l.Log, l.slow = log, slow
	l.listening.Go(func() {
		log.Listen(func(b tally.Bell) { post(node.InputFor(l.iface.Index, b, log.Counts(b.Neighbour))) })
	})
	return nil
}

// close may be called only once inputs are no longer taken, since a bell may wait for the loop.
func (l *packetLog) close() {
	if l.Log != nil {
		l.Stop()
		l.listening.Wait()
		l.Close()
	}
}

// add takes a packet that the kernel's filter will not see.
func (l *packetLog) add(s receipt.Sent) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = append(l.cut[max(len(l.cut)-receipt.MaxPackets+1, 0):], s)
}

func (l *packetLog) read(observes bool) receipt.Log {
	log, now := &receipt.Log{Interface: l.iface.Index, Observed: observes}, time.Now()
	if missed := l.Read(log.AddHeard, func(p tally.Packet) { log.AddSent(now, p) }); missed.After(log.Missed) {
		log.Missed = missed
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	log.Sent, l.cut = append(log.Sent, l.cut...), nil
	return *log
}

// SetLogging implements node.Host.
func (h *Host) SetLogging(logging node.Logging) {
	for _, d := range h.devices {
		l, wanted := &d.log, slices.Contains(logging.Interfaces, d.Index())
		if wanted && !l.isWanted && l.Log == nil {
			h.stopMerging(l.iface)
			if err := l.open(h.config.Post); err != nil {
				h.log.Warn("cannot log sent packets; those that the driver does not give back will be lost", "interface", d.name, "error", err)
			} else if l.slow != nil {
				h.log.Warn(fmt.Sprintf("%v; ulfrad logs packets itself, and only while that costs little", l.slow), "interface", d.name)
			}
		}
		l.isWanted = wanted
		if l.Log != nil {
			l.SetPause(logging.Pause)
			l.SetResting(!wanted || logging.Resting)
			l.SetAsleep(slices.Contains(logging.Asleep, d.Index()))
		}
	}
}

// stopMerging has the radio under an interface pass UDP up packet by packet. No receipt could vouch for merged ones.
func (h *Host) stopMerging(iface *net.Interface) {
	radio := stacked.Under(iface).Radio
	if !h.profile.Salvage || h.profile.Layer == node.Batman || !stacked.MergesUDP(radio.Index) {
		return
	}
	if err := stacked.SetMergesUDP(radio.Index, false); err != nil {
		h.log.Warn("merged UDP that a neighbour loses on its way here will not be sent again", "interface", radio.Name, "error", err)
		return
	}
	h.onClose(func() { _ = stacked.SetMergesUDP(radio.Index, true) }) // it fails if the radio has gone
}

func (h *Host) readLogs() (logs node.Logs) {
	for _, d := range h.devices {
		if d.log.Log != nil {
			logs = append(logs, d.log.read(h.profile.Observes))
		}
	}
	return logs
}

// offloaded looks at the logs for the destinations that the filter cannot see.
func (h *Host) offloaded() (destinations node.Offloaded) {
	for _, d := range h.devices {
		if !h.offloads || d.log.Log == nil {
			continue
		}
		d.log.Glance(func(p tally.Packet) {
			if header, err := ippacket.ParseStart(p.Data); err == nil && len(destinations) < salvage.MaxDestinations &&
				!slices.Contains(destinations, header.Destination) {
				destinations = append(destinations, header.Destination)
			}
		})
	}
	return destinations
}

func (l *packetLog) counts(neighbour mesh.MAC) tally.Counts {
	if l.Log == nil {
		return tally.Counts{}
	}
	return l.Counts(neighbour)
}

// logbook implements node.Logbook.
type logbook struct{ *Host }

func (b logbook) CountsOf(link mesh.Link) tally.Counts {
	return b.device(link.Interface).log.counts(link.MAC)
}

func (b logbook) LogOf(iface int) spot.Log {
	if log := b.device(iface).log.Log; log != nil {
		return log
	}
	return nil
}

func (b logbook) Logs() (logs []spot.Log) {
	for _, d := range b.devices {
		if d.log.Log != nil {
			logs = append(logs, d.log.Log)
		}
	}
	return logs
}

func (h *Host) pollWithTally(link mesh.Link, afresh bool) []byte {
	return logbook{h}.CountsOf(link).Tally(time.Now(), afresh).Poll()
}
