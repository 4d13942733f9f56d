package metrics

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"
)

// Limits. Anybody who can reach the port may ask, and must not be able to keep the daemon busy.
const (
	maxConnections = 4
	maxRequest     = 8 << 10
	patience       = 5 * time.Second
	freshFor       = 250 * time.Millisecond
)

// Server answers GET /metrics.
type Server struct {
	listener net.Listener
	page     func() []byte

	mu   sync.Mutex
	last []byte
	made time.Time
}

// Listen serves until Close. page returns nil if there is none.
func Listen(address netip.AddrPort, page func() []byte) (*Server, error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
	if err != nil {
		return nil, err
	}
	s := &Server{listener: listener, page: page}
	for range maxConnections {
		go s.accept()
	}
	return s, nil
}

// Close stops listening.
func (s *Server) Close() { _ = s.listener.Close() }

func (s *Server) accept() {
	for {
		switch conn, err := s.listener.Accept(); {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(100 * time.Millisecond) // out of descriptors, perhaps
		default:
			_ = conn.SetDeadline(time.Now().Add(patience))
			_, _ = conn.Write(s.respond(conn))
			_ = conn.Close()
		}
	}
}

func (s *Server) respond(request io.Reader) []byte {
	method, path, ok := readRequest(request)
	status, body := "200 OK", []byte("only GET /metrics is served\n")
	switch {
	case !ok:
		status = "400 Bad Request"
	case path != "/metrics":
		status = "404 Not Found"
	case method != "GET" && method != "HEAD":
		status = "405 Method Not Allowed"
	default:
		body = s.fresh()
		if body == nil {
			status = "503 Service Unavailable"
		}
	}
	head := fmt.Appendf(nil,
		"HTTP/1.1 %s\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: %d\r\nConnection: close\r\n\r\n", status, len(body))
	if method == "HEAD" {
		return head
	}
	return append(head, body...)
}

func (s *Server) fresh() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.made) > freshFor {
		s.last, s.made = s.page(), time.Now()
	}
	return s.last
}

func readRequest(r io.Reader) (method, path string, ok bool) {
	lines := bufio.NewReader(io.LimitReader(r, maxRequest))
	line, err := lines.ReadString('\n')
	words := strings.Fields(line)
	if len(words) != 3 || !strings.HasPrefix(words[2], "HTTP/1.") {
		return "", "", false
	}
	for err == nil && strings.TrimSpace(line) != "" {
		line, err = lines.ReadString('\n')
	}
	path, _, _ = strings.Cut(words[1], "?")
	return words[0], path, err == nil
}
