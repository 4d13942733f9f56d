package node

import (
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/layer2/batman"
	"github.com/ulfra/ulfra/veto"
)

// batmanLookout follows batman-adv's links and originators, for its plane and for its observer. A hard interface has no addresses
// to send echoes to. So its links are watched by polls, or where those get no status, only by its carrier.
type batmanLookout struct {
	*watch
	steerer  *batman.Steerer
	unpolled map[int]bool // the interfaces on which no probe gets an answer
}

func newBatmanLookout(w *watch, c batman.Config) *batmanLookout {
	l := &batmanLookout{watch: w, unpolled: map[int]bool{}}
	c.MTUs = map[int]int{}
	for _, iface := range w.profile.Interfaces {
		c.MTUs[iface.Index] = iface.MTU
		l.unpolled[iface.Index] = iface.Wired
	}
	c.State = func(link mesh.Link) veto.State { return w.troubled[link] }
	c.Outlook = w.outlook
	l.steerer = batman.New(c)
	return l
}

// take keeps the inputs that tell of batman-adv, and passes on the others.
func (l *batmanLookout) take(now time.Time, input Input, passOn func(time.Time, Input)) {
	switch in := input.(type) {
	case Feedback:
		l.takeFeedback(now, in, passOn)
	case Carrier:
		passOn(now, in)
		l.trustCarrier(now, in.Interface)
	case Traffic:
		if in.Rung {
			l.links.Meet(now, in.Link)
			l.steerer.Carried(now, in.Link)
		}
		passOn(now, in)
	case OriginatorMessages:
		if in.From.MAC.IsUnicast() {
			l.links.Meet(now, in.From)
			l.steerer.Heard(now, in.From, in.Messages)
		} else {
			l.steerer.PassedOn(now, in.Messages)
		}
	case Originators:
		l.steerer.SetTable(in.Began, in.Table)
	default:
		passOn(now, in)
	}
}

// takeFeedback keeps a failure from the monitor if no probe could veto it, or if it is on an idle link.
func (l *batmanLookout) takeFeedback(now time.Time, e Feedback, passOn func(time.Time, Input)) {
	e.Packet = nil // IP on a hard interface is no part of the mesh
	switch isRadio := !l.profile.iface(e.Interface).Wired; e.Kind {
	case feedback.Chosen:
		if isRadio {
			l.unpolled[e.Interface] = e.Method == feedback.Echoed
			l.trustCarrier(e.Time, e.Interface)
		}
		passOn(now, e)
		l.setLogged(e.Interface, isRadio || l.profile.Salvage) // nothing else shows which links are in use
	case feedback.Failed, feedback.Left:
		if !l.unpolled[e.Interface] && (e.Probe || l.steerer.IsInUse(e.Time, e.link())) {
			passOn(now, e)
		}
	default:
		passOn(now, e)
	}
}

// trustCarrier takes the links of a running interface for up, if nothing could show them to be.
func (l *batmanLookout) trustCarrier(now time.Time, iface int) {
	if !l.unpolled[iface] || !l.running[iface] {
		return
	}
	for _, row := range l.links.Rows() {
		if row.Interface == iface {
			l.links.Confirmed(now, row.Link)
		}
	}
}

// step has the links probed and the table read that the steerer needs, and returns its work.
func (l *batmanLookout) step(now time.Time) batman.Work {
	work := l.steerer.Step(now)
	for _, link := range work.Wanted {
		l.links.WantedLink(now, link)
	}
	l.readings.Originators = work.Table
	return work
}

// describe gives batman-adv's table, as the node last had it.
func (l *batmanLookout) describe(a answer) {
	if a.paths == nil {
		return
	}
	algorithm, rows := l.steerer.Originators()
	a.paths.Algorithm, a.paths.Originators = algorithm, []control.Originator{}
	for _, o := range rows {
		link := mesh.Link{Interface: o.Interface, MAC: o.NextHop}
		row := control.Originator{
			Address: o.Originator.String(), NextHop: l.describeLink(link), Link: l.links.State(link).String(),
			Metric: o.Metric, Held: l.steerer.Held(o.Originator), Alternates: []control.Neighbour{},
		}
		for _, alternate := range o.Alternates {
			row.Alternates = append(row.Alternates, l.describeLink(alternate.Link))
		}
		if o.Detour != (mesh.Link{}) {
			row.Detour = new(l.describeLink(o.Detour))
		}
		a.paths.Originators = append(a.paths.Originators, row)
	}
}
