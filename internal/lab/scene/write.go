package scene

import (
	"fmt"
	"strings"
)

// TOML returns a file that Load reads back as a drawn scene. It leaves out what Draw never sets: movement, faults, channels and classes.
func (s Scene) TOML() string {
	var b strings.Builder
	line := func(when bool, format string, a ...any) {
		if when {
			fmt.Fprintf(&b, format+"\n", a...)
		}
	}
	list := func(nodes []int) string { return strings.ReplaceAll(fmt.Sprint(nodes), " ", ", ") }
	line(true, "nodes = %d\nduration = \"%v\"\nseed = %d", s.Nodes, s.Duration, s.Seed)
	if len(s.Names) > 0 {
		line(true, "names = [")
		for i, name := range s.Names {
			line(true, "  %q, # %d", name, i+1)
		}
		line(true, "]")
	}
	line(s.Driver != Hwsim, "driver = %q", s.Driver)
	line(s.Collisions, "collisions = true")
	line(s.Routing != AODV, "routing = %q", s.Routing)
	line(s.Interval > 0, "interval = %q", s.Interval)
	line(len(s.Plain) > 0, "without-ulfra = %s", list(s.Plain))
	line(len(s.Slow) > 0, "slow-daemons = %s", list(s.Slow))
	line(len(s.Gateways) > 0, "gateways = %s", list(s.Gateways))
	line(s.Table != 0, "table = %d", s.Table)
	line(s.Firewall, "firewall = true")
	line(s.DropInvalid, "drop-invalid = true")
	line(len(s.NoTransit) > 0, "no-transit = %s", list(s.NoTransit))
	line(len(s.Servers) > 0, "servers = %s", list(s.Servers))
	line(len(s.Private) > 0, "private-lans = %s", list(s.Private))
	for _, l := range s.Links {
		line(true, "[[links]]\nbetween = [\"%d-%d\"]", l.A, l.B)
		line(l.Loss > 0, "loss = %v", l.Loss)
		line(l.Delay > 0, "delay = %q", l.Delay)
		line(l.Signal < 0, "signal = %v", l.Signal)
		line(l.Bitrate > 0, "bitrate = %v", l.Bitrate)
	}
	line(s.Fades == Fitted, "[fades]")
	for _, o := range s.Outages {
		line(true, "[[outage]]\nnode = %d\nat = \"%v\"\nfor = \"%v\"", o.Node, o.At, o.For)
		line(o.Peer != 0, "peer = %d", o.Peer)
		line(o.Kind != "", "kind = %q", o.Kind)
	}
	for _, f := range s.Flows {
		line(true, "[[flow]]\nfrom = %d", f.From)
		line(f.To == Internet, "to = \"internet\"")
		line(f.To == Server, "to = \"server\"")
		line(f.To > 0, "to = %d", f.To)
		line(true, "rate = %d\nsize = %d", f.Rate, f.Size)
		line(f.FromLAN, "lan = true")
		line(f.TCP, "protocol = \"tcp\"")
		line(f.Download, "download = true")
		line(f.IPv6, "ipv6 = true")
		line(f.Repeat > 0, "repeat = %d", f.Repeat)
		line(f.Withdraw > 0, "withdraw = %q", f.Withdraw)
	}
	return b.String()
}
