package frr

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/deadline"
	"github.com/ulfra/ulfra/plugin/internal/bfd"
	"github.com/ulfra/ulfra/plugin/internal/follow"
)

const (
	redial = 250 * time.Millisecond
	// patience is how long a bfdd that does not read may hold up the sessions, once.
	patience = 20 * time.Millisecond
	// firstBurst is how many sessions fit the buffer from which bfdd hands them over as we connect. It drops the rest.
	firstBurst = 58
	nudgeAfter = 20 * time.Millisecond
)

// keepConnected finds bfdd, whenever it starts, until the context ends.
func (p *Plane) keepConnected(ctx context.Context) error {
	for pause := redial; ctx.Err() == nil; pause = min(pause*5/4, 2*time.Second) {
		conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(ctx, "unix", p.socket)
		if err == nil {
			pause, err = redial, p.converse(ctx, conn)
		}
		p.host.Post(ctx, func(now time.Time) {
			p.hangUp(now)
			p.host.SetProblem(p.explain(err))
		})
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
	return nil
}

func (p *Plane) explain(err error) string {
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, io.EOF) || errors.Is(err, unix.ECONNRESET) {
		return fmt.Sprintf("no bfdd listens at %s; start it with --dplaneaddr unix:%[1]s", p.socket)
	}
	return fmt.Sprintf("cannot serve bfdd at %s: %v", p.socket, err)
}

func (p *Plane) converse(ctx context.Context, conn net.Conn) error {
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	p.host.Post(ctx, func(now time.Time) {
		p.conn, p.connected = conn, now
		p.host.SetProblem("")
	})
	for reader := bufio.NewReader(conn); ; {
		m, err := readMessage(reader)
		if err != nil {
			return err
		}
		p.host.Post(ctx, func(now time.Time) { p.obey(now, m) })
	}
}

// write hangs up on a bfdd whose socket is full. It then hands over all its sessions afresh.
func (p *Plane) write(m message) error {
	if p.conn == nil {
		return net.ErrClosed
	}
	_ = p.conn.SetWriteDeadline(time.Now().Add(patience))
	_, err := p.conn.Write(m.marshal())
	if err != nil {
		_ = p.conn.Close()
	}
	return err
}

// hangUp ends the sessions by choice. bfdd would otherwise run them on, deaf, until they time out.
func (p *Plane) hangUp(now time.Time) {
	for discriminator, s := range p.sessions {
		p.remove(now, s)
		_ = p.write(stateMessage(discriminator, bfd.AdminDown, s.Remote))
	}
	if p.conn != nil {
		_ = p.conn.Close()
	}
	p.conn = nil
}

// nudge follows a round of counters with a message that bfdd ignores. Only an unasked one makes it empty its
// input buffer. Otherwise that fills within some rounds, and bfdd takes this for the end of the connection.
func (p *Plane) nudge(now time.Time) {
	if deadline.Due(p.nudgeAt, now) {
		p.nudgeAt = time.Time{}
		_ = p.write(message{kind: typeEchoReply, body: make([]byte, 16)}) // after a failure all starts afresh
	}
}

func (p *Plane) obey(now time.Time, m message) {
	o, whole := parseOrder(m.body)
	switch s := p.sessions[o.discriminator]; {
	case m.kind == typeAdd && whole && s != nil:
		s.order = o
		s.Configure(o.Settings)
	case m.kind == typeAdd && whole && len(p.sessions) >= follow.MaxNeighbours:
		p.host.SetProblem(fmt.Sprintf("bfdd has over %d sessions, and the rest stay down", follow.MaxNeighbours))
	case m.kind == typeAdd && whole:
		p.sessions[o.discriminator] = &session{Session: bfd.NewSession(o.discriminator, o.Settings), order: o}
		if len(p.sessions) == firstBurst && now.Sub(p.connected) < time.Second {
			p.host.SetProblem(fmt.Sprintf("bfdd has handed over %d sessions at once, and may have lost any more without a word; "+
				"if `show bfd distributed` counts output full events, use routing bfd", firstBurst))
		}
	case m.kind == typeDelete && s != nil:
		p.remove(now, s)
	case m.kind == typeEchoRequest:
		_ = p.write(message{typeEchoReply, m.id, m.body})
	case m.kind == typeCountersRequest && len(m.body) >= 4:
		// bfdd does nothing else until it has an answer, even for a session that is not here.
		discriminator := binary.BigEndian.Uint32(m.body)
		s := cmp.Or(p.sessions[discriminator], &session{})
		_ = p.write(countersMessage(m.id, discriminator, s.received, s.sent))
		p.nudgeAt = now.Add(nudgeAfter)
	}
}
