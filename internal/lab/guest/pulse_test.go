package guest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAGuestIsFrozenOnlyOnceItsPulseHasStopped(t *testing.T) {
	console := filepath.Join(t.TempDir(), "console")
	synctest.Test(t, func(t *testing.T) {
		ctx, freeze := context.WithCancelCause(t.Context())
		go watchPulse(ctx, console, freeze)
		// Between the watcher's looks, since a file that is being rewritten is empty.
		time.Sleep(bootTime + pulseInterval/2)
		for beats := 1; beats <= 100; beats++ {
			if err := os.WriteFile(console, []byte("oops"+strings.Repeat(pulse, beats)), 0o600); err != nil || ctx.Err() != nil {
				t.Fatal(beats, err, context.Cause(ctx))
			}
			time.Sleep(pulseInterval)
		}
		time.Sleep(frozenAfter + 2*pulseInterval)
		if cause := context.Cause(ctx); !errors.Is(cause, errFrozen) || lastWords(console) != "oops" {
			t.Errorf("%v, after %q", cause, lastWords(console))
		}
	})
}
