package node

import (
	"time"

	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// UpstreamSpan is how much of its traffic a relay may have taken with it: what
// it held through a fade, and what was sent until its first failed frame.
const UpstreamSpan = 175 * time.Millisecond

// Recall asks for the copies of what was sent over a link.
type Recall struct {
	monitor.Key
	// Since is the time from which packets may have failed. If it is zero, those
	// of the last UpstreamSpan are wanted, where the mesh can tell them from their originals.
	Since time.Time
	// Unsure is set while the link may yet be vetoed.
	Unsure bool
}

// recalls waits for the verdict where there are detours: on one, the copies
// would leave at once, and each fade would repeat packets.
func (n *Node) recalls(links monitor.Work) (recalls []Recall) {
	for _, d := range links.Doubts {
		n.doubts[d.Key] = d.Since
	}
	for _, e := range links.Events {
		if e.Verdict == veto.Declared && n.upstream {
			recalls = append(recalls, Recall{Key: e.Key})
		}
		if since, doubted := n.doubts[e.Key]; doubted && e.Verdict == veto.Declared {
			recalls = append(recalls, Recall{Key: e.Key, Since: since})
		}
		if e.Verdict == veto.Vetoed {
			for _, address := range e.Addresses {
				n.Salvage.Acquit(salvage.Hop{Interface: e.Interface, Address: address})
			}
		}
		if e.Verdict == veto.Vetoed || e.Verdict == veto.Declared || e.Forgotten {
			delete(n.doubts, e.Key)
		}
	}
	for _, d := range links.Doubts {
		if _, open := n.doubts[d.Key]; open && !n.Paths.Mode().Detours() {
			recalls = append(recalls, Recall{d.Key, d.Since, true})
			delete(n.doubts, d.Key)
		}
	}
	return recalls
}

// Recalled takes the copies that a Recall asked for.
func (n *Node) Recalled(now time.Time, r Recall, packets [][]byte) {
	for _, data := range packets {
		n.takeFailed(now, salvage.Packet{Data: data, Interface: r.Interface, Unsure: r.Unsure, Neighbour: n.Monitor.Addresses(r.Key)})
		n.retry = now
	}
}
