package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/salvage"
)

// wantSalvage shows that node 1 still does its job: a fade on its link to node 2 loses nothing.
func (m mesh) wantSalvage(destination int) {
	m.t.Helper()
	m.ping(1, destination)
	before, score := m.stats(1), m.flow(1, destination, time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: 225 * ms, For: 300 * ms})
	if s, after := score(), m.stats(1); s.Delivered != s.Sent || s.Duplicated > 0 || after.Vetoed == before.Vetoed || after.Released == before.Released || after.Held > 0 {
		m.t.Errorf("%+v, %+v", s, after)
	}
}

func TestStoppedOrKilledWhilePacketsAreHeld(t *testing.T) {
	m := start(t, scene.Line(3), "--routing", "external", "--lfn", "5s", "--max-age", "5s")
	held := func() {
		m.ping(1, 2)
		m.cut(1, 2, 1150*ms)
		// So many take longer than a hold's first leases, which are short.
		eventually(t, "packets are held", func() bool { return m.stats(1).Held > 12 })
	}
	score := m.flow(1, 2, 3*time.Second)
	held()
	m.Node(1).Daemon.Signal(syscall.SIGSTOP)
	testbed.Sleep(t.Context(), time.Second)
	m.Node(1).Daemon.Signal(syscall.SIGCONT)
	wantAll(t, score())

	score = m.flow(1, 2, 3*time.Second)
	held()
	m.Node(1).Daemon.Stop(syscall.SIGKILL)
	// It takes with it what it held, and the rest of the fade is lost. Its rules must stop nothing after that.
	if s := score(); s.Delivered < s.Sent/2 || s.Duplicated > 0 {
		t.Errorf("%+v", s)
	}
	wantAll(t, m.flow(1, 2, 500*ms)())
	check(t, m.Start(t.Context(), 1, "--routing", "external", "--lfn", "5s"))
	m.wantSalvage(2)
}

func TestOverflowsOfNetlinkAndOfTheQueue(t *testing.T) {
	const routes, burst = 20_000, 3 * salvage.MaxPacketsPerDestination
	m := start(t, scene.Line(2), "--routing", "external", "--lfn", "5s", "--max-age", "1m")
	n := m.Node(1)
	radio, err := n.Netlink.LinkByName(testbed.Interface)
	check(t, err)
	m.ping(1, 2)
	score := m.flow(1, 2, 2*time.Second)
	n.Daemon.Signal(syscall.SIGSTOP)
	for i := range routes {
		to := &net.IPNet{IP: net.IPv4(172, 16, byte(i>>8), byte(i)), Mask: net.CIDRMask(32, 32)}
		check(t, n.Netlink.RouteAdd(&netlink.Route{Dst: to, Gw: scene.Address(2).AsSlice(), LinkIndex: radio.Attrs().Index}))
	}
	n.Daemon.Signal(syscall.SIGCONT)
	wantAll(t, score())
	eventually(t, "it knows every route", func() bool {
		reply, err := n.Daemon.Ask(t.Context(), control.GetRoutes)
		return err == nil && len(reply.Routes) == routes
	})

	// The link stays cut until the queue has overflowed, however long the machine takes over that.
	m.cut(1, 2, time.Hour)
	stream := m.Stream(scene.Flow{From: 1, To: 2, Rate: 20, Size: 100})
	score = flow(t, stream, 100*ms)
	eventually(t, "packets are held", func() bool { return m.stats(1).Held > 0 })
	stream.Rate = 20 * burst
	burstEnded := flow(t, stream, 50*ms)
	eventually(t, "the queue has overflowed", func() bool { return m.stats(1).DroppedBy["overflowed"] > 0 })
	m.Air.Restore()
	burstEnded()
	score()
	eventually(t, "the queue is empty", func() bool { return m.stats(1).Held == 0 })
	if s := m.stats(1); s.DroppedBy["expired"] > 0 || s.Released < salvage.MaxPacketsPerDestination {
		t.Errorf("%+v", s)
	}
	m.wantSalvage(2)
}

