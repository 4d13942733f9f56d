package control

import (
	"fmt"
	"time"
)

// String names a link by its first address, or else by its MAC.
func (n Neighbour) String() string {
	name := n.MAC
	if len(n.Addresses) > 0 {
		name = n.Addresses[0].String()
	}
	return name + " on " + n.Interface
}

// String rounds a duration for people.
func (m Milliseconds) String() string {
	if m >= 10_000 {
		return m.Duration().Round(time.Second).String()
	}
	return m.Duration().Round(time.Millisecond).String()
}

// String describes the event for people, without its time.
func (e Event) String() string {
	packets := fmt.Sprintf("%d packets", e.Count)
	if e.Count == 1 {
		packets = "1 packet"
	}
	var text string
	label := string(e.Kind)
	switch e.Kind {
	case Suspect:
		text = e.Neighbour.String() + " missed a frame"
	case Veto:
		text = fmt.Sprintf("%v answered after %v", e.Neighbour, e.After)
	case Down:
		text = e.Neighbour.String()
		if e.After > 0 {
			text += fmt.Sprintf(" did not answer for %v", e.After)
		}
	case Up:
		text = fmt.Sprintf("%v is back after %v", e.Neighbour, e.After)
	case Detour:
		text = fmt.Sprintf("%v goes by %v", e.Route, e.Neighbour)
	case Bypass:
		label = "bypass"
		text = fmt.Sprintf("%v goes by %v until routing has caught up", e.Destination, e.Neighbour)
	case Repair:
		text = fmt.Sprintf("%v goes by %v after %v", e.Path, e.Neighbour, e.After)
	case Return:
		text = fmt.Sprintf("%v leaves its detour after %v: %s", e.Route, e.After, e.Reason)
	case Release:
		text = fmt.Sprintf("%s for %v, held up to %v", packets, e.Destination, e.After)
	case Drop:
		text = packets + ": " + e.Reason
	case Missed:
		text = fmt.Sprintf("%d events came too fast to show", e.Count)
	}
	return fmt.Sprintf("%-8s %s", label, text)
}
