package e2e

import (
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/medium"

	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// txq is one of mac80211's queues, in packets.
type txq struct{ waiting, dropped, overLimit, sent int }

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
			return txq{number(2), number(4), number(6), number(9)}
		}
	}
	t.Fatalf("no queue for priority %d:\n%s", priority, dump)
	return q
}

// session is one of block acknowledgements, without which no frames are aggregated.
type session struct{ from, to, priority int }

// sessionWatcher notes each ADDBA response that accepts one.
type sessionWatcher struct {
	*hwsim.Radios
	agreed sync.Map
}

func (w *sessionWatcher) Deliver(to int, f medium.Frame) {
	const action, blockAck, response, body = 0xd0, 3, 1, 24
	if b := f.Data; len(b) >= body+7 && b[0] == action && b[body] == blockAck && b[body+1] == response && b[body+3] == 0 {
		w.agreed.Store(session{to, f.From, int(b[body+5] >> 2 & 0xf)}, true)
	}
	w.Radios.Deliver(to, f)
}

func (w *sessionWatcher) has(s session) bool {
	_, agreed := w.agreed.Load(s)
	return agreed
}

// The driver takes two frames at a time, so a burst for a dead relay waits in mac80211's own queue.
func TestInGuestABacklogInMac80211IsPurgedAndSentAgain(t *testing.T) {
	const bestEffort, video, burst = 0, 5, 70
	s := square()
	s.Driver, s.Nodes, s.Links = scene.Ath9k, 5, append(s.Links, scene.Link{A: 1, B: 5})
	if !inMachine(t, func() guest.Machine {
		shim := hwsim.Shim(s.Driver)
		shim.Parameters += " depth=2"
		programs, modules := hwsim.HT.Needs()
		return guest.Machine{Kernel: guest.DefaultKernel, Modules: append(modules, lab.GuestModules(s.Nodes)...), Programs: append(programs, binary("ulfractl")), Shim: shim, WithoutBTF: true}
	}) {
		return
	}
	opened, err := hwsim.Open(hwsim.HT)
	check(t, err)
	radios := &sessionWatcher{Radios: opened}
	m := buildOn(t, s, radios)
	check(t, m.StartAll(t.Context(), "--lfn", "1s"))
	m.ping(1, 5)
	bystander := flow(t, m.Stream(scene.Flow{From: 1, To: 5, Rate: 5, Size: 100}), 12*time.Second)
	relay := m.awaitAlternate(4)
	wantAll(t, m.flow(1, 4, 2*time.Second)())
	// The detour will take the video queue, and must not have to wait for its session.
	eventually(t, "the flow's link and its alternate have agreed on aggregation", func() bool {
		return radios.has(session{1, relay, bestEffort}) && radios.has(session{1, 5 - relay, video})
	})
	limit := m.run(1, "iw phy#0 get txq")

	// The daemon is stopped for a moment, so that the whole burst reaches the radio.
	m.Node(1).Daemon.Signal(syscall.SIGSTOP)
	m.cut(1, relay, time.Hour)
	stream := m.Stream(scene.Flow{From: 1, To: 4, Rate: 10 * burst, Size: 1000})
	stream.Lingers = 4 * time.Second
	score := flow(t, stream, 100*ms)
	testbed.Sleep(t.Context(), 120*ms)
	m.Node(1).Daemon.Signal(syscall.SIGCONT)

	if s := score(); s.Delivered != s.Sent || s.Duplicated > 0 {
		t.Errorf("%+v", s)
	}
	dump := m.stations(1)
	stuck, purged := dump.txq(t, relay, bestEffort), m.stats(1).FramesPurged
	t.Logf("ulfrad has purged %d frames, and mac80211 counts %+v", purged, stuck)
	if purged == 0 || stuck.overLimit == 0 {
		t.Error("nothing was purged")
	}
	if s, q := bystander(), dump.txq(t, 5, bestEffort); s.Delivered != s.Sent || s.Duplicated > 0 || q.overLimit > 0 {
		t.Errorf("the healthy neighbour got %+v, by the queue %+v", s, q)
	}
	packetLimit := regexp.MustCompile(`Packet limit:.*`).FindString
	if now := packetLimit(m.run(1, "iw phy#0 get txq")); now == "" || now != packetLimit(limit) {
		t.Errorf("%q has become %q", limit, now)
	}
}

// The signals come from mac80211's own averages, by nl80211.
func TestInGuestARobotsFlowMovesBeforeItsLinkBreaks(t *testing.T) {
	s := scene.Patrolling(4, 80, 10*time.Second, 1)
	s.Nodes, s.Collisions, s.Flows = 3, false, []scene.Flow{{From: 3, To: 1, Rate: 20, Size: 200}}
	if !inGuest(t, guest.DefaultKernel, lab.GuestModules(s.Nodes), "ip") {
		return
	}
	m := onRadios(t, s, hwsim.IBSS)
	check(t, m.StartAll(t.Context()))
	m.ping(3, 1)
	r, err := m.Play(t.Context(), nil)
	check(t, err)
	if route := m.run(3, "ip route get 10.0.0.1"); r.Delivered != r.Sent || r.DeclaredDown > 0 || !strings.Contains(route, "via 10.0.0.2") {
		t.Errorf("%s%+v", route, r)
	}
}
