// Package ctlsock is the Unix socket between ulfractl and ulfrad. It carries the messages of package control as JSON.
package ctlsock

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
)

// Limits of the server.
const (
	maxConnections = 32
	maxRequest     = 4096
	maxBacklog     = 256 // events, for one watcher
	patience       = 5 * time.Second
)

// Group is a group of users. With no name, it is none.
type Group struct {
	Name string
	ID   uint32
}

// Server answers ulfractl.
type Server struct {
	listener net.Listener
	madeDir  string

	mu       sync.Mutex
	watchers map[*watcher]struct{}
}

type watcher struct {
	events chan control.Event
	missed int
}

// Listen makes the socket, for its owner and the group alone.
func Listen(path string, group Group) (*Server, error) {
	s := &Server{watchers: map[*watcher]struct{}{}}
	_ = os.MkdirAll(filepath.Dir(filepath.Dir(path)), 0o755) // listening will say what is wrong
	if os.Mkdir(filepath.Dir(path), 0o755) == nil {
		s.madeDir = filepath.Dir(path)
	}
	if err := s.listen(path, group); err != nil {
		s.Close()
		return nil, fmt.Errorf("control socket %s: %w", path, err)
	}
	return s, nil
}

func (s *Server) listen(path string, group Group) (err error) {
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return errors.New("a file that is not a socket is in its place")
		}
		conn, err := net.DialTimeout("unix", path, time.Second)
		if err == nil {
			_ = conn.Close()
		}
		if !errors.Is(err, unix.ECONNREFUSED) {
			return errors.New("another program listens there; give each daemon its own --socket")
		}
		_ = os.Remove(path) // left by a crash
	}
	mask := unix.Umask(0o177)
	s.listener, err = net.Listen("unix", path)
	unix.Umask(mask)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	if err != nil || group.Name == "" {
		return err
	}
	return errors.Join(os.Lchown(path, -1, int(group.ID)), os.Chmod(path, 0o660))
}

// Close removes the socket.
func (s *Server) Close() {
	if s.listener != nil {
		_ = s.listener.Close()
	}
	if s.madeDir != "" {
		_ = os.Remove(s.madeDir)
	}
}

// Serve answers requests with answer until the context ends.
func (s *Server) Serve(ctx context.Context, answer func(context.Context, control.Request) control.Reply) {
	defer context.AfterFunc(ctx, func() { _ = s.listener.Close() })()
	var clients sync.WaitGroup
	defer clients.Wait()
	slots := make(chan struct{}, maxConnections)
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		if err != nil {
			select { // out of descriptors, perhaps
			case <-ctx.Done():
			case <-time.After(100 * time.Millisecond):
			}
			continue
		}
		select {
		case slots <- struct{}{}:
			clients.Go(func() {
				defer func() { <-slots }()
				defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
				s.serve(ctx, conn, answer)
				_ = conn.Close()
			})
		default:
			_ = write(conn, control.Reply{Error: fmt.Sprintf("the daemon already has %d clients", maxConnections)})
			_ = conn.Close()
		}
	}
}

func write(conn net.Conn, reply control.Reply) error {
	_ = conn.SetWriteDeadline(time.Now().Add(patience))
	return json.NewEncoder(conn).Encode(reply)
}

func (s *Server) serve(ctx context.Context, conn net.Conn, answer func(context.Context, control.Request) control.Reply) {
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	var request control.Request
	limited := &io.LimitedReader{R: conn, N: maxRequest}
	switch err := json.NewDecoder(limited).Decode(&request); {
	case err != nil && limited.N == 0:
		_ = write(conn, control.Reply{Error: fmt.Sprintf("a request may have at most %d bytes", maxRequest)})
	case err != nil:
		_ = write(conn, control.Reply{Error: "malformed request: " + err.Error()})
	case request.Command == control.Watch:
		s.watch(conn)
	default:
		_ = write(conn, answer(ctx, request))
	}
}

func (s *Server) watch(conn net.Conn) {
	w := &watcher{events: make(chan control.Event, maxBacklog)}
	s.mu.Lock()
	s.watchers[w] = struct{}{}
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.watchers, w)
	}()
	gone := make(chan struct{})
	_ = conn.SetReadDeadline(time.Time{})
	go func() {
		_, _ = io.Copy(io.Discard, conn)
		close(gone)
	}()
	// No write deadline: a watcher behind a pager may pause as long as it likes.
	out := json.NewEncoder(conn)
	for err := out.Encode(control.Reply{}); err == nil; {
		select {
		case <-gone:
			return
		case e := <-w.events:
			err = out.Encode(control.Reply{Event: &e})
		}
	}
}

// Publish gives an event to every watcher, and never waits for one.
func (s *Server) Publish(e control.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for w := range s.watchers {
		if len(w.events)+2 > maxBacklog {
			w.missed++
			continue
		}
		if w.missed > 0 {
			w.events <- control.Event{Time: e.Time, Kind: control.Missed, Count: w.missed}
			w.missed = 0
		}
		w.events <- e
	}
}
