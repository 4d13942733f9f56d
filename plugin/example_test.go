package plugin_test

import (
	"context"
	"fmt"
	"log"

	"github.com/ulfra/ulfra/plugin"
)

// A routing daemon learns of failed links.
func ExampleClient() {
	client, err := plugin.Dial(plugin.ClientConfig{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = client.Close() }()
	for {
		event, err := client.Receive(context.Background())
		if err != nil {
			log.Print(err)
			return
		}
		switch e := event.(type) {
		case plugin.State:
			fmt.Println("ulfrad knows", len(e.Links), "links")
		case plugin.Link:
			fmt.Println(e.Addresses, "is", e.State)
		}
	}
}
