package control

import (
	"cmp"
	"slices"
)

// Protection says how much of its work a daemon does.
type Protection string

// The levels.
const (
	Protected       Protection = "yes"
	PartlyProtected Protection = "partly"
	Unprotected     Protection = "no"
)

// Judge returns the level, and for people what the node is protected against, or why it is not.
func (s *Status) Judge() (Protection, string) {
	served := slices.DeleteFunc(slices.Clone(s.Interfaces), func(i Interface) bool { return !i.Running })
	slow := slices.IndexFunc(served, func(i Interface) bool { return i.Feedback == "hello" })
	switch {
	case len(served) == 0 && s.Trouble == "" && len(s.Interfaces) > 0 && s.Interfaces[0].Absent:
		return Unprotected, s.Interfaces[0].Reason
	case len(served) == 0:
		return Unprotected, cmp.Or(s.Trouble, "no interface is up")
	case s.Observing:
		return Unprotected, "it only observes; to switch it on, take observe out of its settings"
	case !s.Salvage:
		return PartlyProtected, "it finds failures, but salvage is off, so it saves no packet"
	case s.StandsAside:
		return PartlyProtected, "it finds failures, but the traffic is too fast for it to save packets"
	case s.Adapter != nil && s.Adapter.Problem != "":
		return PartlyProtected, "against fades, but routing cannot be told of a failure; run ulfractl doctor"
	case slow >= 0:
		return PartlyProtected, "only hellos watch " + served[slow].Name + ", so its fades go unseen, and a failure takes seconds to find"
	case len(s.Lacks) > 0:
		return PartlyProtected, "it runs without " + string(s.Lacks[0].Feature) + "; run ulfractl doctor"
	case s.LogsRest:
		return PartlyProtected, "under this load, it cannot send again what a link has lost"
	}
	return Protected, "against fades, and against the failures that have a way round"
}
