package aodv

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/plugin"
)

// Notify takes an event from the bus, and returns the orders that answer it.
// A suspect link changes nothing: that is the point of the veto.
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
		if e.State == plugin.Down {
			for _, address := range e.Addresses {
				r.LinkDown(now, Neighbour{e.Interface, address})
			}
		}
	case plugin.Need:
		if !e.Ended {
			r.NeedRoute(now, e.Destination, e.Transit)
		}
	case plugin.Used:
		for _, destination := range e.Destinations {
			r.Used(now, destination)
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
