package node

import (
	"time"

	"github.com/ulfra/ulfra/plugin"
)

// takeOrder takes one from the bus.
func (p *ipPlane) takeOrder(now time.Time, in Order) {
	var err error
	switch o := in.Order.(type) {
	case plugin.Purge:
		p.salvage.Purge(o.Prefix)
	case plugin.Release:
		p.salvage.Release(now, o.Prefix)
	case plugin.Lifetime:
		err = p.salvage.SetLifetime(o.Prefix, o.Duration)
	case plugin.Claim:
		err = p.claim(o)
	case plugin.Unclaim:
		p.unclaim(o)
	case plugin.Return:
		err = p.salvage.Return(now, o.ID, o.Data)
	case plugin.Alternates:
		p.remember(now, o.Hops)
		err = p.paths.SetAlternates(now, o)
	default:
		p.rescuer.take(now, in)
	}
	p.refuseIf(in, err)
}

func (p *ipPlane) claim(o plugin.Claim) error {
	if o.Packets {
		return p.salvage.ClaimPackets(o.Prefix)
	}
	defer p.findUndrawnClaims()
	return p.salvage.Claim(o.Prefix)
}

func (p *ipPlane) unclaim(o plugin.Unclaim) {
	if o.Packets {
		p.salvage.UnclaimPackets(o.Prefix)
		return
	}
	p.salvage.Unclaim(o.Prefix)
	p.findUndrawnClaims()
}
