// Package logging is ulfrad's log. It cannot fill a router's flash, and a reader that hangs holds nobody up.
package logging

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/ulfra/ulfra/internal/base/rate"
)

// Each message may come Burst times, and then once in an Interval. A debug message has its own, quicker pace.
const (
	Burst     = 10
	Interval  = 5 * time.Minute
	debugRate = 100 // a second
	// maxMessages is how many are told apart. All others share one allowance.
	maxMessages = 32
	maxBacklog  = 256
)

type allowance struct {
	rate.Bucket
	suppressed int
}

type limiter struct {
	mu         sync.Mutex
	allowances map[string]*allowance
}

// admit returns how many like it were suppressed since the last.
func (l *limiter) admit(r slog.Record) (suppressed int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now, key, limit := time.Now(), r.Message, rate.Limit{Burst: Burst, Interval: Interval}
	if r.Level <= slog.LevelDebug {
		limit = rate.PerSecond(debugRate)
	}
	if l.allowances[key] == nil {
		maps.DeleteFunc(l.allowances, func(_ string, a *allowance) bool { return a.IsFull(now) && a.suppressed == 0 })
		if len(l.allowances) >= maxMessages {
			key = ""
		}
	}
	a := cmp.Or(l.allowances[key], &allowance{})
	l.allowances[key] = a
	if !a.Allow(now, limit) {
		a.suppressed++
		return 0, false
	}
	suppressed, a.suppressed = a.suppressed, 0
	return suppressed, true
}

type handler struct {
	slog.Handler
	*limiter
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	suppressed, ok := h.admit(r)
	if !ok {
		return nil
	}
	if suppressed > 0 {
		r.AddAttrs(slog.Int("suppressed", suppressed))
	}
	return h.Handler.Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.limiter}
}
func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.limiter}
}

// backlog drops a line that finds it full.
type backlog chan []byte

func (b backlog) Write(line []byte) (int, error) {
	select {
	case b <- bytes.Clone(line):
	default:
	}
	return len(line), nil
}

// New returns the log, and a function that waits a moment for its last lines to be written.
func New(w io.Writer, level slog.Leveler) (log *slog.Logger, finish func()) {
	lines, done := make(backlog, maxBacklog), make(chan struct{})
	go func() {
		defer close(done)
		for line := <-lines; line != nil; line = <-lines {
			_, _ = w.Write(line) // a full disk must stop nothing
		}
	}()
	text := slog.NewTextHandler(lines, &slog.HandlerOptions{Level: level})
	return slog.New(handler{text, &limiter{allowances: map[string]*allowance{}}}), func() {
		_, _ = lines.Write(nil)
		select {
		case <-done:
		case <-time.After(time.Second):
		}
	}
}
