// Package config turns flags and a TOML file into checked settings. A key of
// the file has the name of its flag.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/files"
	"github.com/ulfra/ulfra/internal/core/multipath"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/plugin/adapter"
	"github.com/ulfra/ulfra/salvage/backlog"
	"github.com/ulfra/ulfra/veto"
)

// DefaultSocket is where ulfractl finds the daemon.
var DefaultSocket = socketUnder("/")

// socketUnder knows that OpenWrt has long had only /var/run.
func socketUnder(root string) string {
	if _, err := os.Stat(root + "run"); err != nil {
		return "/var/run/ulfra/ulfrad.sock"
	}
	return "/run/ulfra/ulfrad.sock"
}

// The ports that other daemons listen on.
const BabelPort, BFDPort = 6696, 3784

// DefaultFile is where the packages keep the config.
const DefaultFile = "/etc/ulfra/ulfra.toml"

// Limits of the settings.
const (
	MaxLFN        = 10 * time.Second
	MaxInterfaces = 32
	MaxPrefixes   = 32
	MaxClasses    = 8
	MaxProbes     = 4
	// LeastMaxAge and MostMaxAge bound max-age.
	LeastMaxAge, MostMaxAge = 10 * time.Millisecond, time.Minute
)

// Routing says who finds routes.
type Routing string

// The choices of routing.
const (
	AODV     Routing = "aodv"
	Auto     Routing = "auto" // whichever other daemon runs, and never AODV
	Babeld   Routing = "babeld"
	BFD      Routing = "bfd"      // a daemon that runs BFD, such as BIRD
	FRR      Routing = "frr"      // with ulfrad as the data plane of its bfdd
	HWMP     Routing = "hwmp"     // the kernel's 802.11s
	Batman   Routing = "batman"   // batman-adv
	External Routing = "external" // another daemon, which may use the bus
)

// IsLayer2 reports whether the mesh forwards below IP.
func (r Routing) IsLayer2() bool { return r == HWMP || r == Batman }

// FindsInterfaces reports whether the settings need name none.
func (r Routing) FindsInterfaces() bool { return r == Batman || r == Auto }

// HasAdapter reports whether ulfrad tells the daemon of links by the daemon's own means.
func (r Routing) HasAdapter() bool { return r == Babeld || r == BFD || r == FRR }

// Bypass says whether bypasses are found while the routing daemon has no route. Its setting is named bridge.
type Bypass string

// The choices.
const (
	BypassAuto Bypass = "auto" // with a key, or once an adapter has seen that the daemon's own messages are not authenticated
	BypassOn   Bypass = "on"
	BypassOff  Bypass = "off"
)

// HoldsWithdrawn reports whether packets wait when the routing daemon removes their route.
func (c *Config) HoldsWithdrawn() bool {
	return c.Salvage && (c.Bypass == BypassOn || c.Routing.HasAdapter())
}

// MultipathAuto takes detours wherever they can keep a flow's order.
const MultipathAuto multipath.Mode = "auto"

// MultipathMode returns the mode that the setting comes to.
func (c *Config) MultipathMode() multipath.Mode {
	switch {
	case c.Multipath != MultipathAuto:
		return c.Multipath
	case c.Salvage && c.Routing != HWMP:
		return multipath.Detour
	}
	return multipath.Off
}

// Config is the daemon's settings.
type Config struct {
	Interfaces []string
	Prefixes   []netip.Prefix
	Socket     string
	Group      ctlsock.Group
	LFN        veto.Timeout
	Feedback   feedback.Source
	Routing    Routing
	Salvage    bool
	Upstream   bool // salvage reaches back to what a dead relay had acknowledged
	Observe    bool
	Verbose    bool
	Wait       bool           // for an interface, if none can be used at the start
	Metrics    netip.AddrPort // invalid for none

	// NamesRouting is false if the settings leave routing out, and so come to AODV.
	NamesRouting bool

	Transit bool // the node may relay for others
	MaxAge  backlog.MaxAge
	KeyFile string

	Bypass    Bypass
	FRRSocket string

	Multipath        multipath.Mode
	RedundantClasses []uint8 // DSCPs

	UplinkHook   string
	UplinkProbes []netip.Addr

	// These are AODV's.
	Announce []netip.Prefix
	Internet aodv.Internet
	State    string
	Cost     int

	HelloInterval     time.Duration
	MonitorInterfaces map[string]string // by the interface that each reports on
	// These stand in for Routing, LFN, Feedback and Cost on the interfaces that they name.
	InterfaceRouting  map[string]Routing
	InterfaceLFN      map[string]veto.Timeout
	InterfaceFeedback map[string]feedback.Source
	InterfaceCost     map[string]int
}