func TestFragmentsAndOffloadedPacketsOutlastAFade(t *testing.T) {
	const segment, segments = 1200, 8
	m := build(t, scene.Line(3))
	host := labHost(t, m, 1)
	check(t, m.StartAll(t.Context(), "--lfn", "3s", "--max-age", "3s"))
	m.ping(1, 3)
	receiver, err := testbed.ListenUDP(m.Node(3).Namespace, scene.Address(3))
	check(t, err, receiver.SetReadBuffer(1<<20))
	defer func() { _ = receiver.Close() }()
	var senders []*net.UDPConn
	for ns, address := range map[*netns.Namespace]netip.Addr{m.Node(1).Namespace: scene.Address(1), host: hostAddress} {
		for _, size := range []int{0, segment} {
			conn, err := testbed.ListenUDP(ns, address)
			check(t, err)
			defer func() { _ = conn.Close() }()
			raw, err := conn.SyscallConn()
			check(t, err, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, size) }))
			check(t, err)
			senders = append(senders, conn)
		}
	}
	// The first round fails on the air, and the second is held before it.
	payload := make([]byte, segment*segments)
	_, _ = rand.NewChaCha8([32]byte{}).Read(payload)
	m.cut(1, 2, 1500*ms)
	for range 2 {
		for _, conn := range senders {
			_, err := conn.WriteTo(payload, receiver.LocalAddr())
			check(t, err)
		}
		eventually(t, "packets are held", func() bool { return m.stats(1).Held > 0 })
	}
	check(t, receiver.SetDeadline(time.Now().Add(30*time.Second)))
	sizes, buffer := map[int]int{}, make([]byte, 1<<16)
	for range 4 + 4*segments {
		n, err := receiver.Read(buffer)
		sizes[n]++
		if err != nil || !bytes.Contains(payload, buffer[:n]) {
			t.Fatalf("%v after %v, %+v", err, sizes, m.stats(1))
		}
	}
	if s := m.stats(1); sizes[len(payload)] != 4 || sizes[segment] != 4*segments || s.Dropped > 0 {
		t.Errorf("%v, %+v", sizes, s)
	}
}

func TestAnInterfaceIsLateRenamedReaddressedAndMadeAgain(t *testing.T) {
	t.Parallel()
	near, far := labtest.Namespace(t), labtest.Namespace(t)
	flags := []string{"--interface", "e0", "--wait"}
	d, peer := daemon(t, near, flags...), daemon(t, far, flags...)
	interfaces := func(d *testbed.Daemon) string {
		reply, err := d.Ask(t.Context(), control.GetStatus)
		if err != nil {
			return err.Error() // it is starting afresh
		}
		i := reply.Status.Interfaces[0]
		return fmt.Sprint(i.Name, " ", i.Running, " ", i.Addresses, " ", i.Reason)
	}
	await := func(text string) {
		t.Helper()
		eventually(t, "its interface is "+text, func() bool { return strings.HasPrefix(interfaces(d), text) })
	}
	var taken uint64
	wantServed := func(name, address string) {
		t.Helper()
		await(name + " true [" + address)
		eventually(t, "its peer serves", func() bool { return strings.HasPrefix(interfaces(peer), "e0 true [10.0.0.2") })
		// One that waits for its route while the daemon starts afresh is purged.
		eventually(t, "AODV has a route", func() bool {
			_, err := near.Run("ping", "-n", "-c", "1", "-W", "2", "10.0.0.2")
			return err == nil && strings.Contains(run(t, near, "ip route show 10.0.0.2 proto 154"), "src "+address)
		})
		// That route may have come by the peer's search, with no packet held.
		eventually(t, "the count has changed", func() bool {
			_, _ = near.Run("ping", "-n", "-c", "1", "-W", "0.1", "10.0.0.78") // nobody has that address
			return stats(t, d).Taken != taken
		})
		if s := stats(t, d); s.Taken <= taken || !strings.Contains(run(t, near, "ip route get 10.0.0.2"), "dev "+name+" src "+address) {
			t.Errorf("no route was sought, or the counts began again: %+v", s)
		}
		taken = stats(t, d).Taken
	}
	await("e0 false [] e0: no such interface")
	check(t, near.Wire("e0", far, "e0"), far.Up("e0", "10.0.0.2/24"), near.Up("e0"))
	await("e0 false [] e0: AODV needs an IPv4 address")
	check(t, near.Up("e0", "10.0.0.1/24"))
	wantServed("e0", "10.0.0.1")
	traffic, err := testbed.StartProcess(near, exec.Command("ping", "-n", "-q", "-i", "0.02", "-w", "60", "10.0.0.77"))
	check(t, err)
	defer traffic.Stop(syscall.SIGKILL)

	for _, line := range []string{"ip link set e0 down", "ip link set e0 name mesh0", "ip link set mesh0 up"} {
		run(t, near, line)
	}
	wantServed("mesh0", "10.0.0.1")
	run(t, near, "ip address del 10.0.0.1/24 dev mesh0")
	check(t, near.Up("mesh0", "10.0.0.9/24"))
	wantServed("mesh0", "10.0.0.9")
	run(t, near, "ip link del mesh0")
	await("e0 false [] e0: no such interface")
	check(t, near.Wire("e0", far, "e0"), far.Up("e0", "10.0.0.2/24"), near.Up("e0", "10.0.0.1/24"))
	wantServed("e0", "10.0.0.1")

	run(t, near, "ip link set e0 down")
	run(t, near, "ip link set e0 name last")
	if status := d.Stop(syscall.SIGTERM); status != 0 || run(t, near, "cat /proc/sys/net/ipv4/neigh/last/retrans_time_ms") != "1000\n" || run(t, near, "nft list ruleset") != "" {
		t.Errorf("exit status %d, and not all was put back: %s", status, d.Output())
	}
}

