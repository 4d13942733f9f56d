package history

import (
	"cmp"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// Sum is that of some silences.
type Sum struct {
	control.Verdicts
	control.Outcome
	Observed control.Observed `json:"observed,omitzero"`
}

func (s *Sum) add(more Sum) {
	s.Verdicts.Add(more.Verdicts)
	s.Outcome.Add(more.Outcome)
	s.Observed.Add(more.Observed)
}

func one(is bool) uint64 {
	if is {
		return 1
	}
	return 0
}

// sumOf is the one place in which a silence is counted.
func sumOf(f control.Failure, now time.Time) (s Sum) {
	isDown := f.Verdict == control.Down
	s.Verdicts = control.Verdicts{
		Suspected: one(!isDown || f.VerdictAfter > 0), Vetoed: one(f.Verdict == control.Veto),
		DeclaredDown: one(isDown), Recovered: one(isDown && f.BackAfter > 0),
	}
	s.Outcome = control.Outcome{
		Fades: one(f.IsFade()), Failures: one(f.IsFailure(now)), WaysRound: one(len(f.Routes) > 0),
		Saved: uint64(max(f.Saved, 0)), Lost: uint64(max(f.Lost, 0)),
	}
	s.Silent, _ = f.Length()
	s.Observed = control.Observed{Estimate: f.Estimate, Reroutes: int(one(f.ReroutedAfter > 0)), ReroutedAfter: f.ReroutedAfter}
	return s
}

// LinkAccount is that of one link.
type LinkAccount struct {
	control.Neighbour
	Sum
	// Lengths are those of its last fades, oldest first.
	Lengths []control.Milliseconds `json:"fades_ms,omitempty"`
}

// Is reports whether it is the account of a link. An interface's index may change, and so its name stands for it.
func (a LinkAccount) Is(n control.Neighbour) bool {
	return a.MAC == n.MAC && a.Interface == n.Interface
}

// past has the sums of the silences that no longer have a record.
type past struct {
	Total Sum           `json:"total"`
	Links []LinkAccount `json:"links"` // the one that has been quiet for longest comes first
}

func (p *past) add(f control.Failure, now time.Time) {
	if f.Verdict == control.Found {
		return
	}
	a := LinkAccount{Neighbour: f.Neighbour, Sum: sumOf(f, now)}
	if f.IsFade() {
		a.Lengths = []control.Milliseconds{a.Silent}
	}
	p.Total.add(a.Sum)
	p.addLink(a)
}

func (p *past) addLink(a LinkAccount) {
	if i := slices.IndexFunc(p.Links, func(old LinkAccount) bool { return old.Is(a.Neighbour) }); i >= 0 {
		a.add(p.Links[i].Sum)
		a.Lengths = slices.Concat(p.Links[i].Lengths, a.Lengths)
		p.Links = slices.Delete(p.Links, i, i+1)
	}
	a.Lengths = last(a.Lengths, veto.MaxFades)
	p.Links = last(append(p.Links, a), monitor.MaxLinks)
}

func last[T LinkAccount | control.Milliseconds](items []T, most int) []T {
	return items[max(len(items)-most, 0):]
}

// Book is a copy of a history, which any goroutine may read. As JSON it is what outlasts a restart.
type Book struct {
	Past    past              `json:"past"`
	Records []control.Failure `json:"records"` // oldest first
}

// Book returns one.
func (h *History) Book() Book {
	return Book{past{h.past.Total, slices.Clone(h.past.Links)}, h.records()}
}

// Restore goes on from a book. No more will be heard of its silences.
func Restore(b Book) *History {
	h := New()
	h.past.Total = b.Past.Total
	for _, a := range last(b.Past.Links, monitor.MaxLinks) {
		h.past.addLink(a)
	}
	for _, f := range b.Records {
		h.file(&f)
	}
	return h
}

// Join adds the book of a node's other mesh.
func (b *Book) Join(o Book) {
	b.Past.Total.add(o.Past.Total)
	for _, a := range o.Past.Links {
		b.Past.addLink(a)
	}
	b.Records = append(b.Records, o.Records...)
	sortByTime(b.Records)
}

// Trim leaves only the links that have had a silence most lately. The total keeps the others'.
func (b *Book) Trim(links int) { b.Past.Links = last(b.Past.Links, links) }

// Sums returns the account of the node, and that of each link that has had a silence.
func (b Book) Sums(now time.Time) (Sum, []LinkAccount) {
	all := past{b.Past.Total, slices.Clone(b.Past.Links)}
	for _, f := range b.Records {
		all.add(f, now)
	}
	return all.Total, all.Links
}

// RoutingTook returns how long routing needed to move packets off a failed link while the node observed, or else a default.
func (h *History) RoutingTook(unobserved time.Duration) time.Duration {
	seen := h.past.Total.Observed
	for _, f := range h.failures {
		seen.Add(sumOf(*f, f.Time).Observed)
	}
	return cmp.Or(seen.ReroutedAfter.Duration(), unobserved)
}