// InEffect returns the settings less all that an observer does not do. It runs no part of routing, not even AODV.
func (c Config) InEffect() Config {
	if !c.Observe {
		return c
	}
	if !c.Routing.IsLayer2() {
		c.Routing = External
	}
	c.Cost, c.InterfaceCost = 1, nil
	c.Salvage = false
	c.Upstream = false
	c.Multipath = multipath.Off
	c.RedundantClasses = nil
	c.Bypass = BypassOff
	c.Announce, c.Internet, c.KeyFile = nil, aodv.InternetOff, ""
	return c
}

// FeedbackOf returns the source for an interface.
func (c *Config) FeedbackOf(iface string) feedback.Source {
	return cmp.Or(c.InterfaceFeedback[iface], c.Feedback)
}

// HasCosts reports whether any interface costs more than a good hop.
func (c *Config) HasCosts() bool {
	return c.Cost > 1 || slices.ContainsFunc(slices.Collect(maps.Values(c.InterfaceCost)), func(cost int) bool { return cost > 1 })
}

// Inherit gives an interface the settings of its own that another has in other settings.
func (c *Config) Inherit(from *Config, old, name string) {
	copyKey(&c.MonitorInterfaces, from.MonitorInterfaces, old, name)
	copyKey(&c.InterfaceLFN, from.InterfaceLFN, old, name)
	copyKey(&c.InterfaceFeedback, from.InterfaceFeedback, old, name)
	copyKey(&c.InterfaceCost, from.InterfaceCost, old, name)
}

func copyKey[T string | veto.Timeout | feedback.Source | int](to *map[string]T, from map[string]T, old, name string) {
	if value, set := from[old]; set {
		if *to == nil {
			*to = map[string]T{}
		}
		(*to)[name] = value
	}
}

// Default returns the settings of a daemon that is given none.
func Default() Config {
	return Config{
		Socket: DefaultSocket, LFN: veto.Timeout(veto.DefaultLFN), Feedback: feedback.Auto, Routing: AODV,
		Bypass: BypassAuto, FRRSocket: adapter.DefaultFRRSocket,
		Multipath: MultipathAuto, Internet: aodv.InternetOff, Salvage: true, Transit: true, Cost: 1,
		MaxAge: backlog.MaxAge{All: backlog.DefaultMaxAge}, HelloInterval: feedback.DefaultHelloInterval,
	}
}

// validateMesh takes the settings of one mesh.
func (c *Config) validateMesh() error {
	if len(c.Interfaces) == 0 && !c.Routing.FindsInterfaces() {
		return errors.New("no interface to watch: give --interface NAME, or --routing auto beside another routing daemon")
	}
	if c.Routing != AODV && (len(c.Announce) > 0 || c.Internet != aodv.InternetOff) {
		return errors.New("announce and internet are for routing aodv")
	}
	if c.Routing != AODV && c.HasCosts() {
		return fmt.Errorf("cost is for routing aodv; under routing %s, the routing daemon has its own", c.Routing)
	}
	if !c.Transit && c.Routing.IsLayer2() {
		return fmt.Errorf("transit off works on IP routes, and routing %s has none", c.Routing)
	}
	if c.Bypass == BypassOn && (c.Routing == AODV || c.Routing.IsLayer2() || !c.Salvage) {
		return errors.New("bridge on needs salvage, and routing babeld, bfd, frr or external")
	}
	if err := c.validateLayer2(); err != nil {
		return err
	}
	if len(c.RedundantClasses) > 0 && c.Multipath != multipath.Redundant {
		return errors.New("redundant-class is for multipath redundant")
	}
	for i, lan := range c.Announce {
		if other := slices.IndexFunc(c.Announce[:i], lan.Overlaps); other >= 0 {
			return fmt.Errorf("announce: %v overlaps %v", lan, c.Announce[other])
		}
	}
	return nil
}

