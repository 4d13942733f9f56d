package control

import (
	"cmp"
	"fmt"
	"time"
)

// Who names a neighbour by its name, or its first address, or else by its MAC.
func (n Neighbour) Who() string {
	if n.Name == "" && len(n.Addresses) > 0 {
		return n.Addresses[0].String()
	}
	return cmp.Or(n.Name, n.MAC)
}

// String names a link.
func (n Neighbour) String() string {
	if n.Who() == "" {
		return n.Interface
	}
	return n.Who() + " on " + n.Interface
}

// Target names what a detour or a repair leads to.
func (e Event) Target() string { return cmp.Or(e.PathName, e.Path, e.Route.String()) }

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
		text = fmt.Sprintf("%v is back after a silence of %v", e.Neighbour, e.After)
	case Detour:
		text = fmt.Sprintf("%v goes by %v", e.Target(), e.Neighbour)
	case Bypass:
		label = "bypass"
		text = fmt.Sprintf("%v goes by %v until routing has caught up", e.Destination, e.Neighbour)
	case Repair:
		text = fmt.Sprintf("%v goes by %v after %v", e.Target(), e.Neighbour, e.After)
	case Return:
		text = fmt.Sprintf("%v leaves its detour after %v: %s", e.Target(), e.After, e.Reason)
	case Release:
		text = fmt.Sprintf("%s for %v, held up to %v", packets, e.Destination, e.After)
	case Drop:
		text = packets + ": " + e.Reason
	case Found:
		text = fmt.Sprintf("%v: %s", e.Neighbour, e.Cause())
	case Mended:
		text = fmt.Sprintf("%v works again after %v", e.Neighbour, e.After)
	case Missed:
		text = fmt.Sprintf("%d events came too fast to show", e.Count)
	}
	return fmt.Sprintf("%-8s %s", label, text)
}
