package daemon

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/history"
)

func TestTodayIsTheLastDayWhateverTheClockDoes(t *testing.T) {
	var a account
	var total control.Period
	now := time.Unix(1e9, 0)
	hours := func(count int) uint64 {
		for range count {
			now, total.Fades = now.Add(time.Hour), total.Fades+1
			a.mark(mark{now, total})
			a.mark(mark{now.Add(time.Second), total}) // as after a restart
		}
		return a.today(total).Fades
	}
	if got := hours(100); got != 23 || len(a.marks) != 24 {
		t.Errorf("%d fades, by %d marks", got, len(a.marks))
	}
	now = now.Add(-1000 * time.Hour)
	if got := hours(3); got != 2 {
		t.Errorf("%d fades since the clock was set back", got)
	}
}

// firstAccount is a file of format 1.
const firstAccount = `{"ulfra_account":1,"since":"2026-01-01T00:00:00Z","cost":{"running_ms":9,"processor_ms":1,"frames":7},"marks":[],
"past":{"total":{"fades":2,"saved":5},"links":[{"interface":"w0","mac":"02:00:00:00:00:02","fades":2,"saved":5,"fades_ms":[40,60]}]},
"records":[{"time":"2026-01-01T00:00:00Z","interface":"w0","mac":"02:00:00:00:00:02","verdict":"down","back_after_ms":3000,"saved":70}]}`

func TestAnAccountOfFormat1Opens(t *testing.T) {
	f, err := parseAccount([]byte(firstAccount))
	total, links := history.Restore(f.Book).Book().Sums(time.Now())
	if err != nil || total.Fades != 2 || total.Failures != 1 || len(links) != 1 || links[0].Saved != 75 || len(links[0].Lengths) != 2 || f.Cost.Frames != 7 {
		t.Errorf("%+v, %+v, %v", total, links, err)
	}
}

func FuzzAccount(f *testing.F) {
	f.Add([]byte(firstAccount))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := parseAccount(data)
		if err != nil {
			return
		}
		book := history.Restore(file.Book).Book()
		_, links := book.Sums(time.Now())
		if _, err := json.Marshal(history.Tune(links, control.LFN{})); err != nil || len(book.Records) > 3*history.MaxEach {
			t.Errorf("%d records, %v", len(book.Records), err)
		}
	})
}
