package config

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/veto"
)

// Kind is the shape of a setting's value.
type Kind uint8

// The kinds.
const (
	Text Kind = iota
	List
	Switch // its flag takes no value
	Keyed  // one value for all, and any number for one interface or class, such as eth1=VALUE
)

// Setting is one flag, and one key of the file.
type Setting struct {
	Name, Usage string
	Kind        Kind
	set         func(*Config, []string) error
	get         func(*Config) []string
}

// Set gives the setting its value, or for a list its values.
func (s Setting) Set(c *Config, values []string) error {
	if (s.Kind != List && s.Kind != Keyed && len(values) != 1) || (s.Kind == Keyed && len(values) == 0) {
		return errors.New("it takes one value")
	}
	tidy := make([]string, len(values))
	for i, v := range values {
		tidy[i] = strings.TrimSpace(v)
	}
	return s.set(c, tidy)
}

// Get returns the setting's value.
func (s Setting) Get(c *Config) []string { return s.get(c) }

func one(value string) []string { return []string{value} }

func texts[T netip.Prefix | netip.Addr | uint8](items []T) (v []string) {
	for _, item := range items {
		v = append(v, fmt.Sprint(item))
	}
	return v
}

// Settings lists them all.
var Settings = []Setting{
	{
		"interface", "watch the mesh interface `NAME`; repeat for more", List,
		func(c *Config, v []string) (err error) {
			c.Interfaces, err = parseList(v, MaxInterfaces, parseInterface)
			return err
		},
		func(c *Config) []string { return c.Interfaces },
	},
	{
		"prefix", "find routes to addresses in `CIDR` (default: the subnets of the interfaces)", List,
		func(c *Config, v []string) (err error) {
			c.Prefixes, err = parseList(v, MaxPrefixes, parsePrefix)
			return err
		},
		func(c *Config) []string { return texts(c.Prefixes) },
	},
	{
		"announce", "route for the LAN `CIDR` behind this node; repeat for more", List,
		func(c *Config, v []string) (err error) {
			c.Announce, err = parseList(v, MaxPrefixes, parsePrefix)
			return err
		},
		func(c *Config) []string { return texts(c.Announce) },
	},
	{
		"internet", "`WHAT` to do for addresses outside the prefixes: off, use a gateway, or share this node's uplink", Text,
		func(c *Config, v []string) (err error) {
			c.Internet, err = ParseChoice(v[0], aodv.InternetOff, aodv.InternetUse, aodv.InternetShare)
			return err
		},
		func(c *Config) []string { return one(string(c.Internet)) },
	},
	{
		"uplink-probe", "ping the host `ADDRESS` while the uplink seems dead, so that a verdict rests on it; repeat for more", List,
		func(c *Config, v []string) (err error) {
			c.UplinkProbes, err = parseList(v, MaxProbes, parseProbe)
			return err
		},
		func(c *Config) []string { return texts(c.UplinkProbes) },
	},
	{
		"uplink-hook", "run `PROGRAM` with down or up, and the uplink's interface, when that dies or works again", Text,
		func(c *Config, v []string) error { c.UplinkHook = v[0]; return nil },
		func(c *Config) []string { return one(c.UplinkHook) },
	},
	{
		"key-file", "authenticate the messages between ulfrads, and AODV's, with the keys in `FILE`", Text,
		func(c *Config, v []string) error { c.KeyFile = v[0]; return nil },
		func(c *Config) []string { return one(c.KeyFile) },
	},
	{
		"state", "keep AODV's sequence number in `FILE`, and the account beside it (default: /var/lib/ulfra/state, or beside a socket of your own)", Text,
		func(c *Config, v []string) error { c.State = v[0]; return nil },
		func(c *Config) []string { return one(c.State) },
	},
	{
		"socket", "listen for ulfractl at `PATH`", Text,
		func(c *Config, v []string) (err error) { c.Socket, err = parseSocket(v[0]); return err },
		func(c *Config) []string { return one(c.Socket) },
	},
	{
		"group", "let members of `GROUP` use ulfractl and the plugin bus, as root can", Text,
		func(c *Config, v []string) (err error) { c.Group, err = parseGroup(v[0]); return err },
		func(c *Config) []string { return one(c.Group.Name) },
	},
	{
		"lfn",
		"wait `DURATION` for a veto before a link is down; 0 is raw feedback, auto learns it for each link, and eth1=1s is for one interface",
		Keyed,
		func(c *Config, v []string) error {
			return setKeyed(&c.LFN, &c.InterfaceLFN, v, parseInterface, ParseLFN, "an interface, such as eth1")
		},
		func(c *Config) []string { return getKeyed(c.LFN, c.InterfaceLFN) },
	},
	{
		"feedback", "learn of failures from `SOURCE`: auto, ebpf, monitor, nl80211, probe, hello or bus; eth1=hello is for one interface", Keyed,
		func(c *Config, v []string) error {
			return setKeyed(&c.Feedback, &c.InterfaceFeedback, v, parseInterface, parseFeedback, "an interface, such as eth1")
		},
		func(c *Config) []string { return getKeyed(c.Feedback, c.InterfaceFeedback) },
	},
	{
		"cost", "under AODV, count a hop over an interface as so many good ones: `NAME=N`, from 1 to 20", Keyed,
		func(c *Config, v []string) error {
			return setKeyed(&c.Cost, &c.InterfaceCost, v, parseInterface, parseCost, "an interface, such as eth1")
		},
		func(c *Config) []string { return getKeyed(c.Cost, c.InterfaceCost) },
	},
	{
		"routing",
		"find routes by `PROTOCOL`: auto to work beside whichever daemon runs; aodv; or beside babeld, bfd (BIRD), frr, hwmp (802.11s), " +
			"batman (batman-adv) or external (any other); w0.29=batman is for one interface",
		Keyed,
		func(c *Config, v []string) error {
			c.NamesRouting = c.NamesRouting || slices.ContainsFunc(v, func(value string) bool { return !HasKey(value) })
			return setKeyed(&c.Routing, &c.InterfaceRouting, v, parseInterface, parseRouting, "an interface, such as eth1")
		},
		func(c *Config) []string { return getKeyed(c.Routing, c.InterfaceRouting) },
	},
	{
		"frr-socket", "under routing frr, find bfdd's --dplaneaddr at `PATH`", Text,
		func(c *Config, v []string) (err error) { c.FRRSocket, err = parseSocket(v[0]); return err },
		func(c *Config) []string { return one(c.FRRSocket) },
	},
	{
		"bridge", "`WHEN` to find bypasses, which are temporary routes, while another routing daemon has none: auto, on or off", Text,
		func(c *Config, v []string) (err error) {
			c.Bypass, err = ParseChoice(v[0], BypassAuto, BypassOn, BypassOff)
			return err
		},
		func(c *Config) []string { return one(string(c.Bypass)) },
	},
	{
		"salvage", "hold and release the packets that a failure catches: `on`, off, or upstream for those inside a dead relay too", Text,
		setSalvage, getSalvage,
	},
	{
		"max-age", "drop a held packet, other than TCP's, that is older than `DURATION`; EF=150ms is for one DSCP", Keyed,
		setMaxAge, getMaxAge,
	},
	{
		"transit", "`WHETHER` to relay for other nodes under AODV, and on bypasses: on or off", Text,
		func(c *Config, v []string) (err error) { c.Transit, err = parseSwitch(v[0]); return err },
		func(c *Config) []string { return one(map[bool]string{true: "on", false: "off"}[c.Transit]) },
	},
	{
		"multipath", "use further next hops in `MODE`: auto, off, detour, redundant for copies too, or balance to spread TCP over them", Text,
		func(c *Config, v []string) (err error) {
			c.Multipath, err = ParseChoice(v[0], MultipathAuto, multipath.Off, multipath.Detour, multipath.Redundant, multipath.Balance)
			return err
		},
		func(c *Config) []string { return one(string(c.Multipath)) },
	},
	{
		"redundant-class", "send packets of the `DSCP`, such as EF, on two paths; repeat for more", List,
		func(c *Config, v []string) (err error) {
			c.RedundantClasses, err = parseList(v, MaxClasses, parseClass)
			return err
		},
		func(c *Config) []string { return texts(c.RedundantClasses) },
	},
	{
		"hello-interval", "where hellos are used, send one each `DURATION`", Text,
		func(c *Config, v []string) (err error) {
			c.HelloInterval, err = ParseDuration(v[0], driverhooks.MinHelloInterval, driverhooks.MaxHelloInterval)
			return err
		},
		func(c *Config) []string { return one(c.HelloInterval.String()) },
	},
	{"monitor-interface", "read a monitor interface that exists, and make none: `NAME=MONITOR`", List, setMonitors, getMonitors},
	{
		"metrics", "serve Prometheus metrics at `ADDRESS`, such as 127.0.0.1:9654", Text,
		func(c *Config, v []string) (err error) { c.Metrics, err = parseMetrics(v[0]); return err },
		func(c *Config) []string {
			if !c.Metrics.IsValid() {
				return one("off")
			}
			return one(c.Metrics.String())
		},
	},
	{
		"observe", "only look on: hold no packet, tell no daemon, route nothing, and estimate what ulfra would save", Switch,
		func(c *Config, v []string) (err error) { c.Observe, err = parseSwitch(v[0]); return err },
		func(c *Config) []string { return one(strconv.FormatBool(c.Observe)) },
	},
	{
		"wait", "start even if no interface is there yet, or has its address", Switch,
		func(c *Config, v []string) (err error) { c.Wait, err = parseSwitch(v[0]); return err },
		func(c *Config) []string { return one(strconv.FormatBool(c.Wait)) },
	},
	{
		"verbose", "log each suspect link, veto and route too", Switch,
		func(c *Config, v []string) (err error) { c.Verbose, err = parseSwitch(v[0]); return err },
		func(c *Config) []string { return one(strconv.FormatBool(c.Verbose)) },
	},
}

