package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// onAir sends ten packets of a protocol from node 1 to node 2, which has no
// ulfrad, and returns how many came flagged as numbered, and with how many IDs.
func (m mesh) onAir(protocol int) (flagged, ids int) {
	t, ns := m.t, m.Node(2).Namespace
	t.Helper()
	run(t, ns, "nft flush ruleset")
	came := count(t, ns, fmt.Sprint("ip saddr 10.0.0.1 ip protocol ", protocol))
	run(t, ns, fmt.Sprintf("nft add set ip seen ids { typeof ip id ; flags dynamic ; } ; insert rule ip seen in ip protocol %d ip frag-off & 0x8000 != 0 add @ids { ip id counter }", protocol))
	var conn net.Conn
	check(t, m.Node(1).Do(func() (err error) {
		conn, err = net.Dial(fmt.Sprint("ip4:", protocol), scene.Address(2).String())
		return err
	}))
	defer func() { _ = conn.Close() }()
	for range 10 {
		_, err := conn.Write(make([]byte, 24))
		check(t, err)
	}
	total := 0
	eventually(t, "all ten come", func() bool { total += came(); return total == 10 })
	for _, element := range strings.Split(run(t, ns, "nft list set ip seen ids"), "counter packets ")[1:] {
		var packets int
		_, err := fmt.Sscan(element, &packets)
		check(t, err)
		flagged, ids = flagged+packets, ids+1
	}
	return flagged, ids
}

const experimental = 253 // an IP protocol, from RFC 3692

func TestNumbersAreOnTheAirButNotUnderASignature(t *testing.T) {
	m := build(t, scene.Line(2))
	m.run(1, "ip route add 10.0.0.2 dev w0")
	check(t, m.Start(t.Context(), 1, "--routing", "external", "--salvage", "upstream"))
	for protocol, want := range map[int]int{experimental: 10, syscall.IPPROTO_AH: 0} {
		if flagged, ids := m.onAir(protocol); flagged != want || ids != want {
			t.Errorf("protocol %d: %d flagged, with %d IDs, want %d", protocol, flagged, ids, want)
		}
	}
}

// The rights are those of the systemd unit. Whether they are enough without CAP_BPF depends on the kernel.
func TestWithFewRightsPacketsAreNumberedOrTheLogSaysWhyNot(t *testing.T) {
	for _, more := range []string{"", ",+bpf"} {
		t.Run("unit"+more, func(t *testing.T) {
			m := build(t, scene.Line(2))
			m.run(1, "ip route add 10.0.0.2 dev w0")
			ulfrad := ulfradWith(t, "+net_admin,+net_raw,+net_bind_service"+more)
			d, err := testbed.StartDaemon(t.Context(), m.Node(1).Namespace, ulfrad, socketPath(t), "--interface", "w0", "--routing", "external", "--salvage", "upstream")
			check(t, err)
			defer d.Stop(syscall.SIGTERM)
			flagged, _ := m.onAir(experimental)
			want := 10
			if more == "" && strings.Contains(d.Output(), "CAP_BPF; detection goes on without copies") {
				want = 0
				wantFindings(t, m.Node(1).Namespace, d.Socket, "", 1, "problem ulfrad it runs without copies: .* CAP_BPF fix: ")
			}
			if flagged != want {
				t.Errorf("%d flagged, and the log is\n%s", flagged, d.Output())
			}
		})
	}
}

// ulfradWith returns a program that is ulfrad with only these capabilities.
func ulfradWith(t *testing.T, capabilities string) string {
	path := filepath.Join(filepath.Dir(socketPath(t)), "ulfrad")
	script := fmt.Sprintf("#!/bin/sh\nexec setpriv --bounding-set -all,%s '%s' \"$@\"\n", capabilities, binary("ulfrad"))
	// Through another process, since a child that a parallel test forks could keep our descriptor open, and the file busy.
	install := exec.Command("install", "/dev/stdin", path)
	install.Stdin = strings.NewReader(script)
	check(t, install.Run())
	return path
}
