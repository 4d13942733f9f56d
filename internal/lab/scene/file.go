package scene

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/base/files"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab/judge"
)

// Limits of a scene.
const (
	MaxNodes     = 2000
	MaxRate      = 10_000
	MaxDuration  = time.Hour
	maxSize      = 1472 // fills a 1500-byte packet
	maxFlows     = 256
	maxLinks     = 20_000
	maxEvents    = 10_000 // outages and faults
	MaxName      = 64     // letters
	maxGateways  = 255
	maxPatrolled = 100
)

// Load reads a scene from a TOML file.
func Load(path string) (Scene, error) {
	data, err := files.Read(path)
	if err != nil {
		return Scene{}, fmt.Errorf("cannot read the scene: %w", err)
	}
	s, err := parse(data)
	if err != nil {
		return s, fmt.Errorf("%s, %w", path, err)
	}
	s.Name = strings.TrimSuffix(filepath.Base(path), ".toml")
	return s, nil
}

// Oddities returns what is valid in a scene, and most likely a mistake.
func (s Scene) Oddities() (notes []string) {
	for _, o := range s.Outages {
		if o.At >= s.Duration {
			notes = append(notes, fmt.Sprintf("the outage of %s at %v never comes, since the scene's duration is %v", s.NameOf(o.Node), o.At, s.Duration))
		}
	}
	return notes
}

// field reads the values of one key.
type field func([]string) error

func single(read func(string) error) field {
	return func(values []string) error {
		if len(values) != 1 {
			return errors.New("it takes one value")
		}
		return read(strings.TrimSpace(values[0]))
	}
}

func number[T int | uint64 | float64](into *T, least, most T) field {
	return single(func(text string) error {
		value, err := strconv.ParseFloat(text, 64)
		*into = T(value)
		if err != nil || float64(*into) != value || *into < least || *into > most {
			return fmt.Errorf("%q is not a number from %v to %v", text, least, most)
		}
		return nil
	})
}

func oneOf[T ~string](into *T, choices ...T) field {
	return single(func(text string) (err error) {
		*into, err = config.ParseChoice(text, choices...)
		return err
	})
}

func duration(into *time.Duration, least time.Duration) field {
	return single(func(text string) (err error) {
		*into, err = config.ParseDuration(text, least, MaxDuration)
		return err
	})
}

func flag(into *bool) field {
	return single(func(text string) error {
		word, err := config.ParseChoice(text, "true", "false")
		*into = word == "true"
		return err
	})
}

func nodes(into *[]int) field {
	return func(values []string) (err error) {
		*into = make([]int, len(values))
		for i, text := range values {
			err = cmp.Or(err, number(&(*into)[i], 1, MaxNodes)([]string{text}))
		}
		return err
	}
}

// ParseRouting reads the name of a routing daemon.
func ParseRouting(text string) (Routing, error) {
	routing, err := config.ParseChoice(text, "aodv", Babeld, BIRD, FRR, Olsrd, BatmanIV, BatmanV)
	if routing == "aodv" {
		return AODV, nil
	}
	return routing, err
}

// read applies a section's entries, and checks that the required keys are among them.
func read(section files.Section, fields map[string]field, required ...string) error {
	for _, e := range section.Entries {
		set, known := fields[e.Key]
		if !known {
			return fmt.Errorf("line %d: %w", e.Line, files.Unknown("key", e.Key, slices.Sorted(maps.Keys(fields))))
		}
		if err := set(e.Values); err != nil {
			return fmt.Errorf("line %d: %s: %w", e.Line, e.Key, err)
		}
		required = slices.DeleteFunc(required, func(key string) bool { return key == e.Key })
	}
	if len(required) > 0 {
		return fmt.Errorf("line %d: %s is missing", max(section.Line, 1), required[0])
	}
	return nil
}

