package driverhooks

import (
	"net"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/ring"
	"github.com/ulfra/ulfra/internal/tap"
)

// sentLog keeps what an interface sends, for Recall. Its zero value is stopped.
type sentLog struct {
	mu      sync.Mutex
	tap     *tap.Tap // nil while stopped
	ring    *ring.Ring
	reading sync.WaitGroup
}

// start and stop are for one goroutine.
func (c *sentLog) start(iface *net.Interface) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tap != nil {
		return nil
	}
	if c.tap, err = tap.Open(iface, tap.Config{}); err != nil {
		return err
	}
	c.ring = &ring.Ring{}
	c.reading.Go(func() {
		for c.tap.Wait() {
			c.take(func(*ring.Ring) [][]byte { return nil })
			time.Sleep(tap.Pause)
		}
	})
	return nil
}

func (c *sentLog) stop() {
	if c.tap == nil {
		return
	}
	c.tap.Interrupt()
	c.reading.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tap.Close()
	c.tap, c.ring = nil, nil
}

func (c *sentLog) take(from func(*ring.Ring) [][]byte) [][]byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.tap == nil {
		return nil
	}
	c.tap.Read(func(p tap.Packet) { c.ring.Add(p.At, p.To, p.Data) })
	return from(c.ring)
}
