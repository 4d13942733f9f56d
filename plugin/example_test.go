package plugin_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/ulfra/ulfra/plugin"
)

// A routing daemon claims its prefix, and learns of failed links and of packets that need a route.
func ExampleSession() {
	bus, err := plugin.OpenSession(plugin.ClientConfig{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = bus.Close() }()
	// The claim stands from now on, whenever ulfrad starts or restarts.
	err = bus.Send(plugin.Claim{Prefix: netip.MustParsePrefix("10.0.0.0/16")})
	for err == nil {
		var event plugin.Event
		event, err = bus.Receive(context.Background())
		switch e := event.(type) {
		case plugin.State:
			fmt.Println("ulfrad knows", len(e.Links), "links")
		case plugin.Link:
			fmt.Println(e.Addresses, "is", e.State)
		case plugin.Need:
			fmt.Println("packets wait for a route to", e.Destination, !e.Ended)
		case plugin.Refusal:
			fmt.Println("ulfrad refused", e.Order, "because", e.Reason)
		case plugin.Gone:
			fmt.Println("ulfrad has gone")
		}
	}
	log.Print(err)
}
