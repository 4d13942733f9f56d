package flight

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// Kind says what the monitor was told. The first ones are the kinds of feedback.
type Kind uint8

const (
	step = Kind(feedback.Chosen) + 1 + iota
	stalled
	carried
	follow
	confirmed
	meet
	wanted
	resolved
	unresolved
	routed
	watch
	interfaceDown
	setLFN
	nextHop // the routes have answered the monitor anew
	logged
	nearby
	fewRetries
	filled
	unanswering
)

var kindNames = []string{
	"", "acked", "answered", "failed", "heard", "joined", "left", "chosen",
	"step", "stalled", "carried", "follow", "confirmed", "meet", "wanted", "resolved", "unresolved",
	"routed", "watch", "interface_down", "set_lfn", "next_hop", "logged", "trouble_nearby", "few_retries", "filled",
	"unanswering",
}

// MarshalText implements encoding.TextMarshaler.
func (k Kind) MarshalText() ([]byte, error) { return []byte(kindNames[k]), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (k *Kind) UnmarshalText(text []byte) error {
	i := slices.Index(kindNames, string(text))
	if i < 1 {
		return fmt.Errorf("%q is no kind of input", text)
	}
	*k = Kind(i)
	return nil
}

// MAC is a neighbour's address, which in JSON is text.
type MAC mesh.MAC

func (m MAC) String() string { return mesh.MAC(m).String() }

// MarshalText implements encoding.TextMarshaler.
func (m MAC) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *MAC) UnmarshalText(text []byte) error {
	parsed, err := net.ParseMAC(string(text))
	if err != nil || len(parsed) != len(m) {
		return fmt.Errorf("%q is not a MAC address", text)
	}
	*m = MAC(parsed)
	return nil
}

// Input is one thing that the monitor was told. It has no packet.
type Input struct {
	At        time.Duration `json:"at_ns"` // after its stretch began
	Value     time.Duration `json:"ns,omitempty"`
	Address   netip.Addr    `json:"address,omitzero"`
	Interface int32         `json:"interface,omitempty"`
	MAC       MAC           `json:"mac,omitzero"`
	Kind      Kind          `json:"input"`
	// Flag is set for a failed frame that was a probe, a neighbour that has just answered ARP, a watch of
	// an idle link, and a hop that is a next hop.
	Flag   bool            `json:"flag,omitempty"`
	InHand bool            `json:"frame_in_hand,omitempty"`
	Method feedback.Method `json:"method,omitempty"`
}

func (in Input) key() mesh.Link {
	return mesh.Link{Interface: int(in.Interface), MAC: mesh.MAC(in.MAC)}
}
func (in Input) hop() mesh.Hop {
	return mesh.Hop{Interface: int(in.Interface), Address: in.Address}
}

func (in Input) isUse() bool {
	return in.Kind == carried || in.Kind == follow || in.Kind == meet || in.Kind == routed
}

// player is a monitor, with what it may ask of the routes. The daemon and a replay both give it their inputs by tell.
type player struct {
	*monitor.Monitor
	began    time.Time
	nextHops map[mesh.Hop]bool
}

func (p *player) tell(in Input) (work monitor.Work, err error) {
	switch m, now := p.Monitor, p.began.Add(in.At); in.Kind {
	case step:
		work = m.Step(now)
	case stalled:
		m.Stalled(now, in.Value)
	case carried:
		m.Carried(now, in.key())
	case follow:
		m.Follow(now, in.key())
	case logged:
		m.Logged(now, in.key(), now.Add(-in.Value))
	case confirmed:
		m.Confirmed(now, in.key())
	case nearby:
		m.TroubleNearby(now, int(in.Interface))
	case fewRetries:
		m.FewRetries(now, in.key())
	case filled:
		m.Filled(now, in.key())
	case unanswering:
		m.Unanswering(now, in.key())
	case meet:
		m.Meet(now, in.key())
	case wanted:
		m.WantedLink(now, in.key())
	case resolved:
		m.Resolved(now, in.hop(), mesh.MAC(in.MAC), in.Flag)
	case unresolved:
		m.Unresolved(now, in.hop())
	case routed:
		m.Routed(now, in.hop())
	case watch:
		err = m.Watch(now, in.hop(), in.Flag, in.Value)
	case interfaceDown:
		m.InterfaceDown(now, int(in.Interface))
	case setLFN:
		m.SetLFN(veto.Timeout(in.Value))
	case nextHop:
		p.nextHops[in.hop()] = in.Flag
	default:
		e := feedback.Event{
			Interface: int(in.Interface), Neighbour: mesh.MAC(in.MAC), Kind: feedback.Kind(in.Kind),
			Time: now, Probe: in.Flag, Method: in.Method, Late: in.Value,
		}
		if e.Kind == feedback.Heard {
			e.Interval, e.Late = in.Value, 0
		}
		if in.InHand {
			e.Packet = []byte{}
		}
		m.Feedback(e)
	}
	return work, err
}

// Event is a verdict on a link.
type Event struct {
	At        time.Duration `json:"at_ns"`
	Verdict   string        `json:"event"`
	Interface int           `json:"interface"`
	MAC       MAC           `json:"mac"`
	After     time.Duration `json:"after_ns"` // its last change of state
}

// The verdicts that are events, as watch names them.
const Suspect, Veto, Down, Up = "suspect", "veto", "down", "up"

var verdictNames = map[veto.Verdict]string{veto.Suspected: Suspect, veto.Vetoed: Veto, veto.Declared: Down, veto.Recovered: Up}

func appendEvents(events []Event, at time.Duration, work monitor.Work) []Event {
	for _, e := range work.Events {
		if name, shown := verdictNames[e.Verdict]; shown {
			events = append(events, Event{at, name, e.Interface, MAC(e.MAC), e.Lasted})
		}
	}
	return events
}
