package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// txq is one of mac80211's queues, in packets.
type txq struct{ waiting, dropped, sent int }

func (m mesh) txq(node, neighbour, priority int) (q txq) {
	m.t.Helper()
	dump := m.run(node, fmt.Sprintf("iw dev w0 station get %v -v", scene.MAC(neighbour)))
	_, table, _ := strings.Cut(dump, "TXQs:")
	for line := range strings.Lines(table) {
		if row := strings.Fields(line); len(row) == 10 && row[0] == strconv.Itoa(priority) {
			number := func(column int) int {
				n, err := strconv.Atoi(row[column])
				check(m.t, err)
				return n
			}
			return txq{number(2), number(4), number(9)}
		}
	}
	m.t.Fatalf("no queue for priority %d:\n%s", priority, dump)
	return q
}

// The driver takes two frames at a time, so a burst for a dead relay waits in mac80211's own queue, where CoDel drops some in silence.
func TestABacklogInMac80211IsSentAgainPastItself(t *testing.T) {
	const bestEffort, video, burst = 0, 5, 120
	s := square()
	s.Driver, s.Nodes, s.Links = scene.Ath9k, 5, append(s.Links, scene.Link{A: 1, B: 5})
	if !inMachine(t, func() guest.Machine {
		shim := hwsim.Shim(s.Driver)
		shim.Parameters += " depth=2"
		programs, modules := hwsim.Mesh.Needs()
		return guest.Machine{Kernel: guest.DefaultKernel, Modules: append(modules, lab.GuestModules(s.Nodes)...), Programs: append(programs, binary("ulfractl")), Shim: shim, WithoutBTF: true}
	}) {
		return
	}
	m := onRadios(t, s, hwsim.Mesh)
	check(t, m.StartAll(t.Context(), "--lfn", "1s"))
	m.ping(1, 5)
	bystander := flow(t, m.Stream(scene.Flow{From: 1, To: 5, Rate: 5, Size: 100}), 12*time.Second)
	relay := m.awaitAlternate(4)
	wantAll(t, m.flow(1, 4, time.Second)())

	// The daemon is stopped for a moment, so that the whole burst reaches the radio.
	m.Node(1).Daemon.Signal(syscall.SIGSTOP)
	m.cut(1, relay, time.Hour)
	score := flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 10 * burst, Size: 100}), 100*ms)
	var stuck txq
	eventually(t, "mac80211 has a backlog", func() bool { stuck = m.txq(1, relay, bestEffort); return stuck.waiting > burst/2 })
	testbed.Sleep(t.Context(), 100*ms)
	m.Node(1).Daemon.Signal(syscall.SIGCONT)

	eventually(t, "the burst has gone as video", func() bool { return m.txq(1, 5-relay, video).sent >= burst })
	if stuck = m.txq(1, relay, bestEffort); stuck.waiting == 0 {
		t.Errorf("it has waited for the dead relay's queue: %+v", stuck)
	}
	wantAll(t, score())
	eventually(t, "CoDel has dropped frames", func() bool { return m.txq(1, relay, bestEffort).dropped > 0 })
	if s := bystander(); s.Delivered != s.Sent || s.Duplicated > 0 {
		t.Errorf("the healthy neighbour got %+v", s)
	}
}
