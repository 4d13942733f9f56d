package adapter_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"github.com/ulfra/ulfra/plugin/adapter"
)

func ExampleOpen() {
	if _, err := adapter.Open(adapter.Config{Daemon: "ripd"}); err != nil {
		fmt.Println(err)
	}
	// Output: there is no adapter for "ripd"
}

func ExampleAdapter_Run() {
	radio, err := net.InterfaceByName("wlan0")
	if err != nil {
		log.Fatal(err)
	}
	a, err := adapter.Open(adapter.Config{Daemon: adapter.Babeld, Interfaces: []int{radio.Index}})
	if err != nil {
		log.Fatal(err)
	}
	defer a.Close()
	fmt.Println(a.Run(context.Background()))
}
