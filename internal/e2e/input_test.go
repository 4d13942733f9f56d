package e2e

import (
	"encoding/json"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

func withoutNetfilter(cmd *exec.Cmd) *exec.Cmd {
	wrapped := exec.Command("/proc/self/exe", cmd.Args...)
	wrapped.Env = []string{"WITHOUT_NETFILTER=1"}
	return wrapped
}

func wantOneLine(t *testing.T, status int, output, want string) {
	t.Helper()
	if status <= 0 || strings.Count(output, "\n") != 1 || !strings.Contains(output, want) {
		t.Errorf("exit status %d and %q; want a failure, and one line with %q", status, output, want)
	}
}

func TestAFailedStartGetsOneLineAndChangesNothing(t *testing.T) {
	m := build(t, scene.Line(1))
	ns, socket, file := m.Node(1).Namespace, socketPath(t), filepath.Join(t.TempDir(), "ulfra.toml")
	check(t, os.WriteFile(file, []byte("interface = \"w0\"\nlnf = \"1s\"\n"), 0o600), ns.Wire("bare", ns, "lone"), ns.Up("lone", "10.9.0.1/32"))
	ulfrad := func(line string) *exec.Cmd {
		return exec.Command(binary("ulfrad"), strings.Fields("--socket "+socket+" "+line)...)
	}
	try := func(cmd *exec.Cmd, want string) {
		t.Helper()
		before := m.settled(1)
		status, output := finish(t, ns, cmd)
		wantOneLine(t, status, output, want)
		wantNetwork(t, ns, before)
		if _, err := os.Stat(socket); err == nil {
			t.Errorf("%v left its socket", cmd.Args)
		}
	}
	for line, want := range map[string]string{
		"":                                    "give --interface",
		"--interface w9":                      "w9: no such interface",
		"--interface bare":                    "bare: AODV needs an IPv4 address",
		"--interface lone":                    "give --prefix",
		"--interface w0 --prefix 10.5.0.0/16": "outside the mesh's prefix",
		"--interface w0 --colour":             "not defined: -colour",
		"--interface w0 --lfn 200":            "--lfn: 200 has no unit",
		"--interface w0 --feedback nl80211":   "needs a wireless device",
		"--interface w0 --lfn 1s stray":       `unexpected argument "stray"`,
		"--config " + file:                    `line 2: unknown key "lnf"; did you mean "lfn"?`,
		"--interface w0 --routing hwmp":       "w0: routing hwmp needs an 802.11s mesh point",
		"--interface w0 --bridge on":          "bridge on needs salvage, and routing babeld",
		"--config /no/such/file":              "cannot read the config",

		"--interface w0 --monitor-interface w0=lo": "lo is not a monitor interface",
	} {
		try(ulfrad(line), want)
	}
	try(labtest.AsNobody(ulfrad("--interface w0")), "no privilege")
	try(withoutNetfilter(ulfrad("--interface w0")), "cannot queue packets: no nfnetlink_queue")

	var squatter net.PacketConn
	check(t, ns.Do(func() (err error) { squatter, err = net.ListenPacket("udp4", ":654"); return err }))
	try(ulfrad("--interface w0"), "UDP port 654")
	check(t, squatter.Close(), m.Start(t.Context(), 1))
	try(ulfrad("--interface w0"), "another ulfrad")
	m.stats(1)
}

func TestDetectionGoesOnWithoutNFQUEUE(t *testing.T) {
	m := build(t, scene.Line(2))
	socket := socketPath(t)
	cmd := exec.Command(binary("ulfrad"), "--interface", "w0", "--routing", "external", "--monitor-interface", "w0=mon0", "--socket", socket)
	p, err := testbed.StartProcess(m.Node(1).Namespace, withoutNetfilter(cmd))
	check(t, err)
	d := &testbed.Daemon{Process: p, Socket: socket}
	defer d.Stop(syscall.SIGTERM)
	eventually(t, "it runs", func() bool { return strings.Contains(d.Output(), "watching") })
	m.ping(1, 2)
	m.cut(1, 2, 1<<50)
	m.flow(1, 2, 100*ms)()
	if s := stats(t, d); s.DeclaredDown != 1 || !strings.Contains(d.Output(), "detection goes on without salvage") {
		t.Errorf("%+v\n%s", s, d.Output())
	}
	wantText(t, m.run(1, binary("ulfractl")+" --socket "+socket+" status"), "no salvage cannot queue packets")
	wantFindings(t, m.Node(1).Namespace, socket, "", 1, "problem ulfrad it runs without salvage: cannot queue packets: .*kmod-nft-queue")
}

func TestMalformedInputIsCountedAndDropped(t *testing.T) {
	m := start(t, scene.Line(2))
	mac := scene.MAC(1)
	for _, frame := range [][]byte{{7}, {0, 0, 99, 0, 0, 0x80, 0, 0, 1, 0, 0, 0}, dot11.NewReport(mac[:], true, 7)} {
		m.radios.Monitor(1, frame)
	}
	conn, err := testbed.ListenUDP(m.Node(2).Namespace, scene.Address(2))
	check(t, err)
	defer func() { _ = conn.Close() }()
	for _, message := range [][]byte{{}, {1, 0, 0}, {3, 0, 0, 9, 1, 2, 3, 4, 5, 6, 7, 8}, []byte("hello there")} {
		_, err := conn.WriteToUDPAddrPort(message, netip.AddrPortFrom(scene.Address(1), aodv.Port))
		check(t, err)
	}
	check(t, m.Node(1).Do(func() error {
		fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_USERSOCK)
		if err != nil {
			return err
		}
		_ = unix.Sendto(fd, []byte("not a netlink message"), 0, &unix.SockaddrNetlink{Groups: 1 << 20})
		return unix.Close(fd)
	}))
	eventually(t, "all are counted", func() bool {
		s := m.stats(1)
		return s.MalformedFrames == 3 && s.AODV.Malformed == 4 && s.Bus.Malformed == 1
	})
	m.ping(1, 2)
	if m.stats(1).Suspected > 0 {
		t.Errorf("%+v", m.stats(1))
	}
}

