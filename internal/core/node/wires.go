package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/deadline"
)

// A cable may carry a hundred times what a radio does, and each packet pays for the log. So the log of a busy cable that has never
// been silent sleeps. Echoes still find its failure, but what was on its way is then left to its sender, which at that rate is TCP.

// busyCable is the rate, in packets a second, that costs a small router a tenth of its processor.
const busyCable = 2500

// wireLoad is what a wire has lately done.
type wireLoad struct {
	packets                int // since the budget was last kept
	lastSilent, fellAsleep time.Time
}

func (w *watch) isWire(iface int) bool {
	return w.methods[iface] == feedback.EchoedWire || w.profile.iface(iface).Wired
}

func (w *watch) loadOf(iface int) *wireLoad {
	if w.budget.wires[iface] == nil {
		w.budget.wires[iface] = &wireLoad{}
	}
	return w.budget.wires[iface]
}

// putCablesToSleep judges the packets of a stretch that ends now.
func (w *watch) putCablesToSleep(now time.Time, lasted time.Duration) {
	var asleep []int
	for _, iface := range w.sensing.Log.Interfaces {
		load := w.loadOf(iface)
		isBusy := float64(load.packets) >= busyCable*lasted.Seconds() && lasted >= time.Second
		if isBusy && w.isWire(iface) && now.Sub(load.lastSilent) >= wireMemory && now.Sub(w.budget.lastWoken) >= wireSleep {
			load.fellAsleep = now
		}
		if now.Sub(load.fellAsleep) < wireSleep {
			asleep = append(asleep, iface)
		}
		load.packets = 0
	}
	w.setAsleep(asleep)
}

// wakeLogs is for trouble here or nearby. A way round may lead over any cable.
func (w *watch) wakeLogs(now time.Time) {
	w.budget.lastWoken = now
	for _, iface := range w.sensing.Log.Asleep {
		w.loadOf(iface).fellAsleep = time.Time{}
	}
	w.setAsleep(nil)
}

func (w *watch) setAsleep(interfaces []int) {
	if !slices.Equal(interfaces, w.sensing.Log.Asleep) {
		w.sensing.Log.Asleep, w.restate = interfaces, true
	}
}

// nextWaking returns when a log that sleeps is next looked at, or zero.
func (w *watch) nextWaking() (at time.Time) {
	for _, iface := range w.sensing.Log.Asleep {
		at = deadline.Earliest(at, deadline.Latest(w.loadOf(iface).fellAsleep.Add(wireSleep), w.budget.since.Add(time.Second)))
	}
	return at
}