func parse(data []byte) (Scene, error) {
	sections, err := files.ParseTOML(data)
	if err != nil {
		return Scene{}, err
	}
	s := Scene{Seed: 1, Duration: 20 * time.Second, PHY: OFDM}
	err = read(sections[0], map[string]field{
		"nodes": number(&s.Nodes, 2, MaxNodes), "seed": number(&s.Seed, 0, 1<<53), "duration": duration(&s.Duration, time.Second),
		"phy": oneOf(&s.PHY, OFDM, DSSS), "without-ulfra": nodes(&s.Plain), "gateways": nodes(&s.Gateways),
		"table": number(&s.Table, 1, 252), "firewall": flag(&s.Firewall),
		"drop-invalid": flag(&s.DropInvalid), "no-transit": nodes(&s.NoTransit), "servers": nodes(&s.Servers), "private-lans": nodes(&s.Private),
		"names": s.readNames, "slow-daemons": nodes(&s.Slow), "rts": flag(&s.RTS), "collisions": flag(&s.Collisions),
		"interval": duration(&s.Interval, 40*time.Millisecond),
		"driver": single(func(text string) (err error) {
			s.Driver, err = ParseDriver(text)
			return err
		}),
		"routing": single(func(text string) (err error) {
			s.Routing, err = ParseRouting(text)
			return err
		}),
	}, "nodes")
	if err == nil && len(s.Names) > 0 && len(s.Names) != s.Nodes {
		err = fmt.Errorf("line 1: there are %d nodes and %d names", s.Nodes, len(s.Names))
	}
	linked := map[[2]int]bool{}
	readers := map[string]func(files.Section) error{
		"links": func(section files.Section) error { return s.readLinks(section, linked) }, "movement": s.readMovement, "patrol": s.readPatrol,
		"fades": s.readFades, "outage": s.readOutage, "fault": s.readFault, "flow": s.readFlow,
	}
	for _, section := range sections[1:] {
		switch reader := readers[section.Name]; {
		case err != nil:
		case len(s.Outages)+len(s.Faults) > maxEvents:
			err = fmt.Errorf("line %d: a scene has at most %d outages and faults", section.Line, maxEvents)
		case reader == nil:
			err = fmt.Errorf("line %d: %w", section.Line, files.Unknown("section", section.Name, slices.Sorted(maps.Keys(readers))))
		default:
			err = reader(section)
		}
	}
	switch {
	case err != nil:
		return s, err
	case len(slices.DeleteFunc([]float64{float64(len(s.Links)), s.Movement.Range, s.Patrol.Range},
		func(n float64) bool { return n == 0 })) != 1:
		return s, errors.New("line 1: a scene has either [[links]] or [movement] or [patrol]")
	case s.Patrol.Range > 0 && (s.Nodes < 3 || s.Nodes > maxPatrolled):
		return s, fmt.Errorf("line 1: a scene with [patrol] has from 3 to %d nodes", maxPatrolled)
	case len(s.Flows) == 0 || len(s.Flows) > maxFlows:
		return s, fmt.Errorf("line 1: a scene has from 1 to %d of [[flow]]", maxFlows)
	case slices.ContainsFunc(slices.Concat(s.Plain, s.Slow, s.Gateways, s.NoTransit, s.Servers, s.Private),
		func(node int) bool { return node > s.Nodes }):
		return s, fmt.Errorf("line 1: without-ulfra, slow-daemons, gateways, no-transit, servers and private-lans take the nodes 1 to %d",
			s.Nodes)
	case len(s.Gateways) > maxGateways || slices.ContainsFunc(s.Gateways, func(node int) bool { return node > maxGateways }):
		return s, fmt.Errorf("line 1: only the nodes 1 to %d can be gateways", maxGateways)
	case s.Table != 0 && s.Routing != Babeld && s.Routing != BIRD:
		return s, errors.New("line 1: table is for routing babeld or bird")
	case s.Interval > 0 && !s.Routing.IsBatman():
		return s, errors.New("line 1: interval is for routing batman-iv or batman-v")
	case s.Routing.IsBatman() && (s.Firewall || len(s.Gateways) > 0 || slices.ContainsFunc(s.Flows, func(f Flow) bool { return f.FromLAN })):
		return s, errors.New("line 1: batman-adv bridges its hosts, and so a scene under it has no firewall, gateway or LAN")
	case slices.ContainsFunc(s.Servers, func(node int) bool { return slices.Contains(s.Private, node) }):
		return s, errors.New("line 1: a node is in servers or in private-lans, and not in both")
	case (s.Routing.IsBatman() || s.Routing == Olsrd) && len(s.NoTransit)+len(s.Servers)+len(s.Private) > 0:
		return s, errors.New("line 1: no-transit, servers and private-lans are for routing aodv, babeld, bird or frr")
	case s.Routing != AODV && s.Movement.Range > 0:
		return s, errors.New("line 1: a scene with [movement] is for routing aodv")
	}
	return s, nil
}

