package observe

import (
	"math"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// unseen is the traffic that 802.11s relays over one link. It passes no hook, so only its rate is known.
type unseen struct {
	flow
	perSecond float64
	counted   time.Time // up to when
	fraction  float64   // of a packet, which is left for the next silence
}

// Relaying takes the rate at which a link is given frames that Sent is not told of.
func (o *Observer) Relaying(now time.Time, link mesh.Link, perSecond float64) {
	if o.unseen[link] == nil {
		if perSecond == 0 || len(o.unseen) >= MaxFlows {
			return
		}
		o.unseen[link] = &unseen{flow: flow{relayed: true}}
	}
	o.countUnseen(now, link)
	u := o.unseen[link]
	u.perSecond = perSecond
	if s := o.silences[link]; s != nil && s.wentDown && perSecond == 0 {
		o.count(&u.flow, 0, u.lost-u.saved) // the nodes before this one have found another way
	}
}

// countUnseen counts what a link has been given at its last rate, if it is silent.
func (o *Observer) countUnseen(now time.Time, link mesh.Link) {
	u, s := o.unseen[link], o.silences[link]
	if u == nil || s == nil {
		return
	}
	if u.caught != s {
		o.catch(&u.flow, s)
		u.counted = s.began.Add(-failTime)
	}
	whole, fraction := math.Modf(u.fraction + u.perSecond*now.Sub(u.counted).Seconds())
	u.sent, u.fraction, u.counted = u.sent+int(whole), fraction, now
	o.tally(now, &u.flow)
}
