package e2e

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// follow carries a recipe out in a guest, which has no shell and no init system.
func (m mesh) follow(node int, r recipe) {
	for _, s := range r.samples(m.t, node) {
		if s.file != "" {
			check(m.t, os.MkdirAll(filepath.Dir(s.file), 0o755), os.WriteFile(s.file, []byte(s.text), 0o644))
			continue
		}
		for line := range strings.Lines(s.text) {
			if !strings.Contains(line, "systemctl") {
				m.run(node, strings.TrimPrefix(line, "sudo "))
			}
		}
	}
}

// resolve asks by mDNS for the address of a name in .local, and returns the answer's bytes.
func (m mesh) resolve(node int, name string) []byte {
	var conn *net.UDPConn
	check(m.t, m.Node(node).Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(10, 1, 0, byte(node))})
		return err
	}))
	defer func() { _ = conn.Close() }()
	question := fmt.Appendf([]byte{0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0}, "%c%s\x05local\x00\x00\x01\x00\x01", len(name), name)
	_, err := conn.WriteTo(question, &net.UDPAddr{IP: net.IPv4(224, 0, 0, 251), Port: 5353})
	check(m.t, err, conn.SetDeadline(time.Now().Add(time.Second)))
	answer := make([]byte, 512)
	n, _ := conn.Read(answer)
	return answer[:n]
}

// The packages' own settings come first: those of the deb, and those that the routers' init script makes.
func TestInGuestTheRobotsRecipeForBatmanAdv(t *testing.T) {
	const onRouter = "/etc/router.toml"
	if !inMachine(t, func() guest.Machine {
		made, _ := buildAlone(t, scene.Line(1)).machine(1, "opkg install ulfra_*.ipk; set +x; echo settings:; cat /var/etc/ulfra.toml; echo :end")
		_, made, _ = strings.Cut(made, "settings:\n")
		made, _, _ = strings.Cut(made, ":end")
		return guest.Machine{
			Kernel: "6.12", Modules: append(slices.Clone(peers.Batman.Modules), "mac80211_hwsim radios=4"), WithoutBTF: true,
			Programs: []string{"batctl", "ip", "ddsperf", "avahi-daemon", binary("ulfractl")},
			Files: map[string][]byte{
				"/" + robots: []byte(inProject(t, robots)), "/etc/ulfra/ulfra.toml": []byte(inProject(t, "packaging/debian/ulfra.toml")), onRouter: []byte(made),
				"/etc/passwd": []byte("avahi:x:0:0::/:\n"), "/etc/group": []byte("avahi:x:0:\n"), "/run/.keep": nil,
			},
		}
	}) {
		return
	}
	m := onRadios(t, square(), hwsim.IBSS)
	nameRoofs(t, 4)
	for node := 1; node <= 4; node++ {
		m.run(node, "ip -4 address flush dev w0")
		m.follow(node, joining)
		m.follow(node, overBatman)
		m.Node(node).Daemon = daemon(t, m.Node(node).Namespace, "--wait", "--state", m.Path(node, "state"),
			"--config", map[bool]string{true: onRouter, false: "/etc/ulfra/ulfra.toml"}[node == 2])
	}
	for node := 1; node <= 2; node++ {
		wantText(t, m.ctl(node, "status"), "^protected no: it only observes.* w0 up batman ")
	}
	m.follow(1, switchingARobot)
	check(t, os.WriteFile(onRouter, []byte("routing = 'auto'"), 0o644), syscall.Sethostname([]byte("rover")))
	for node := 1; node <= 4; node++ {
		m.ctl(node, "reload")
	}
	m.program(4, exec.Command("avahi-daemon", "--no-drop-root", "--no-chroot"))
	m.batmanRelay()
	eventually(t, "mDNS has an answer", func() bool { return bytes.HasSuffix(m.resolve(1, "rover"), []byte{10, 1, 0, 4}) })

	t.Setenv("CYCLONEDDS_URI", "file:///etc/cyclonedds.xml")
	subscriber, await := m.program(4, exec.Command("ddsperf", "-u", "-k", "all", "-1", "sub"))
	m.program(1, exec.Command("ddsperf", "-u", "pub", "20Hz", "size", "200"))
	await(" 3.00")
	counts := func() (total, lost int) {
		reports := regexp.MustCompile(`total \d+ lost \d+`).FindAllString(subscriber.Output(), -1)
		_, err := fmt.Sscanf(reports[len(reports)-1], "total %d lost %d", &total, &lost)
		check(t, err)
		return total, lost
	}
	relay := m.batmanRelay()
	totalBefore, lostBefore := counts() // it misses two or three in its first seconds, also with no ulfrad
	m.cut(relay, 0, time.Hour)
	time.Sleep(4 * time.Second)
	wantText(t, m.ctl(1, "status"), `^protected yes: .* 1 failure, 1 with a way round; [1-9]\d+ packets saved`)
	// DDS does not send these samples again, and the relay may take one with it.
	if total, lost := counts(); total-totalBefore < 59 || lost-lostBefore > 1 {
		t.Error(m.ctl(1, "history"))
	}
}
