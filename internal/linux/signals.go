package linux

import (
	"cmp"
	"net"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// signals are those of the stations, as last read. A reading may ask the radio's firmware, so there is at most one in 900 ms.
type signals struct {
	mu    sync.Mutex
	read  time.Time
	byMAC map[[2]string]int // by interface and address
}

// AddSignals is for any goroutine but the loop's.
func (h *Host) AddSignals(links []control.Link) {
	s := &h.signals
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(links) > 0 && time.Since(s.read) >= 900*time.Millisecond {
		s.byMAC, s.read = h.readSignals(), time.Now()
	}
	for i, l := range links {
		links[i].Signal = cmp.Or(s.byMAC[[2]string{l.Interface, l.MAC}], l.Signal)
	}
}

func (h *Host) readSignals() map[[2]string]int {
	radios, err := nl80211.Dial()
	if err != nil {
		return nil
	}
	defer func() { _ = radios.Close() }()
	byMAC := map[[2]string]int{}
	for _, iface := range h.profile.Interfaces {
		stations, _ := radios.Stations(stacked.Under(&net.Interface{Index: iface.Index}).Radio.Index) // a wire has none
		for _, station := range stations {
			byMAC[[2]string{iface.Name, mesh.MAC(station.MAC).String()}] = int(station.Signal)
		}
	}
	return byMAC
}