func TestANeighbourThatIsRenumberedKeepsItsLink(t *testing.T) {
	t.Parallel()
	near, far := labtest.Namespace(t), labtest.Namespace(t)
	check(t, near.Wire("e0", far, "e0"), near.Up("e0", "10.0.0.1/24"), far.Up("e0", "10.0.0.2/24", "10.0.1.2/24"))
	run(t, near, "ip route add 10.0.1.0/24 dev e0")
	d := daemon(t, near, "--interface", "e0", "--routing", "external", "--lfn", "2s")
	run(t, near, "ping -n -c 10 -i 0.1 10.0.0.2")
	run(t, near, "ping -n -c 1 10.0.1.2")
	run(t, far, "ip route add default via 10.0.0.1 dev e0 onlink")
	run(t, far, "ip address del 10.0.0.2/24 dev e0")
	got := flow(t, stream(near, far, scene.Address(1), netip.MustParseAddr("10.0.1.2")), 4*time.Second)()
	if s := stats(t, d); got.Delivered != got.Sent || s.DeclaredDown > 0 {
		t.Errorf("%+v, %+v", got, s)
	}
}

func TestAStrangerChangesNothingAndReadsNothing(t *testing.T) {
	m := start(t, scene.Line(2))
	d := m.Node(1).Daemon
	check(t, os.Chmod(filepath.Dir(d.Socket), 0o755))
	m.ping(1, 2)
	m.ctl(1, "set lfn 300ms --save")
	for _, line := range []string{"set lfn 0", "reset lfn", "reload", "history", "watch", "netjson", "handoff 10.0.0.9 10.0.0.2"} {
		status, output := finish(t, m.Node(1).Namespace, labtest.AsNobody(exec.Command(binary("ulfractl"), strings.Fields("--socket "+d.Socket+" "+line)...)))
		wantOneLine(t, status, output, "no permission")
	}
	for _, file := range []string{d.Socket + ".state", d.Socket + ".state.lfn"} {
		if status, output := finish(t, m.Node(1).Namespace, labtest.AsNobody(exec.Command("cat", file))); status == 0 || !strings.Contains(output, "denied") {
			t.Errorf("%s: %s", file, output)
		}
	}
	if lfn := m.ctl(1, "get lfn"); lfn != "300ms\n" {
		t.Error(lfn)
	}
}
