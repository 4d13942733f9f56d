package daemon

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/files"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/history"
)

// The account outlasts a restart in one file. That may be on a router's flash, so it is written seldom, and only after a silence.
const (
	accountFormat = 1
	saveInterval  = 6 * time.Hour
	savedLinks    = 64
	day           = 24 * time.Hour
)

// mark is the whole account as it was at a time. Today's part is what has come since the oldest one.
type mark struct {
	At    time.Time      `json:"at"`
	Total control.Period `json:"total"`
}

type accountFile struct {
	Format int          `json:"ulfra_account"`
	Since  time.Time    `json:"since"`
	Cost   control.Cost `json:"cost"`
	Marks  []mark       `json:"marks"`
	history.Book
}

// account is the service's part of it. The histories have the rest.
type account struct {
	since   time.Time
	earlier control.Cost // of the processes before this one
	marks   []mark       // about one for each hour
	saved   mark
}

func parseAccount(data []byte) (f accountFile, err error) {
	text, err := files.JSON(data)
	if err == nil {
		err = json.Unmarshal(text, &f)
	}
	if err == nil && f.Format != accountFormat {
		err = fmt.Errorf("it has format %d, and this release reads %d", f.Format, accountFormat)
	}
	return f, err
}

func (s *service) accountPath() string { return s.Config.StateFile() + ".account" }

// loadAccount sets aside a file that it cannot use, which a later release may have written.
func (s *service) loadAccount() {
	f := accountFile{Since: s.started}
	if data, err := files.Read(s.accountPath()); !errors.Is(err, os.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
		kept, damage := parseAccount(data)
		if err = cmp.Or(err, damage); err == nil {
			f = kept
		} else if aside := s.accountPath() + ".unread"; os.Rename(s.accountPath(), aside) == nil {
			s.Log.Warn("the saved account cannot be used, so a new one begins", "cause", err, "kept_as", aside)
		}
	}
	s.history, s.account = history.Restore(f.Book), account{since: f.Since, earlier: f.Cost, marks: f.Marks}
	s.account.saved = mark{s.started, s.total(&control.Stats{})}
	s.account.mark(s.account.saved)
}

// mark also forgets those of yesterday, and those from before the clock was set back.
func (a *account) mark(m mark) {
	a.marks = slices.DeleteFunc(a.marks, func(old mark) bool { return m.At.Sub(old.At) > day || m.At.Before(old.At) })
	if len(a.marks) == 0 || m.At.Sub(a.marks[len(a.marks)-1].At) > time.Hour/2 {
		a.marks = append(a.marks, m)
	}
}

func (a *account) today(total control.Period) control.Period {
	return total.After(a.marks[0].At, a.marks[0].Total)
}

// keepAccount is called each hour.
func (s *service) keepAccount() {
	if stats := s.ask(control.Request{Command: control.GetStats}).Stats; stats != nil {
		s.account.mark(mark{time.Now(), stats.Total})
	}
	if time.Since(s.account.saved.At) >= saveInterval {
		s.saveAccount()
	}
}

func (s *service) saveAccount() {
	a, stats := &s.account, s.ask(control.Request{Command: control.GetStats}).Stats
	if stats == nil || (stats.Total.Outcome == a.saved.Total.Outcome && stats.Total.Estimate == a.saved.Total.Estimate) {
		return
	}
	a.saved = mark{time.Now(), stats.Total}
	book := history.Restore(s.book()).Book() // with as few records as one history has
	book.Trim(savedLinks)
	text, err := json.Marshal(accountFile{accountFormat, a.since, stats.Total.Cost, a.marks, book})
	if err == nil {
		err = files.Replace(s.accountPath(), append(text, '\n'))
	}
	if err != nil {
		s.Log.Warn("cannot save the account, so a restart would lose its latest part", "error", err)
	}
}

// book returns both meshes' histories as one.
func (s *service) book() history.Book {
	first, second := s.current, (*daemon)(nil)
	if first != nil && first.hasCompanion() {
		second = first.other
	}
	book := bookOf(s.history, first)
	book.Join(bookOf(s.companionHistory, second))
	return book
}

// bookOf takes the daemon whose loop has borrowed a history, if one has.
func bookOf(h *history.History, d *daemon) (book history.Book) {
	if d != nil && d.inLoop(func() { book = h.Book() }) {
		return book
	}
	if d != nil {
		<-d.alive.Done()
	}
	return h.Book()
}

// total takes the counters since this process began.
func (s *service) total(stats *control.Stats) control.Period {
	sum, _ := s.book().Sums(time.Now())
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &used) // every kernel has that clock
	cost, a := s.account.earlier, stats.AODV
	cost.Running += control.InMilliseconds(time.Since(s.started))
	cost.Processor += control.InMilliseconds(time.Duration(used.Nano()) / time.Duration(runtime.NumCPU()))
	cost.Frames += stats.Probes + stats.Hellos + stats.Receipts.Sent + stats.SpotChecks + a.RREQSent + a.RREPSent + a.RERRSent
	return control.Period{Since: s.account.since, Outcome: sum.Outcome, Estimate: sum.Observed.Estimate, Cost: cost}
}

// addAccounts gives each link its own, and adds the links that only the account still has.
func (s *service) addAccounts(reply *control.Reply) {
	_, accounts := s.book().Sums(time.Now())
	fill := func(l *control.Link, sum history.Sum) {
		l.Verdicts, l.Outcome = sum.Verdicts, sum.Outcome
		if s.Config.Observe || sum.Observed != (control.Observed{}) {
			l.Observed = &sum.Observed
		}
	}
	for i := range reply.Links {
		fill(&reply.Links[i], history.Sum{})
	}
	for _, a := range accounts {
		if i := slices.IndexFunc(reply.Links, func(l control.Link) bool { return a.Is(l.Neighbour) }); i >= 0 {
			fill(&reply.Links[i], a.Sum)
			continue
		}
		past := control.Link{Neighbour: a.Neighbour}
		fill(&past, a.Sum)
		reply.PastLinks = append(reply.PastLinks, past)
	}
}

// residentMemory returns zero if the kernel does not say.
func residentMemory() int {
	var size, resident int
	text, _ := os.ReadFile("/proc/self/statm")
	_, _ = fmt.Sscan(string(text), &size, &resident)
	return resident * os.Getpagesize()
}
