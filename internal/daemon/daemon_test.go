package daemon

import (
	"testing"

	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/daemon/survey"
)

func TestAFloodOfPacketsKeepsNoFeedbackWaiting(t *testing.T) {
	b := newInbox()
	for range inboxSize {
		b.post(node.Queued{})
	}
	for range inboxSize {
		b.post(node.Feedback{})
	}
	packets, feedback := 0, 0
	b.drain(func(in node.Input) {
		if _, isFeedback := in.(node.Feedback); isFeedback {
			feedback++
		} else {
			packets++
		}
	})
	if packets != node.MaxBatch || feedback != inboxSize {
		t.Errorf("one batch had %d packets and %d reports of the radio", packets, feedback)
	}
}

func TestTheProfileOfEachRoutingDaemon(t *testing.T) {
	type does struct {
		layer                  node.Layer
		filters, holdWithdrawn bool
		bypass                 node.BypassMode
	}
	for _, c := range []struct {
		routing config.Routing
		bypass  config.Bypass
		want    does
	}{
		{config.AODV, config.BypassAuto, does{node.IP, true, false, node.NoBypass}},
		{config.Babeld, config.BypassAuto, does{node.IP, true, true, node.BypassIfSafe}},
		{config.BFD, config.BypassOn, does{node.IP, true, true, node.AlwaysBypass}},
		{config.FRR, config.BypassOff, does{node.IP, true, true, node.NoBypass}},
		{config.External, config.BypassAuto, does{node.IP, true, false, node.NoBypass}},
		{config.External, config.BypassOn, does{node.IP, true, true, node.AlwaysBypass}},
		{config.HWMP, config.BypassAuto, does{node.MeshPoint, false, false, node.NoBypass}},
	} {
		settings := config.Config{Interfaces: []string{"w0"}, Routing: c.routing, Bypass: c.bypass, Salvage: true}
		p := plan{config: settings, mesh: survey.Mesh{Interfaces: []int{7}}}.profile()
		if got := (does{p.Layer, p.Filters, p.HoldWithdrawn, p.Bypass}); got != c.want || p.Name(7) != "w0" {
			t.Errorf("--routing %s --bridge %s: %+v, want %+v", c.routing, c.bypass, got, c.want)
		}
	}
}
