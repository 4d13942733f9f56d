package babeld

import (
	"net/netip"
	"testing"
	"time"

	"github.com/ulfra/ulfra/plugin"
)

func TestOnlyAFreshOfferThatAvoidsUsIsAnotherWay(t *testing.T) {
	now, everywhere := time.Unix(1000, 0), netip.MustParsePrefix("0.0.0.0/0")
	dead, other := plugin.Hop{Interface: 1, Address: netip.MustParseAddr("fe80::2")}, plugin.Hop{Interface: 1, Address: netip.MustParseAddr("fe80::3")}
	for name, c := range map[string]struct {
		offers     []update
		age        time.Duration
		down, want bool
	}{
		"as good":                {offers: []update{{everywhere, 256}}, want: true},
		"a hop longer":           {offers: []update{{everywhere, 512}}, want: true},
		"back through this node": {offers: []update{{everywhere, 768}}},
		"retracted":              {offers: []update{{everywhere, 256}, {everywhere, infinity}}},
		"all retracted":          {offers: []update{{everywhere, 256}, {metric: infinity}}},
		"old":                    {offers: []update{{everywhere, 256}}, age: offerLife + time.Second},
		"over a down link":       {offers: []update{{everywhere, 256}}, down: true},
	} {
		var o offers
		o.take(now, dead, update{everywhere, 256})
		for _, u := range c.offers {
			o.take(now, other, u)
		}
		if got := o.hasAnother(now.Add(c.age), netip.MustParseAddr("192.0.2.1"), dead, 256, func(plugin.Hop) bool { return c.down }); got != c.want {
			t.Errorf("%s: %t", name, got)
		}
	}
}
