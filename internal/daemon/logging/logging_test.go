package logging

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFlappingLinkLogsLittleAndHidesNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log, finish := New(&out, slog.LevelInfo)
		for range 24 * 3600 {
			log.With("interface", "w0").Info("link down", "neighbour", "a\nb")
			time.Sleep(time.Second)
		}
		log.Warn("something else")
		finish()
		text, most := out.String(), Burst+int(24*time.Hour/Interval)
		if lines := strings.Count(text, "\n"); lines != most || !strings.Contains(text, "suppressed=299") || !strings.Contains(text, "something else") {
			t.Errorf("%d lines, want %d", lines, most)
		}
	})
}

func TestAReaderThatHangsAndEverNewMessagesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		log, finish := New(writer, slog.LevelInfo)
		for i := range 10_000 {
			log.Info(fmt.Sprint(i % 100))
		}
		if held := len(log.Handler().(handler).allowances); held > maxMessages+1 {
			t.Errorf("%d allowances", held)
		}
		_ = reader.Close()
		synctest.Wait()
		finish()
	})
}
