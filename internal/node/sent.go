package node

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/salvage"
	"github.com/ulfra/ulfra/veto"
)

// Where the driver does not give a failed frame back, the host's log of sent packets stands in for it.

// UpstreamSpan is how much of its traffic a relay may have taken with it: what
// it held through a fade, and what was sent until its first failed frame.
const UpstreamSpan = 175 * time.Millisecond

// askWhatWasSent waits for the verdict on a poor link, and where there are detours: the
// packets would leave at once, and each fade would repeat them.
func (n *Node) askWhatWasSent(links monitor.Work) {
	ask := func(q SentQuery) { n.out.Queries.Sent = append(n.out.Queries.Sent, q) }
	for _, d := range links.Doubts {
		n.doubts[d.Key] = d.Since
	}
	for _, e := range links.Events {
		if e.Verdict == veto.Declared && n.profile.Upstream {
			ask(SentQuery{Link: e.Key})
		}
		if since, doubted := n.doubts[e.Key]; doubted && e.Verdict == veto.Declared {
			ask(SentQuery{Link: e.Key, Since: since})
		}
		if e.Verdict == veto.Vetoed {
			for _, address := range e.Addresses {
				n.salvage.Acquit(mesh.Hop{Interface: e.Interface, Address: address})
			}
		}
		if e.Verdict == veto.Vetoed || e.Verdict == veto.Declared || e.Forgotten {
			delete(n.doubts, e.Key)
		}
	}
	for _, d := range links.Doubts {
		poor := slices.ContainsFunc(links.Events, func(e monitor.Event) bool { return e.Key == d.Key && e.Poor })
		if _, open := n.doubts[d.Key]; open && !poor && !n.profile.Multipath.Detours() {
			ask(SentQuery{Link: d.Key, Since: d.Since, Unsure: true})
			delete(n.doubts, d.Key)
		}
	}
}

func (n *Node) takeSent(now time.Time, sent SentPackets) {
	for _, data := range sent.Packets {
		n.takeFailed(now, sent.Query.Link, salvage.Packet{Data: data, Unsure: sent.Query.Unsure})
	}
}
