package driverhooks_test

import (
	"context"
	"fmt"
	"log"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Each frame that w0 gives up on is printed, and its receiver probed.
func ExampleDevice() {
	device, err := driverhooks.Open(driverhooks.Config{Interface: "w0", Source: feedback.Auto})
	if err != nil {
		log.Fatal(err)
	}
	defer device.Close()
	log.Print(device.Run(context.Background(), func(e feedback.Event) {
		if e.Kind == feedback.Failed && e.Packet != nil {
			fmt.Println(e.Neighbour, "missed", len(e.Packet), "bytes")
			_ = device.Watch([]mesh.MAC{e.Neighbour})
			_ = device.Probe(e.Neighbour, nil)
		}
	}))
}
