package follow

import (
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/ulfra/ulfra/plugin"
)

var neighbour = plugin.Hop{Interface: 1, Address: netip.MustParseAddr("10.0.0.2")}

// daemon writes down what it is told.
type daemon struct {
	Notifier
	hasWay bool
	told   []bool // whether the link is down
}

func (d *daemon) Link(_ time.Time, _ plugin.Hop, down bool)              { d.told = append(d.told, down) }
func (d *daemon) HasAnotherWay(time.Time, plugin.Hop, []netip.Addr) bool { return d.hasWay }

func link(state plugin.LinkState) plugin.Link {
	return plugin.Link{Interface: 1, Addresses: []netip.Addr{neighbour.Address}, MAC: make(net.HardwareAddr, 6), State: state}
}

func TestADaemonIsToldOfEachFailureOnceAndOfABlinkOnlyIfItHasAnotherWay(t *testing.T) {
	up, down, ridden := link(plugin.Up), link(plugin.Down), link(plugin.Down)
	ridden.RideOut = true
	waiting := ridden
	waiting.Waiting = []netip.Addr{neighbour.Address}
	for name, c := range map[string]struct {
		events []plugin.Event
		hasWay bool
		want   []bool
	}{
		"a fade":                     {[]plugin.Event{link(plugin.Suspect), up}, true, nil},
		"a failure":                  {[]plugin.Event{down, down, up, up}, false, []bool{true, false}},
		"a blink with no traffic":    {[]plugin.Event{ridden, up}, true, nil},
		"a blink on an only path":    {[]plugin.Event{waiting, up}, false, nil},
		"a blink with another way":   {[]plugin.Event{waiting, ridden, up}, true, []bool{true, false}},
		"a ride that ends":           {[]plugin.Event{waiting, down}, false, []bool{true}},
		"a link that is forgotten":   {[]plugin.Event{down, link(plugin.Forgotten), down}, false, []bool{true, true}},
		"a state that has the link":  {[]plugin.Event{down, plugin.State{Links: []plugin.Link{down}}}, false, []bool{true}},
		"a state that does not":      {[]plugin.Event{down, plugin.State{}, down}, false, []bool{true, true}},
		"a state in which it's back": {[]plugin.Event{down, plugin.State{Links: []plugin.Link{up}}}, false, []bool{true, false}},
	} {
		h, d := &Host{down: map[plugin.Hop]bool{}}, &daemon{hasWay: c.hasWay}
		for _, e := range c.events {
			h.take(time.Time{}, d, e)
		}
		if !slices.Equal(d.told, c.want) {
			t.Errorf("%s: it was told %v", name, d.told)
		}
	}
}
