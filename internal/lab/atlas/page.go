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

const unmeasured, calm, fading, failing, down condition = "unmeasured", "calm", "fading", "failing", "down"

func (l *link) condition() condition {
	switch seen := l.keener(); {
	case l.isDown:
		return down
	case seen.Failures > 0:
		return failing
	case seen.Fades > 0:
		return fading
	case l.isMeasured:
		return calm
	}
	return unmeasured
}

func (g graph) worstFirst() []*link {
	isMeasured := func(l *link) int { return map[bool]int{true: 1}[l.isMeasured] }
	return slices.SortedStableFunc(slices.Values(g.links), func(a, b *link) int {
		x, y := a.keener(), b.keener()
		return cmp.Or(cmp.Compare(y.Failures, x.Failures), cmp.Compare(y.Fades, x.Fades), isMeasured(b)-isMeasured(a))
	})
}

type (
	page struct {
		Warnings           []string
		Height             float64
		Nodes              []nodeView
		Links              []linkView // the worst first
		Measured, Troubled int
		From, Upto         string // of the timeline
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
		Silent          string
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
	g, err := m.join()
	if err != nil {
		return nil, err
	}
	p := page{Warnings: m.Warnings(), Height: math.Round(min(240+60*math.Sqrt(float64(len(g.nodes))), 1000))}
	places := g.layout(width, p.Height, margin)
	for i, n := range g.nodes {
		short := n.name
		if letters := []rune(short); len(letters) > longestName {
			short = string(letters[:longestName-1]) + "…"
		}
		p.Nodes = append(p.Nodes, nodeView{places[i], n.name, short, n.reported, n.findings})
	}
	from, upto := g.span()
	if !from.IsZero() {
		p.From, p.Upto = from.UTC().Format(time.DateTime), upto.UTC().Format(time.DateTime)
	}
	for _, l := range g.worstFirst() {
		seen := l.keener()
		view := linkView{
			A: places[l.a], B: places[l.b], Name: g.nodes[l.a].name + " – " + g.nodes[l.b].name, Saved: l.saved(), Condition: l.condition(),
			Fades: seen.Fades, Failures: seen.Failures, Silent: seen.Silent.String(),
			Width: math.Round(2 + min(math.Log2(1+float64(seen.Failures)+float64(seen.Fades)/10), 6)),
		}
		for _, f := range seen.silences {
			view.Marks = append(view.Marks, markOf(f, from, upto))
		}
		if view.Condition != unmeasured {
			p.Measured++
		}
		if view.Condition != unmeasured && view.Condition != calm {
			p.Troubled++
		}
		p.Links = append(p.Links, view)
	}
	var text bytes.Buffer
	err = template.Must(template.New("page").Parse(pageText)).Execute(&text, p)
	return text.Bytes(), err
}

// saved adds up both ends, each of which saves its own packets.
func (l *link) saved() string {
	saved, wouldSave := l.ends[0].Saved+l.ends[1].Saved, l.ends[0].wouldSave+l.ends[1].wouldSave
	switch {
	case wouldSave == 0:
		return fmt.Sprint(saved)
	case saved == 0:
		return fmt.Sprint("would save ", wouldSave)
	}
	return fmt.Sprintf("%d, and would have saved %d more", saved, wouldSave)
}

func lengthOf(f control.Failure) time.Duration { return max(f.BackAfter, f.VerdictAfter).Duration() }

func (g graph) span() (from, upto time.Time) {
	for _, l := range g.links {
		for _, f := range l.keener().silences {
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
	m := mark{percent(f.Time.Sub(from)), percent(lengthOf(f)), failing, f.Time.UTC().Format("Jan 02 15:04:05.000: ") + f.Summary(time.Time{})}
	if f.IsFade() {
		m.Condition = fading
	}
	return m
}
