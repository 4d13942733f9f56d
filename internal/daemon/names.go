package daemon

import (
	"slices"

	"github.com/ulfra/ulfra/internal/core/control"
)

// This file adds the names of bat-hosts to what the operator is told.

func (d *daemon) nameNeighbour(n *control.Neighbour) { n.Name = d.names.Of(n.MAC) }

func (d *daemon) nameEvent(e *control.Event) {
	d.nameNeighbour(&e.Neighbour)
	e.PathName = d.names.Of(e.Path)
}

func (d *daemon) nameReply(reply *control.Reply) {
	for i := range reply.Links {
		d.nameNeighbour(&reply.Links[i].Neighbour)
	}
	for i := range reply.History {
		f := &reply.History[i]
		d.nameNeighbour(&f.Neighbour)
		f.Routes = slices.Clone(f.Routes) // they are the history's own
		for i, r := range f.Routes {
			f.Routes[i].DestinationName, f.Routes[i].NextHopName = d.names.Of(r.Destination), d.names.Of(r.NextHop)
		}
	}
	for i := 0; reply.Paths != nil && i < len(reply.Paths.Originators); i++ {
		o := &reply.Paths.Originators[i]
		o.Name = d.names.Of(o.Address)
		d.nameNeighbour(&o.NextHop)
		if o.Detour != nil {
			d.nameNeighbour(o.Detour)
		}
		for i := range o.Alternates {
			d.nameNeighbour(&o.Alternates[i])
		}
	}
}