func setSalvage(c *Config, v []string) (err error) {
	c.Upstream = strings.EqualFold(v[0], "upstream")
	if c.Salvage, err = parseSwitch(v[0]); err != nil && !c.Upstream {
		return fmt.Errorf("%q is not one of on, off, upstream", v[0])
	}
	c.Salvage = c.Salvage || c.Upstream
	return nil
}

func getSalvage(c *Config) []string {
	switch {
	case c.Upstream:
		return one("upstream")
	case c.Salvage:
		return one("on")
	}
	return one("off")
}

func setMaxAge(c *Config, v []string) error {
	parse := func(text string) (time.Duration, error) { return ParseDuration(text, LeastMaxAge, MostMaxAge) }
	return setKeyed(&c.MaxAge.All, &c.MaxAge.ByClass, v, parseClass, parse, "a DSCP, such as EF")
}

func getMaxAge(c *Config) []string { return getKeyed(c.MaxAge.All, c.MaxAge.ByClass) }

func setMonitors(c *Config, pairs []string) error {
	c.MonitorInterfaces = nil
	for _, pair := range pairs {
		iface, monitor, _ := strings.Cut(pair, "=")
		if _, err := parseList([]string{iface, monitor}, 2, parseInterface); err != nil {
			return fmt.Errorf("%q is not a pair such as w0=mon0", pair)
		}
		if c.MonitorInterfaces == nil {
			c.MonitorInterfaces = map[string]string{}
		}
		c.MonitorInterfaces[iface] = monitor
	}
	return nil
}