func (s *Scene) readNames(names []string) error {
	for _, name := range names {
		if name == "" || utf8.RuneCountInString(name) > MaxName || command.OneLine(name) != name {
			return fmt.Errorf("%q is not a name of up to %d letters", name, MaxName)
		}
	}
	s.Names = names
	return nil
}

// node reads a node's number, or else its name.
func (s *Scene) node(into *int) field {
	return single(func(text string) error {
		err := number(into, 1, s.Nodes)([]string{text})
		if i := slices.Index(s.Names, text); err != nil && i >= 0 {
			*into, err = i+1, nil
		}
		return err
	})
}

func (s *Scene) readLinks(section files.Section, linked map[[2]int]bool) error {
	var quality Link
	first := len(s.Links)
	err := read(section, map[string]field{
		"between": func(pairs []string) error { return s.addLinks(pairs, linked) }, "loss": number(&quality.Loss, 0, 1),
		"unicast-loss": number(&quality.UnicastLoss, 0, 1), "ack-loss": number(&quality.AckLoss, 0, 1),
		"channel": number(&quality.Channel, 0, MaxChannel), "bitrate": number(&quality.Bitrate, 0.1, 1000), "delay": duration(&quality.Delay, 0),
		"signal": number(&quality.Signal, -100, -1),
	}, "between")
	for i := first; i < len(s.Links); i++ {
		quality.A, quality.B, quality.OneWay = s.Links[i].A, s.Links[i].B, s.Links[i].OneWay
		s.Links[i] = quality
	}
	return err
}

func (s *Scene) addLinks(pairs []string, linked map[[2]int]bool) error {
	if len(s.Links)+len(pairs) > maxLinks {
		return fmt.Errorf("a scene has at most %d links", maxLinks)
	}
	for _, pair := range pairs {
		l := Link{OneWay: strings.Contains(pair, ">")}
		a, b, _ := strings.Cut(strings.Replace(pair, ">", "-", 1), "-")
		if errors.Join(number(&l.A, 1, s.Nodes)([]string{a}), number(&l.B, 1, s.Nodes)([]string{b})) != nil || l.A == l.B {
			return fmt.Errorf("%q is not two of the nodes 1 to %d, such as \"1-2\", or \"1>2\" for one way", pair, s.Nodes)
		}
		ends := [2]int{min(l.A, l.B), max(l.A, l.B)}
		if linked[ends] {
			return fmt.Errorf("nodes %d and %d are already linked", l.A, l.B)
		}
		s.Links, linked[ends] = append(s.Links, l), true
	}
	return nil
}

func (s *Scene) readMovement(section files.Section) error {
	m := &s.Movement
	return read(section, map[string]field{
		"width": number(&m.Width, 10, 1e5), "height": number(&m.Height, 10, 1e5),
		"range": number(&m.Range, 1, 1e5), "speed": number(&m.Speed, 0, 100),
	}, "width", "height", "range", "speed")
}

