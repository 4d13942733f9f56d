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
)

// Each message may come Burst times, and then once in an Interval. A debug message has its own, quicker pace.
const (
	Burst         = 10
	Interval      = 5 * time.Minute
	debugInterval = 10 * time.Millisecond
	// maxMessages is how many are told apart. All others share one allowance.
	maxMessages = 32
	maxBacklog  = 256
)

type allowance struct {
	whole      time.Time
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
	now, key, interval, ahead := time.Now(), r.Message, Interval, (Burst-1)*Interval
	if r.Level <= slog.LevelDebug {
		interval, ahead = debugInterval, time.Second
	}
	if l.allowances[key] == nil {
		maps.DeleteFunc(l.allowances, func(_ string, a *allowance) bool { return a.whole.Before(now) && a.suppressed == 0 })
		if len(l.allowances) >= maxMessages {
			key = ""
		}
	}
	a := cmp.Or(l.allowances[key], &allowance{})
	if l.allowances[key] = a; a.whole.Before(now) {
		a.whole = now
	}
	if a.whole.Sub(now) > ahead {
		a.suppressed++
		return 0, false
	}
	suppressed, a.suppressed, a.whole = a.suppressed, 0, a.whole.Add(interval)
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
