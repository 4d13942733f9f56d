package driverhooks_test

import (
	"context"
	"fmt"
	"log"

	"github.com/ulfra/ulfra/driverhooks"
)

// Each frame that w0 gives up on is printed, and its receiver probed.
func ExampleDevice() {
	device, err := driverhooks.Open(driverhooks.Config{Interface: "w0", Source: driverhooks.Auto})
	if err != nil {
		log.Fatal(err)
	}
	defer device.Close()
	log.Print(device.Run(context.Background(), func(e driverhooks.Event) {
		if e.Kind == driverhooks.Failed && e.Packet != nil {
			fmt.Println(e.Neighbour, "missed", len(e.Packet), "bytes")
			_ = device.Watch([]driverhooks.MAC{e.Neighbour})
			_ = device.Probe(e.Neighbour, nil)
		}
	}))
}
