package aodv

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/plugin"
)

// Notify takes an event from the bus, and returns the orders that answer it.
func (r *Router) Notify(now time.Time, event plugin.Event) (orders []plugin.Order) {
	switch e := event.(type) {
	case plugin.State:
		for _, link := range e.Links {
			r.Notify(now, link)
		}
		for _, need := range e.Needs {
			r.Notify(now, need)
		}
		for _, prefix := range r.prefixes {
			orders = append(orders, plugin.Lifetime{Prefix: prefix, Duration: holdTime}, plugin.Claim{Prefix: prefix})
		}
	case plugin.Link:
		for _, address := range e.Addresses {
			switch n := (Neighbour{e.Interface, address}); e.State {
			case plugin.Suspect:
				r.linkSuspect(now, n, e.Timeout)
			case plugin.Down:
				r.linkDown(now, n)
			case plugin.Up:
				r.linkUp(now, n)
			}
		}
	case plugin.Need:
		if !e.Ended {
			r.needRoute(now, e.Destination, e.Transit)
		}
	case plugin.Used:
		for _, destination := range e.Destinations {
			r.used(now, destination)
		}
	}
	return orders
}

// Orders returns what the bus is to be told of the work.
func (w Work) Orders() (orders []plugin.Order) {
	for _, destination := range w.Unreachable {
		orders = append(orders, plugin.Purge{Prefix: netip.PrefixFrom(destination, destination.BitLen())})
	}
	return orders
}
