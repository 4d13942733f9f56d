package e2e

import (
	"bufio"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// manySessions starts FRR on two nodes, with so many BFD sessions between them. Only node 1's bfdd has a data plane, which is not started.
func manySessions(t *testing.T, sessions int) sidecar {
	labtest.Long(t)
	s := newSidecar(t, scene.Line(2), peers.FRR, peers.Options{})
	for node := 1; node <= 2; node++ {
		s.options = peers.Options{WithUlfra: node == 1, BFD: "bfd\n"}
		for i := 1; i <= sessions; i++ {
			check(t, s.Node(node).Up("w0", fmt.Sprintf("10.9.%d.%d/16", node, i)))
			s.options.BFD += fmt.Sprintf(" peer 10.9.%d.%d local-address 10.9.%d.%[2]d interface w0\n  receive-interval 1000\n  transmit-interval 1000\n  detect-multiplier 5\n", 3-node, i, node)
		}
		s.startRouter(node)
	}
	eventually(t, "bfdd has read its sessions", func() bool { return strings.Count(s.askBFDD(1, "show bfd peers brief"), " 10.9.2.") == sessions })
	return s
}

// askBFDD speaks as vtysh does. It returns nothing if bfdd does not listen yet.
func (s sidecar) askBFDD(node int, command string) (answer string) {
	conn, err := net.Dial("unix", filepath.Join(s.Path(node, "frr"), "bfdd.vty"))
	if err != nil {
		return ""
	}
	defer func() { _ = conn.Close() }()
	check(s.t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	reader := bufio.NewReader(conn)
	for _, line := range []string{"enable", command} {
		_, err := conn.Write(append([]byte(line), 0))
		answer, _ = reader.ReadString(0)
		_, err2 := reader.Discard(3) // two more zeros, and the status
		check(s.t, err, err2)
	}
	return answer
}

func (s sidecar) sessionsUp() (up int) {
	for line := range strings.Lines(s.askBFDD(2, "show bfd peers brief")) {
		if strings.Contains(line, " 10.9.1.") && strings.Contains(line, " up") {
			up++
		}
	}
	return up
}

func TestABfddThatStartsFirstWithManySessions(t *testing.T) {
	t.Parallel()
	for _, sessions := range []int{60, 80} {
		t.Run(fmt.Sprint(sessions), func(t *testing.T) {
			s := manySessions(t, sessions)
			s.startUlfrad(1)
			eventually(t, "all are up, or the rest is reported", func() bool {
				up := s.sessionsUp()
				return up == sessions || (up >= 57 && strings.Contains(s.status(1).Adapter.Problem, "may have lost"))
			})
		})
	}
}

func TestPollingBfddsCountersDropsNoSession(t *testing.T) {
	const sessions = 30
	s := manySessions(t, sessions)
	s.startUlfrad(1)
	eventually(t, "all are up", func() bool { return s.sessionsUp() == sessions })
	for range 20 {
		s.askBFDD(1, "show bfd peers counters")
		time.Sleep(100 * ms)
	}
	if counters := s.askBFDD(2, "show bfd peers counters"); s.sessionsUp() != sessions || strings.Count(counters, "Session down events: 0") < sessions {
		t.Error(counters)
	}
}
