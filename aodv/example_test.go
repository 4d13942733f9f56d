package aodv_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

func Example() {
	a, b := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	prefixes := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}
	now := time.Now()
	asker := aodv.NewRouter(now, aodv.Config{Addresses: []netip.Addr{a}, Prefixes: prefixes})
	sought := aodv.NewRouter(now, aodv.Config{Addresses: []netip.Addr{b}, Prefixes: prefixes})

	asker.Notify(now, plugin.Need{Destination: b})
	request := asker.Step(now).Sends[0]
	_ = sought.Receive(now, mesh.Hop{Interface: 1, Address: a}, request.TTL, request.Data)
	reply := sought.Step(now).Sends[0]
	_ = asker.Receive(now, mesh.Hop{Interface: 1, Address: b}, reply.TTL, reply.Data)

	route := asker.Routes()[0]
	fmt.Println(route.Destination, "is", route.Hops, "hop away")
	// Output: 10.0.0.2/32 is 1 hop away
}
