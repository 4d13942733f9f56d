package daemon

import (
	"github.com/ulfra/ulfra/internal/core/control"
)

// This file adds the names of bat-hosts to what the operator is told.

func (n *batHosts) nameNeighbour(who *control.Neighbour) { who.Name = n.Of(who.MAC) }

func (n *batHosts) nameEvent(e *control.Event) {
	n.nameNeighbour(&e.Neighbour)
	e.PathName = n.Of(e.Path)
}

func (n *batHosts) nameReply(reply *control.Reply) {
	for i := range reply.Links {
		n.nameNeighbour(&reply.Links[i].Neighbour)
	}
	for i := range reply.PastLinks {
		n.nameNeighbour(&reply.PastLinks[i].Neighbour)
	}
	for i := 0; reply.Tuning != nil && i < len(reply.Tuning.Links); i++ {
		n.nameNeighbour(&reply.Tuning.Links[i].Neighbour)
	}
	for i := range reply.History {
		f := &reply.History[i]
		n.nameNeighbour(&f.Neighbour)
		for i, r := range f.Routes {
			f.Routes[i].DestinationName, f.Routes[i].NextHopName = n.Of(r.Destination), n.Of(r.NextHop)
		}
	}
	for i := 0; reply.Paths != nil && i < len(reply.Paths.Originators); i++ {
		o := &reply.Paths.Originators[i]
		o.Name = n.Of(o.Address)
		n.nameNeighbour(&o.NextHop)
		if o.Detour != nil {
			n.nameNeighbour(o.Detour)
		}
		for i := range o.Alternates {
			n.nameNeighbour(&o.Alternates[i])
		}
	}
}
