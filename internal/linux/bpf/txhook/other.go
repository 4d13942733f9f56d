//go:build !amd64 && !arm64

package txhook

import (
	"errors"
	"net"
	"runtime"
)

var errMachine = errors.New("ulfra has no eBPF for " + runtime.GOARCH)

// Hook cannot be had on this machine.
type Hook struct{ Attached Attachment }

// Open fails.
func Open(*net.Interface, ...Attachment) (*Hook, error) { return nil, errMachine }

// Filter fails.
func (*Hook) Filter([][6]byte, bool) error { return errMachine }

// Read fails.
func (*Hook) Read(func(Report)) error { return errMachine }

// Close does nothing.
func (*Hook) Close() error { return nil }
