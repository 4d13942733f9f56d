package aodv

import (
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/plugin"
)

// Notify takes an event from the bus, and returns the orders that answer it.
func (r *Router) Notify(now time.Time, event plugin.Event) (orders []plugin.Order) {
	switch e := event.(type) {
	case plugin.State:
		r.marginal = nil
		clear(r.outlooks)
		for _, link := range e.Links {
			r.Notify(now, link)
		}
		for _, need := range e.Needs {
			r.Notify(now, need)
		}
		orders = r.lifetimes()
		for _, prefix := range r.Claims() {
			orders = append(orders, plugin.Claim{Prefix: prefix})
		}
	case plugin.Link:
		for _, address := range e.Addresses {
			n := mesh.Hop{Interface: e.Interface, Address: address}
			switch {
			case e.RideOut:
			case e.State == plugin.Suspect:
				r.linkSuspect(now, n, e.Timeout)
			case e.State == plugin.Down:
				r.linkDown(now, n)
			case e.State == plugin.Up:
				r.linkUp(now, n)
			}
			r.weigh(now, n, e)
		}
	case plugin.Uplink:
		r.takeUplink(now, e.Dead)
	case plugin.Need:
		if e.Ended {
			r.needNoRoute(e.Destination)
		} else {
			r.needRoute(now, e.Destination, e.Transit)
		}
	case plugin.Used:
		for _, destination := range e.Destinations {
			r.used(now, destination)
		}
	}
	return orders
}

func (r *Router) lifetimes() (orders []plugin.Order) {
	for _, prefix := range r.Claims() {
		orders = append(orders, plugin.Lifetime{Prefix: prefix, Duration: r.wait.holdTime()})
	}
	return orders
}

// Orders returns what the bus is to be told of the work.
func (w Work) Orders() []plugin.Order {
	orders := slices.Clone(w.orders)
	for _, destination := range w.Unreachable {
		orders = append(orders, plugin.Purge{Prefix: netip.PrefixFrom(destination, destination.BitLen())})
	}
	return orders
}