func getMonitors(c *Config) (pairs []string) {
	for _, iface := range slices.Sorted(maps.Keys(c.MonitorInterfaces)) {
		pairs = append(pairs, iface+"="+c.MonitorInterfaces[iface])
	}
	return pairs
}

// routingFor has the choice for each name by which people know a daemon.
var routingFor = map[string]string{
	"bird": "bfd for its OSPF, or babeld for its Babel", "bird2": "bfd for its OSPF, or babeld for its Babel",
	"ospf": "bfd, or frr", "olsr": "external, with olsrd's plugin", "olsrd": "external, with olsrd's plugin",
	"batman-adv": "batman", "802.11s": "hwmp",
}

func parseRouting(text string) (Routing, error) {
	if choice, known := routingFor[strings.ToLower(text)]; known {
		return "", fmt.Errorf("beside %s, write %s; or write auto", text, choice)
	}
	return ParseChoice(text, Auto, AODV, Babeld, BFD, FRR, HWMP, Batman, External)
}

func parseFeedback(text string) (feedback.Source, error) {
	return ParseChoice(text, feedback.Auto, feedback.EBPF, feedback.Monitor, feedback.NL80211, feedback.Probe, feedback.Hello, feedback.Bus)
}

func parseCost(text string) (int, error) {
	cost, err := strconv.Atoi(text)
	if err != nil || cost < 1 || cost > mesh.MaxCost {
		return 0, fmt.Errorf("%q is not a number from 1 to %d", text, mesh.MaxCost)
	}
	return cost, nil
}

// HasKey reports whether a value of a setting Keyed is for one interface or class.
func HasKey(value string) bool { return strings.Contains(value, "=") }

// keyedValue is what a Keyed setting can hold.
type keyedValue interface {
	veto.Timeout | feedback.Source | time.Duration | int | Routing
}

// setKeyed keeps what the values do not name, so that a flag can add to the file.
func setKeyed[K string | uint8, T keyedValue](all *T, each *map[K]T, values []string,
	parseKey func(string) (K, error), parse func(string) (T, error), example string) error {
	if len(slices.DeleteFunc(slices.Clone(values), HasKey)) > 1 {
		return fmt.Errorf("it takes one value, and any more must each name %s=%s", example, values[0])
	}
	for _, text := range values {
		name, value, named := strings.Cut(text, "=")
		if !named {
			value = text
		}
		var key K
		parsed, err := parse(strings.TrimSpace(value))
		if err == nil && named {
			key, err = parseKey(strings.TrimSpace(name))
		}
		switch {
		case err != nil:
			return err
		case !named:
			*all = parsed
		case *each == nil:
			*each = map[K]T{key: parsed}
		default:
			(*each)[key] = parsed
		}
	}
	return nil
}

func getKeyed[K string | uint8, T keyedValue](all T, each map[K]T) []string {
	values := one(fmt.Sprint(all))
	for _, key := range slices.Sorted(maps.Keys(each)) {
		values = append(values, fmt.Sprintf("%v=%v", key, each[key]))
	}
	return values
}
