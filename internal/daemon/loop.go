package daemon

import (
	"time"

	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/wire"
)

// loop owns the node, until the channel closes.
func (d *daemon) loop(alarm *wire.Alarm, stop <-chan struct{}) {
	defer func() {
		d.handle(node.Stop{})
		d.turn()
	}()
	for {
		select {
		case <-stop:
			return
		case <-alarm.C:
		case in := <-d.feedback:
			d.handle(in)
		case in := <-d.others:
			d.handle(in)
		case answer := <-d.questions:
			// The answer is to reflect what came before the question, and say nothing that the kernel does not yet have.
			d.drain(d.handle)
			d.turn()
			answer()
		}
		d.drain(d.handle)
		d.turn()
		d.checkReady()
		alarm.Set(d.node.Deadline())
	}
}

func (d *daemon) handle(in node.Input) { d.executor.Give(d.node, time.Now(), in) }

func (d *daemon) turn() node.Output { return d.executor.Turn(d.node, time.Now) }

func (d *daemon) checkReady() {
	select {
	case <-d.ready:
	default:
		if d.node.IsReady(d.routing.Claims()) {
			for _, i := range d.status().Interfaces {
				d.log.Info("watching", "interface", i.Name, "feedback", i.Feedback, "lfn", d.node.LFN().Text, "routing", d.switchedOn.Routing)
			}
			close(d.ready)
		}
	}
}