func (s *Scene) readPatrol(section files.Section) error {
	p := &s.Patrol
	return read(section, map[string]field{
		"spacing": number(&p.Spacing, 1, 1e5), "range": number(&p.Range, 1, 1e5), "speed": number(&p.Speed, 0, 100),
	}, "spacing", "range", "speed")
}

func (s *Scene) readFades(section files.Section) error {
	s.Fades = Fitted
	f := &s.Fades
	return read(section, map[string]field{
		"every": duration(&f.Every, 10*time.Millisecond), "median": duration(&f.Median, time.Millisecond), "spread": number(&f.Spread, 0, 3),
		"again": number(&f.Again, 0, 0.99), "pause": duration(&f.Pause, time.Millisecond),
	})
}

func (s *Scene) readOutage(section files.Section) error {
	o := Outage{For: MaxDuration}
	err := read(section, map[string]field{
		"node": s.node(&o.Node), "peer": s.node(&o.Peer),
		"at": duration(&o.At, 0), "for": duration(&o.For, time.Millisecond), "kind": oneOf(&o.Kind, OutageKinds...),
	}, "node", "at")
	s.Outages = append(s.Outages, o)
	if err == nil && o.Peer != 0 && (o.Kind == Hung || o.Kind == NoForwarding) {
		err = fmt.Errorf("line %d: an outage of the kind %s is of a whole node, and has no peer", section.Line, o.Kind)
	}
	return err
}

func (s *Scene) readFault(section files.Section) error {
	var f Fault
	err := read(section, map[string]field{
		"node": s.node(&f.Node), "kind": oneOf(&f.Kind, AcksEverything, NoStatus, FailsBroadcasts, CountsRetries, AcksWhenUnsure),
		"at": duration(&f.At, 0),
	}, "node", "kind")
	s.Faults = append(s.Faults, f)
	return err
}

func (s *Scene) readFlow(section files.Section) error {
	f, protocol := Flow{Rate: 25, Size: 1400}, "udp"
	err := read(section, map[string]field{
		"from": s.node(&f.From), "rate": number(&f.Rate, 1, MaxRate),
		"size": number(&f.Size, judge.MinSize, maxSize), "lan": flag(&f.FromLAN),
		"protocol": oneOf(&protocol, "udp", "tcp"), "download": flag(&f.Download), "ipv6": flag(&f.IPv6), "repeat": number(&f.Repeat, 1, MaxRate),
		"withdraw": duration(&f.Withdraw, time.Millisecond),
		"to": single(func(text string) error {
			f.To = map[string]int{"internet": Internet, "server": Server}[strings.ToLower(text)]
			switch {
			case f.To == Internet && len(s.Gateways) == 0:
				return errors.New("the scene has no gateways")
			case f.To == Server && len(s.Servers) == 0:
				return errors.New("the scene has no servers")
			case f.To != 0:
				return nil
			}
			return s.node(&f.To)([]string{text})
		}),
	}, "from", "to")
	f.TCP = protocol == "tcp"
	s.Flows = append(s.Flows, f)
	if err != nil {
		return err
	}
	if err := s.checkFlow(f); err != nil {
		return fmt.Errorf("line %d: %w", section.Line, err)
	}
	return nil
}

func (s *Scene) checkFlow(f Flow) error {
	switch {
	case f.From == f.To || (f.To == Server && s.HasServerLAN(f.From)):
		return errors.New("the flow ends where it starts")
	case f.Download && !f.TCP:
		return errors.New("download is for protocol tcp")
	case f.Repeat > 1 && f.TCP:
		return errors.New("repeat is for protocol udp")
	case f.IPv6 && (s.Routing != Babeld || f.To < 0 || f.FromLAN):
		return errors.New("ipv6 is for a flow between two nodes, under routing babeld")
	case f.Withdraw > 0 && (s.Routing == AODV || f.To > 0 || (f.To == Internet && s.IsGateway(f.From))):
		return errors.New("withdraw is for a flow over the mesh to the internet or a server, under another routing than aodv")
	}
	return nil
}
