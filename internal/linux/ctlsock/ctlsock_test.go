package ctlsock

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
)

func serve(t *testing.T, path string) *Server {
	s, err := Listen(path, Group{})
	labtest.Check(t, err)
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.Serve(t.Context(), func(_ context.Context, r control.Request) control.Reply {
			return control.Reply{LFN: &control.LFN{Text: r.Value}}
		})
	}()
	t.Cleanup(func() {
		<-done
		s.Close()
	})
	return s
}

func TestOnlyADeadSocketIsReplaced(t *testing.T) {
	directory := t.TempDir()
	file, stale := filepath.Join(directory, "file"), filepath.Join(directory, "stale")
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: stale})
	labtest.Check(t, err, os.WriteFile(file, []byte("precious"), 0o600))
	dead.SetUnlinkOnClose(false)
	labtest.Check(t, dead.Close())
	serve(t, stale)
	for _, path := range []string{file, stale} {
		if _, err := Listen(path, Group{}); err == nil {
			t.Errorf("%s was taken over", path)
		}
	}
	reply, err := Ask(t.Context(), stale, control.Request{Value: "alive"})
	kept, _ := os.ReadFile(file)
	info, _ := os.Stat(stale)
	if err != nil || reply.LFN.Text != "alive" || string(kept) != "precious" || info.Mode().Perm() != 0o600 {
		t.Errorf("reply %+v, %v; file %q; mode %v", reply, err, kept, info.Mode())
	}
}

func TestAMalformedRequestIsAnswered(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	serve(t, path)
	conn, err := net.Dial("unix", path)
	labtest.Check(t, err)
	_, err = conn.Write([]byte("status\n"))
	answer, _ := io.ReadAll(conn)
	labtest.Check(t, err, conn.Close())
	if !strings.Contains(string(answer), "malformed request") {
		t.Errorf("answer %q", answer)
	}
}

func TestASlowWatcherIsToldWhatItMissed(t *testing.T) {
	const events = 20000
	path := filepath.Join(t.TempDir(), "s")
	s := serve(t, path)
	session, err := Open(t.Context(), path, control.Request{Command: control.Watch})
	labtest.Check(t, err)
	defer session.Close()
	for range events {
		s.Publish(control.Event{Kind: control.Veto})
	}
	sent, seen, missed, enough := events, 0, 0, errors.New("enough")
	err = session.Follow(t.Context(), func(e control.Event) error {
		if e.Kind == control.Missed {
			missed += e.Count
		} else {
			seen++
		}
		if missed == 0 {
			sent++
			s.Publish(control.Event{Kind: control.Veto}) // the notice comes with the next event that has room
		} else if seen+missed >= events {
			return enough
		}
		return nil
	})
	if !errors.Is(err, enough) || seen+missed > sent {
		t.Errorf("%d seen and %d missed of %d: %v", seen, missed, sent, err)
	}
}

// The client never ends its request, so only the limit can bring an answer.
func TestAnOversizedRequestIsRefusedUnread(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	serve(t, path)
	conn, err := net.Dial("unix", path)
	labtest.Check(t, err)
	_, err = conn.Write([]byte(`{"command": "` + strings.Repeat("a", 2*maxRequest)))
	var reply control.Reply
	labtest.Check(t, err, json.NewDecoder(conn).Decode(&reply), conn.Close())
	if !strings.Contains(reply.Error, "at most 4096 bytes") {
		t.Errorf("%+v", reply)
	}
}
