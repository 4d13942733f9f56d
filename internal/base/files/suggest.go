package files

import (
	"fmt"
	"strings"

	"github.com/xrash/smetrics"
)

// Nearest returns the known name that another is a slip for, or nothing.
func Nearest(name string, known []string) (best string) {
	const longestName = 64
	least := min(3, len(name))
	for i := 0; i < len(known) && len(name) <= longestName; i++ {
		if d := smetrics.WagnerFischer(name, known[i], 1, 1, 1); d < least {
			best, least = known[i], d
		}
	}
	return best
}

// Unknown returns the error for a name that is none of the known ones.
func Unknown(what, name string, known []string) error {
	if best := Nearest(name, known); best != "" {
		return fmt.Errorf("unknown %s %q; did you mean %q?", what, name, best)
	}
	return fmt.Errorf("unknown %s %.64q; the %ss are %s", what, name, what, strings.Join(known, ", "))
}