func (c *Config) validateLayer2() error {
	sources := slices.Sorted(maps.Values(c.InterfaceFeedback))
	if len(c.Interfaces) == 0 || len(sources) < len(c.Interfaces) {
		sources = append(sources, c.Feedback)
	}
	for _, source := range sources {
		switch {
		case slices.Contains([]feedback.Source{feedback.Auto, feedback.EBPF, feedback.Monitor, feedback.NL80211}, source):
		case c.Routing == HWMP:
			return fmt.Errorf("feedback %s cannot tell a peer from a node further off, which routing hwmp needs; use auto", source)
		case c.Routing == Batman:
			return fmt.Errorf("feedback %s needs the neighbours' IP addresses, and under routing batman they have none; use auto", source)
		}
	}
	switch mode := c.MultipathMode(); {
	case c.Routing == HWMP && (mode != multipath.Off || c.Upstream):
		return errors.New("multipath and salvage upstream work on IP routes, and routing hwmp has none")
	case c.Routing == Batman && (mode == multipath.Redundant || mode == multipath.Balance || c.Upstream):
		return errors.New("multipath redundant, multipath balance and salvage upstream work on IP routes, and routing batman has none")
	}
	return nil
}

// StateFile returns where AODV keeps its state, and the name with which the daemon's other files begin.
// Daemons that share a machine differ in their socket.
func (c *Config) StateFile() string {
	if c.State == "" && c.Socket != DefaultSocket {
		return c.Socket + ".state"
	}
	return cmp.Or(c.State, "/var/lib/ulfra/state")
}

// ParseLFN reads an lfn timeout.
func ParseLFN(text string) (veto.Timeout, error) {
	if strings.EqualFold(text, veto.Auto.String()) {
		return veto.Auto, nil
	}
	lfn, err := ParseDuration(text, 0, MaxLFN)
	return veto.Timeout(lfn), err
}

var bareNumber = regexp.MustCompile(`^[0-9.]+$`)

// ParseDuration reads a duration as people write it: "200ms" or "200 ms".
func ParseDuration(text string, least, most time.Duration) (time.Duration, error) {
	tidy := strings.ToLower(text)
	if i := strings.IndexFunc(tidy, unicode.IsLetter); i > 0 {
		tidy = strings.TrimSpace(tidy[:i]) + tidy[i:]
	}
	d, err := time.ParseDuration(strings.TrimSpace(tidy))
	switch {
	case err != nil && bareNumber.MatchString(tidy):
		return 0, lacksUnit(tidy, least, most)
	case err != nil:
		return 0, fmt.Errorf("%q is not a duration such as \"200ms\"", text)
	case d < least || d > most:
		return 0, fmt.Errorf("%v is not between %v and %v", d, least, most)
	}
	return d, nil
}

// lacksUnit offers the units with which a number would be in its range.
func lacksUnit(number string, least, most time.Duration) error {
	var offers []string
	for _, unit := range [][2]string{{"ms", "milliseconds"}, {"s", "seconds"}} {
		if d, err := time.ParseDuration(number + unit[0]); err == nil && d >= least && d <= most {
			offers = append(offers, fmt.Sprintf("%q for %s", number+unit[0], unit[1]))
		}
	}
	return fmt.Errorf("%s has no unit; write %s", number, cmp.Or(strings.Join(offers, ", or "), fmt.Sprintf("from %v to %v", least, most)))
}

