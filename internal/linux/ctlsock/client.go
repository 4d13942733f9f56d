package ctlsock

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
)

// ErrNoDaemon means that nothing is at the socket.
var ErrNoDaemon = errors.New("no ulfrad listens")

// ErrStopped ends a watch whose daemon has gone.
var ErrStopped = errors.New("ulfrad has stopped")

// Session is a connection whose request has been answered.
type Session struct {
	control.Reply
	conn    net.Conn
	decoder *json.Decoder
}

// Open sends a request to the daemon at the socket, and reads the first reply.
func Open(ctx context.Context, socket string, request control.Request) (*Session, error) {
	conn, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "unix", socket)
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("no permission to use %s: be root, or in the group that ulfrad's config names", socket)
	case errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ECONNREFUSED):
		return nil, fmt.Errorf("%w at %s: start it, or give its --socket", ErrNoDaemon, socket)
	case err != nil:
		return nil, err
	}
	s := &Session{conn: conn, decoder: json.NewDecoder(conn)}
	_ = conn.SetDeadline(time.Now().Add(2 * patience))
	// A daemon that is full answers and hangs up without reading, so the reply tells more than a failed write.
	_ = json.NewEncoder(conn).Encode(request)
	if err = s.decoder.Decode(&s.Reply); err != nil {
		err = fmt.Errorf("ulfrad at %s does not answer: %w", socket, err)
	} else if s.Error != "" {
		err = errors.New(s.Error)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{})
	return s, nil
}

// Ask returns the reply to one request.
func Ask(ctx context.Context, socket string, request control.Request) (control.Reply, error) {
	s, err := Open(ctx, socket, request)
	if err != nil {
		return control.Reply{}, err
	}
	s.Close()
	return s.Reply, nil
}

// Follow passes on the events of a control.Watch, until the context ends or show fails.
func (s *Session) Follow(ctx context.Context, show func(control.Event) error) error {
	defer context.AfterFunc(ctx, s.Close)()
	for {
		var reply control.Reply
		switch err := s.decoder.Decode(&reply); {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, io.EOF):
			return ErrStopped
		case err != nil:
			return err
		case reply.Event != nil:
			if err := show(*reply.Event); err != nil {
				return err
			}
		}
	}
}

// Close ends the connection.
func (s *Session) Close() { _ = s.conn.Close() }
