package node

import (
	"bytes"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/balance"
	"github.com/ulfra/ulfra/internal/core/receipt"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Most drivers give no failed frame back, and mac80211's queues drop frames in silence. So the host logs what it sends and hears.
// The logs are read only when something is to be judged by them: the executor asks before each input, and before each step.

// chooseLog keeps none where hellos find the failures: the log costs every packet something.
func (w *watch) chooseLog(iface int, method feedback.Method) {
	p := w.profile
	w.setLogged(iface, (p.Salvage || p.Observes) && (method != feedback.ByHellos || p.Upstream))
}

func (w *watch) setLogged(iface int, wanted bool) {
	logged := slices.DeleteFunc(slices.Clone(w.sensing.Log.Interfaces), func(i int) bool { return i == iface })
	if wanted {
		logged = append(logged, iface)
		w.readings.Logs = true // the first reading says from when it is whole
	}
	w.sensing.Log.Interfaces, w.restate = logged, true
}

func (w *watch) isLogged(iface int) bool {
	return slices.Contains(w.sensing.Log.Interfaces, iface)
}

func (w *watch) logsAreStale(now time.Time) bool {
	return len(w.sensing.Log.Interfaces) > 0 && now.Sub(w.logsRead) >= freshFor
}

// needsLogs reports whether they are to be read before an input is handled.
func (w *watch) needsLogs(now time.Time, input Input) bool {
	switch in := input.(type) {
	case Feedback:
		return in.Packet != nil && w.logsAreStale(now)
	case Queued, HeldFrame:
		return w.logsAreStale(now)
	case PeerFrame:
		return w.logsAreStale(now) && isJudgedByLogs(in.Data)
	}
	return false
}

// isJudgedByLogs is false of the messages that need no log, and of the questions that wait for one by themselves.
func isJudgedByLogs(message []byte) bool {
	if bytes.HasPrefix(message, []byte(dot11.Poll)) {
		return bytes.HasPrefix(message[len(dot11.Poll):], []byte{byte(receipt.Short)})
	}
	return !bytes.HasPrefix(message, []byte{balance.Tag})
}