// ParseChoice reads one of the choices, in any case.
func ParseChoice[T ~string](text string, choices ...T) (T, error) {
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = string(choice)
		if strings.EqualFold(text, names[i]) {
			return choice, nil
		}
	}
	err := fmt.Errorf("%q is not one of %s", text, strings.Join(names, ", "))
	if best := files.Nearest(strings.ToLower(text), names); best != "" {
		err = fmt.Errorf("%w; did you mean %q?", err, best)
	}
	return "", err
}

func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "on", "true", "yes", "1":
		return true, nil
	case "off", "false", "no", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither on nor off", text)
}

// parseInterface follows the kernel's dev_valid_name.
func parseInterface(name string) (string, error) {
	odd := func(r rune) bool { return r == '/' || r == ':' || unicode.IsSpace(r) || !unicode.IsPrint(r) }
	if name == "" || name == "." || name == ".." || len(name) > 15 || strings.ContainsFunc(name, odd) {
		return "", fmt.Errorf("%q is not the name of an interface", name)
	}
	return name, nil
}

func parseProbe(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if err != nil || !address.Is4() || !address.IsGlobalUnicast() {
		return netip.Addr{}, fmt.Errorf("%q is not the IPv4 address of a host", text)
	}
	return address, nil
}

func parsePrefix(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if err != nil || !prefix.Addr().Is4() || prefix.IsSingleIP() {
		return netip.Prefix{}, fmt.Errorf("%q is not an IPv4 prefix such as 10.0.0.0/24", text)
	}
	if prefix.Bits() == 0 {
		return netip.Prefix{}, fmt.Errorf("%q is every address; for a way out of the mesh, set internet", text)
	}
	return prefix.Masked(), nil
}

var namedClass = regexp.MustCompile(`^(?:cs([0-7])|af([1-4])([1-3]))$`)

// parseClass reads a DSCP, by its number or by its name in RFC 4594.
func parseClass(text string) (uint8, error) {
	tidy := strings.ToLower(text)
	switch parts := namedClass.FindStringSubmatch(tidy); {
	case tidy == "ef":
		return 46, nil
	case parts != nil && parts[1] != "":
		return (parts[1][0] - '0') << 3, nil
	case parts != nil:
		return (parts[2][0]-'0')<<3 | (parts[3][0]-'0')<<1, nil
	}
	class, err := strconv.ParseUint(tidy, 10, 6)
	if err != nil {
		return 0, fmt.Errorf("%q is not a DSCP such as EF, AF41, CS5 or 46", text)
	}
	return uint8(class), nil
}

func parseGroup(name string) (ctlsock.Group, error) {
	if name == "" {
		return ctlsock.Group{}, nil
	}
	id := name
	if found, err := user.LookupGroup(name); err == nil {
		id = found.Gid
	}
	number, err := strconv.ParseUint(id, 10, 32)
	if err != nil {
		return ctlsock.Group{}, fmt.Errorf("there is no group %q", name)
	}
	return ctlsock.Group{Name: name, ID: uint32(number)}, nil
}

// parseList drops repeats.
func parseList[T comparable](texts []string, most int, parse func(string) (T, error)) (list []T, err error) {
	for _, text := range texts {
		item, err := parse(text)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
		if len(list) > most {
			return nil, fmt.Errorf("the limit is %d", most)
		}
	}
	return list, nil
}

func parseSocket(path string) (string, error) {
	if path == "" || len(path) > 107 || path[0] == '@' || strings.ContainsRune(path, 0) {
		return "", errors.New("it takes the path of a file, of at most 107 bytes")
	}
	return path, nil
}

// parseMetrics takes no host name: a router may have no way to look one up.
func parseMetrics(text string) (netip.AddrPort, error) {
	if text == "" || strings.EqualFold(text, "off") {
		return netip.AddrPort{}, nil
	}
	tidy := text
	if strings.HasPrefix(text, ":") {
		tidy = "0.0.0.0" + text
	}
	address, err := netip.ParseAddrPort(strings.Replace(tidy, "localhost:", "127.0.0.1:", 1))
	if err != nil || address.Port() == 0 {
		return netip.AddrPort{}, fmt.Errorf("%q is neither off nor an address and a port, such as 127.0.0.1:9654", text)
	}
	return address, nil
}
