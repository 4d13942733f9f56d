package kernel

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A copy of a packet whose destination NAT has changed must not be tracked. Its addresses clash with those of its own
// connection, so NAT would give it another source port. OpenWrt's kernel does not tell NFQUEUE of NAT, so a rule notes it in a set.

// The bits of a connection's status, and its directions.
const (
	sourceNAT, destinationNAT = 1 << 4, 1 << 5
	original, reply           = 0, 1
)

// FollowNAT has the held packets' NAT noted, but only while the node has any: the rule would otherwise turn connection tracking on.
// It reports whether NAT might change the destination of a packet of this node's own. In doubt, it says yes.
func (t *Table) FollowNAT() (mayRedirect bool) {
	chains, inDoubt := t.othersChains("nat")
	chains = slices.DeleteFunc(chains, func(c *nftables.Chain) bool { return c.Type != nftables.ChainTypeNAT })
	for _, f := range t.families {
		if wanted := inDoubt || len(chains) > 0; wanted != f.notesNAT {
			f.setNotingNAT(t.conn, wanted)
		}
	}
	return inDoubt || slices.ContainsFunc(chains, func(c *nftables.Chain) bool { return *c.Hooknum == *nftables.ChainHookOutput })
}

func (f *family) setNotingNAT(c *batch, wanted bool) {
	c.FlushChain(f.noteNAT)
	if wanted {
		rule(c, f.noteNAT, isTranslated(original, destinationNAT), f.ends(), update(f.redirected))
		rule(c, f.noteNAT, isTranslated(reply, sourceNAT), f.ends(), update(f.redirected))
	}
	_ = c.commit() // it fails only where nftables cannot read connection tracking
	f.notesNAT = wanted
}

func isTranslated(direction byte, status uint32) []expr.Any {
	goes := []expr.Any{&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}, compare(expr.CmpOpEq, direction)}
	return append(goes, hasBits(&expr.Ct{Key: expr.CtKeySTATUS, Register: 1}, status, status)...)
}

// IsRedirected reports whether NAT has changed the destination of a packet that was held, or of another between the same hosts.
func (t *Table) IsRedirected(packet []byte) bool {
	h, err := ippacket.Parse(packet)
	return err == nil && slices.ContainsFunc(t.families, func(f *family) bool {
		return f.has(h.Destination) && f.notesNAT && t.conn.hasElement(f.redirected, slices.Concat(h.Destination.AsSlice(), h.Source.AsSlice()))
	})
}
