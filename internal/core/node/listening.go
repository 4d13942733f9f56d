package node

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// listening chooses the links whose acknowledgements come to the daemon. Those of a healthy link stay in the kernel.
type listening struct {
	lastProbed map[mesh.Link]time.Time // of each link that is not up
	// counted are the links whose frames a plane is counting, and hadCounted says whether there were any at the last choice.
	counted    []mesh.Link
	hadCounted bool
}

// chooseListening names the links that are not up, and those that are counted. If there are more than the kernel's filter can tell
// apart, every acknowledgement of every link comes to the daemon. So down links that nobody has lately probed give way.
func (w *watch) chooseListening(now time.Time, work monitor.Work) {
	l := &w.listening
	hasTooMany := len(w.sensing.Listening) > feedback.MaxWatched
	if len(work.Events)+len(work.Probes)+len(l.counted) == 0 && !hasTooMany && !l.hadCounted {
		return
	}
	l.note(now, work)
	newestFirst := func(a, b mesh.Link) int { return cmp.Or(l.lastProbed[b].Compare(l.lastProbed[a]), a.Compare(b)) }
	chosen := slices.Clone(l.counted)
	counts := map[int]int{}
	for _, link := range slices.SortedFunc(maps.Keys(l.lastProbed), newestFirst) {
		awaitsAnswer := w.links.State(link) == veto.Suspect || now.Sub(l.lastProbed[link]) < answerTime
		if counts[link.Interface] < feedback.MaxWatched || awaitsAnswer {
			counts[link.Interface]++
			chosen = append(chosen, link)
		}
	}
	l.hadCounted = len(l.counted) > 0
	slices.SortFunc(chosen, mesh.Link.Compare)
	chosen = slices.Compact(chosen)
	if !slices.Equal(chosen, w.sensing.Listening) {
		w.sensing.Listening, w.restate = chosen, true
	}
}

func (l *listening) note(now time.Time, work monitor.Work) {
	for _, e := range work.Events {
		if e.State == veto.Up || e.Forgotten || !e.MAC.IsUnicast() {
			delete(l.lastProbed, e.Link)
		} else if e.Verdict != veto.Unchanged {
			l.lastProbed[e.Link] = now
		}
	}
	for _, p := range work.Probes {
		if _, troubled := l.lastProbed[p.Link]; troubled {
			l.lastProbed[p.Link] = now
		}
	}
}