func TestAMalformedHelloIsCounted(t *testing.T) {
	m := start(t, scene.Line(2), "--feedback", "hello")
	check(t, m.Node(2).Do(func() error {
		iface, err := net.InterfaceByName("w0")
		check(t, err)
		conn, err := packet.Listen(iface, packet.Datagram, dot11.Ulfra, nil)
		check(t, err)
		_, err = conn.WriteTo([]byte("ulfr\x01\x00\x00"), &packet.Addr{HardwareAddr: net.HardwareAddr{255, 255, 255, 255, 255, 255}})
		check(t, err)
		return conn.Close()
	}))
	eventually(t, "it is counted", func() bool { return m.stats(1).MalformedFrames == 1 })
}

func TestCheckPrintsTheSettingsAndTouchesNothing(t *testing.T) {
	m := build(t, scene.Line(1))
	before, file := m.settled(1), filepath.Join(filepath.Dir(socketPath(t)), "ulfra.toml")
	check(t, os.WriteFile(file, []byte("interface = \"w0\"\nlfn = \"1s\"\nsalvage = false\n"), 0o644))
	status, output := finish(t, m.Node(1).Namespace, labtest.AsNobody(exec.Command(binary("ulfrad"), "--config", file, "--lfn", "50ms", "--check")))
	for _, want := range []string{`prefix = ["10.0.0.0/16"]`, `lfn = "50ms"`, `salvage = "off"`} {
		if status != 0 || !strings.Contains(output, want) {
			t.Errorf("exit status %d, and no %s in:\n%s", status, want, output)
		}
	}
	wantNetwork(t, m.Node(1).Namespace, before)
}

func TestUlfractl(t *testing.T) {
	const group = 4242
	m := build(t, scene.Line(3))
	d := daemon(t, m.Node(1).Namespace, "--interface", "w0", "--monitor-interface", "w0=mon0", "--group", "4242")
	check(t, m.Start(t.Context(), 2), m.Start(t.Context(), 3))
	ulfractl := func(line string, groups ...uint32) (int, string) {
		return finish(t, m.Node(1).Namespace, labtest.AsNobody(exec.Command(binary("ulfractl"), strings.Fields("--socket "+d.Socket+" "+line)...), groups...))
	}
	m.ping(1, 3)
	for _, c := range [][2]string{
		{"links", "w0 02:00:00:00:00:02 10.0.0.2 up"}, {"routes", "10.0.0.3/32 10.0.0.2 w0 up 0 2"}, {"status", "w0 up aodv 1 monitor"},
		{"stats", "packets held 1 sent on 1"}, {"get lfn", "200ms"}, {"set lfn 120ms", "120ms"}, {"get lfn --json", `"lfn_ms": 120`},
		{"--json links", `"state": "up"`}, {"--json routes", `"next_hop": "10.0.0.2"`}, {"--json status", `"feedback": "monitor"`},
	} {
		if status, output := ulfractl(c[0], group); status != 0 || !strings.Contains(strings.Join(strings.Fields(output), " "), c[1]) {
			t.Errorf("%s: exit status %d, and no %q in:\n%s", c[0], status, c[1], output)
		}
	}
	_, output := ulfractl("--json stats", group)
	var counters map[string]json.RawMessage
	check(t, json.Unmarshal([]byte(output), &counters))
	if counters["suspected"] == nil || counters["vetoed"] == nil || counters["declared_down"] == nil {
		t.Errorf("stats: %s", output)
	}
	for line, want := range map[string]string{
		"set lfn soon": "not a duration", "set colour red": "the one setting is lfn", "tune --apply": "no fade has been seen", "dance": `unknown command "dance"`,
		"paths": "for routing hwmp", "links now": "unexpected argument", "--socket /no/such status": "no ulfrad listens",
	} {
		status, output := ulfractl(line, group)
		wantOneLine(t, status, output, want)
	}
	status, output := ulfractl("set lfn 1s")
	wantOneLine(t, status, output, "no permission")
	if reply, err := d.Ask(t.Context(), control.GetLFN); err != nil || *reply.LFN.Value != 120 {
		t.Errorf("lfn is %+v, %v", reply.LFN, err)
	}
}
