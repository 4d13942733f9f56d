package history

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
)

// faults are those that have been found.
type faults struct {
	records  []*control.Failure // oldest first
	standing map[mesh.Link]*control.Failure
}

// Found records a link's fault, in the place of any other that it has.
func (h *History) Found(now time.Time, key mesh.Link, n control.Neighbour, finding control.Finding) {
	h.Mended(now, key)
	f := &control.Failure{Time: now, Neighbour: n, Finding: finding, Verdict: control.Found}
	h.file(f)
	if finding.Fault != control.NewMAC { // that one is over once it has been found
		h.faults.standing[key] = f
	}
}

// Mended ends a link's fault, and returns its record, or nil if it has none.
func (h *History) Mended(now time.Time, key mesh.Link) *control.Failure {
	f := h.faults.standing[key]
	if f != nil {
		f.BackAfter = since(f, now)
		delete(h.faults.standing, key)
	}
	return f
}

// FindingOf returns the fault that a link has now, if any.
func (h *History) FindingOf(key mesh.Link) control.Finding {
	if f := h.faults.standing[key]; f != nil {
		return f.Finding
	}
	return control.Finding{}
}

// Faults returns those that stand, oldest first.
func (h *History) Faults() (standing []control.Failure) {
	for _, f := range h.faults.standing {
		standing = append(standing, *f)
	}
	slices.SortFunc(standing, func(a, b control.Failure) int { return a.Time.Compare(b.Time) })
	return standing
}
