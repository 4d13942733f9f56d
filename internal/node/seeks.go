package node

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/bypass"
	"github.com/ulfra/ulfra/internal/fib"
)

// seek is a neighbour's search for a bypass. It waits one step, for the kernel to say what it would do with that neighbour's packets.
type seek struct {
	BypassMessage
	flow fib.Selector
}

func (n *Node) takeBypassMessage(now time.Time, in BypassMessage) {
	if n.unused[in.From.Interface] {
		return
	}
	if in.Message.Kind != bypass.Seek || !n.bypasses.IsNew(in.Message) {
		n.bypasses.Receive(now, in.From, in.Message, bypass.Transit{})
		return
	}
	s := seek{in, fib.Selector{Destination: in.Message.Destination, Source: fib.NobodyIPv6, In: in.From.Interface}}
	if s.flow.Destination.Is4() {
		s.flow.Source = fib.NobodyIPv4
		// A neighbour's own address gets past a reverse-path filter.
		if addresses := n.links.Addresses(in.From); slices.ContainsFunc(addresses, netip.Addr.Is4) {
			s.flow.Source = addresses[slices.IndexFunc(addresses, netip.Addr.Is4)]
		}
	}
	if len(n.seeks) < bypass.RelayedSeeks {
		n.seeks = append(n.seeks, s)
	}
}

func (n *Node) answerSeeks(now time.Time) {
	n.seeks = slices.DeleteFunc(n.seeks, func(s seek) bool {
		if n.table.Ask(now, fib.Question{Selector: s.flow}, fib.AnswerLife) {
			return false
		}
		n.bypasses.Receive(now, s.From, s.Message, bypass.Transit{Forwards: s.Forwards, Route: n.table.Answer(s.flow), HasWitness: n.receipts.HasHeard(s.Message.Witness)})
		return true
	})
}
