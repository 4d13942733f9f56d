package babeld

import (
	"net/netip"
	"testing"
	"time"

	"github.com/ulfra/ulfra/plugin"
	"github.com/ulfra/ulfra/plugin/internal/follow"
)

func TestOnlyAFreshOfferThatIsAsGoodAndHasTheSameExitIsAnotherWay(t *testing.T) {
	now, everywhere, lan := time.Unix(1000, 0), netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("192.168.1.0/24")
	dead, other := plugin.Hop{Interface: 1, Address: netip.MustParseAddr("fe80::2")}, plugin.Hop{Interface: 1, Address: netip.MustParseAddr("fe80::3")}
	ours, second := routerID{1}, routerID{2}
	for name, c := range map[string]struct {
		offers []update
		age    time.Duration
		want   bool
	}{
		"as good":                         {offers: []update{{everywhere, 256, ours}}, want: true},
		"a hop longer":                    {offers: []update{{everywhere, 512, ours}}},
		"to another gateway":              {offers: []update{{everywhere, 256, second}}},
		"but an idle LAN has two routers": {offers: []update{{everywhere, 256, ours}, {lan, 256, second}}},
		"retracted":                       {offers: []update{{everywhere, 256, ours}, {everywhere, infinity, ours}}},
		"all retracted":                   {offers: []update{{everywhere, 256, ours}, {metric: infinity}}},
		"old":                             {offers: []update{{everywhere, 256, ours}}, age: offerLife + time.Second},
	} {
		n := Notifier{host: &follow.Host{}}
		n.offers.take(now, dead, update{everywhere, 256, ours})
		n.offers.take(now, dead, update{lan, 256, ours})
		for _, u := range c.offers {
			n.offers.take(now, other, u)
		}
		if got := n.HasAnotherWay(now.Add(c.age), dead, []netip.Addr{netip.MustParseAddr("192.0.2.1")}); got != c.want {
			t.Errorf("%s: %t", name, got)
		}
	}
}
