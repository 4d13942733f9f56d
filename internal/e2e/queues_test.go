package e2e

import (
	"net"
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

type stationDump string

func (m mesh) stations(node int) stationDump {
	return stationDump(m.run(node, "iw dev w0 station dump -v"))
}

func (dump stationDump) txq(t *testing.T, neighbour, priority int) (q txq) {
	t.Helper()
	mac := scene.MAC(neighbour)
	_, station, _ := strings.Cut(string(dump), net.HardwareAddr(mac[:]).String())
	_, table, _ := strings.Cut(station, "TXQs:")
	for line := range strings.Lines(table) {
		if row := strings.Fields(line); len(row) == 10 && row[0] == strconv.Itoa(priority) {
			number := func(column int) int {
				n, err := strconv.Atoi(row[column])
				check(t, err)
				return n
			}
			return txq{number(2), number(4), number(9)}
		}
	}
	t.Fatalf("no queue for priority %d:\n%s", priority, dump)
	return q
}

// The driver takes two frames at a time, so a burst for a dead relay
// waits in mac80211's own queue, where CoDel drops some in silence.
func TestInGuestABacklogInMac80211IsSentAgainPastItself(t *testing.T) {
	const bestEffort, video, burst = 0, 5, 70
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
	stream := m.Stream(scene.Flow{From: 1, To: 4, Rate: 10 * burst, Size: 100})
	stream.Lingers = 4 * time.Second
	score := flow(t, stream, 100*ms)
	testbed.Sleep(t.Context(), 120*ms)
	m.Node(1).Daemon.Signal(syscall.SIGCONT)

	var dump stationDump
	eventually(t, "the detour has begun", func() bool { dump = m.stations(1); return dump.txq(t, 5-relay, video).sent > 0 })
	if stuck := dump.txq(t, relay, bestEffort); stuck.waiting == 0 {
		t.Errorf("it has waited for the dead relay's queue: %+v", stuck)
	}
	// The slow guest lets a queue stand on the detour too. What CoDel drops there is sent again, out of its order.
	if s := score(); s.Delivered != s.Sent || s.Duplicated > 0 {
		t.Errorf("%+v", s)
	}
	eventually(t, "CoDel has dropped frames", func() bool { return m.stations(1).txq(t, relay, bestEffort).dropped > 0 })
	if s := bystander(); s.Delivered != s.Sent || s.Duplicated > 0 {
		t.Errorf("the healthy neighbour got %+v", s)
	}
}
