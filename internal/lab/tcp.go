package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// playTCP sends as much as TCP will, between the ends of the scene's first flow.
func playTCP(ctx context.Context, m *testbed.Mesh, t Trial) (o Outcome, err error) {
	if err := m.StartAll(ctx, t.Flags...); err != nil {
		return o, err
	}
	from, to := m.Node(t.Scene.Flows[0].From), t.Scene.Flows[0].To
	var listener net.Listener
	var sender net.Conn
	if err := m.Node(to).Do(func() (err error) { listener, err = net.Listen("tcp", fmt.Sprint(scene.Address(to), ":0")); return err }); err != nil {
		return o, err
	}
	defer func() { _ = listener.Close() }()
	if err := from.Do(func() (err error) {
		sender, err = net.DialTimeout("tcp", listener.Addr().String(), time.Minute)
		return err
	}); err != nil {
		return o, err
	}
	defer func() { _ = sender.Close() }()
	receiver, err := listener.Accept()
	if err != nil {
		return o, err
	}
	defer context.AfterFunc(ctx, func() { _ = receiver.Close() })()
	defer func() { _ = receiver.Close() }()

	before, err := timeouts(from)
	if err := errors.Join(err, receiver.SetDeadline(time.Now().Add(t.Scene.Duration))); err != nil {
		return o, err
	}
	m.Air.Add(time.Now(), t.Scene.Outages...)
	go func() {
		for chunk, err := make([]byte, 1<<16), error(nil); err == nil; {
			_, err = sender.Write(chunk)
		}
	}()
	if o.Bytes, err = io.Copy(io.Discard, receiver); !errors.Is(err, os.ErrDeadlineExceeded) {
		return o, errors.Join(errors.New("the transfer ended early"), err)
	}
	after, err := timeouts(from)
	o.Timeouts, o.Failures = after-before, len(t.Scene.FailureTimes())
	return o, err
}

// timeouts returns the kernel's count of TCP's retransmission timeouts.
func timeouts(n *testbed.Node) (int, error) {
	var text []byte
	if err := n.Do(func() (err error) { text, err = os.ReadFile("/proc/thread-self/net/netstat"); return err }); err != nil {
		return 0, err
	}
	names, rest, _ := strings.Cut(string(text), "\n")
	i, values := slices.Index(strings.Fields(names), "TCPTimeouts"), strings.Fields(rest)
	if i < 0 || i >= len(values) {
		return 0, errors.New("this kernel does not count TCPTimeouts")
	}
	return strconv.Atoi(values[i])
}
