package atlas

import (
	"bytes"
	"cmp"
	_ "embed" // for the page
	"fmt"
	"html/template"
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/ctl/doctor"
)

//go:embed page.html
var pageText string

// condition is a link's, and the class that colours it.
type condition string

const calm, fading, failing, down condition = "calm", "fading", "failing", "down"

func (l *link) condition() condition {
	switch {
	case l.isDown:
		return down
	case l.failures > 0:
		return failing
	case l.fades > 0:
		return fading
	}
	return calm
}

type (
	page struct {
		Warning    string
		Height     float64
		Nodes      []nodeView
		Links      []linkView // the worst first
		Troubled   int
		From, Upto string // of the timeline
	}
	nodeView struct {
		point
		Name, Short string
		Reported    bool
		Findings    []doctor.Finding
	}
	linkView struct {
		A, B            point
		Name, Saved     string
		Condition       condition
		Width           float64
		Fades, Failures uint64
		Marks           []mark
	}
	// mark is a silence on the timeline, placed in percent of that.
	mark struct {
		Left, Width float64
		Condition   condition
		Text        string
	}
)

// Page returns the HTML.
func (m *Mesh) Page() ([]byte, error) {
	const width, margin, longestName = 1000, 40, 24
	p := page{Warning: m.Warning(), Height: math.Round(min(240+60*math.Sqrt(float64(len(m.nodes))), 1000))}
	places := m.layout(width, p.Height, margin)
	for i, n := range m.nodes {
		short := n.name
		if letters := []rune(short); len(letters) > longestName {
			short = string(letters[:longestName-1]) + "…"
		}
		p.Nodes = append(p.Nodes, nodeView{places[i], n.name, short, n.reported, n.findings})
	}
	from, upto := m.span()
	if !from.IsZero() {
		p.From, p.Upto = from.UTC().Format(time.DateTime), upto.UTC().Format(time.DateTime)
	}
	for _, l := range m.links {
		view := linkView{
			A: places[l.a], B: places[l.b], Name: m.nodes[l.a].name + " – " + m.nodes[l.b].name,
			Saved: fmt.Sprint(l.saved), Condition: l.condition(),
			Width: math.Round(2 + min(math.Log2(1+float64(l.failures)+float64(l.fades)/10), 6)), Fades: l.fades, Failures: l.failures,
		}
		if l.estimated {
			view.Saved = "would save about " + view.Saved
		}
		for _, f := range l.silences {
			view.Marks = append(view.Marks, markOf(f, from, upto))
		}
		if view.Condition != calm {
			p.Troubled++
		}
		p.Links = append(p.Links, view)
	}
	slices.SortStableFunc(p.Links, func(a, b linkView) int {
		return cmp.Or(cmp.Compare(b.Failures, a.Failures), cmp.Compare(b.Fades, a.Fades))
	})
	var text bytes.Buffer
	err := template.Must(template.New("page").Parse(pageText)).Execute(&text, p)
	return text.Bytes(), err
}

func lengthOf(f control.Failure) time.Duration { return max(f.BackAfter, f.VerdictAfter).Duration() }

func (m *Mesh) span() (from, upto time.Time) {
	for _, l := range m.links {
		for _, f := range l.silences {
			if from.IsZero() || f.Time.Before(from) {
				from = f.Time
			}
			if end := f.Time.Add(lengthOf(f)); end.After(upto) {
				upto = end
			}
		}
	}
	return from, upto
}

func markOf(f control.Failure, from, upto time.Time) mark {
	percent := func(d time.Duration) float64 {
		return math.Round(9900*float64(d)/float64(max(upto.Sub(from), time.Second))) / 100
	}
	m := mark{percent(f.Time.Sub(from)), percent(lengthOf(f)), fading, "a fade of " + f.VerdictAfter.String()}
	if f.Verdict == control.Down {
		m.Condition, m.Text = failing, "down, and not seen to come back"
	}
	if f.BackAfter > 0 {
		m.Text = "down for " + f.BackAfter.String()
	}
	m.Text = f.Time.UTC().Format("Jan 02 15:04:05.000: ") + m.Text
	return m
}
