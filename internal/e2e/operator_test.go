package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

func squeezed(text string) string { return strings.Join(strings.Fields(text), " ") }

func wantText(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(squeezed(text)) {
			t.Errorf("no %q in:\n%s", pattern, text)
		}
	}
}

func wantFindings(t *testing.T, ns *netns.Namespace, socket, flags string, wantStatus int, patterns ...string) {
	t.Helper()
	status, output := finish(t, ns, exec.Command(binary("ulfractl"), strings.Fields("doctor --socket "+socket+" "+flags)...))
	wantText(t, output, patterns...)
	if status != wantStatus {
		t.Errorf("exit status %d:\n%s", status, output)
	}
}

func TestHistoryTopAndNetJSON(t *testing.T) {
	labtest.Long(t)
	// The age leaves room for a search after so long an lfn.
	m := start(t, square(), "--lfn", "700ms", "--max-age", "2s")
	wantText(t, m.ctl(1, "history"), "No link has missed")
	m.ping(1, 4)
	relay, before := m.nextHop(1, 4), m.stats(1)
	score := m.flow(1, 4, 3*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: relay, At: 225 * ms, For: 200 * ms}, scene.Outage{Node: 1, Peer: relay, At: 1025 * ms, For: time.Hour})
	score()
	wantText(t, m.ctl(1, "history"), fmt.Sprintf(`10.0.0.%d on w0: a fade of \d+ms \+0s a frame failed: UDP from 10.0.0.1 to 10.0.0.4, 1428 bytes .*probes: .* veto: .* packets: [1-9]\d* saved, 0 lost `+
		`.* probes: .* down: no answer .*packets: [1-9]\d* saved, 0 lost$`, relay), fmt.Sprint("s new route to 10.0.0.4 by ", scene.Address(5-relay)))

	var g struct {
		Type         string
		Nodes, Links []struct{ ID, Source, Target string }
	}
	check(t, json.Unmarshal([]byte(m.ctl(1, "netjson")), &g))
	if other := scene.Address(5 - relay).String(); fmt.Sprint(g) != fmt.Sprintf("{NetworkGraph [{10.0.0.1  } {%s  }] [{ 10.0.0.1 %[1]s}]}", other) {
		t.Errorf("%+v", g)
	}
	top, await := m.program(1, exec.Command(binary("ulfractl"), "--socket", m.Node(1).Daemon.Socket, "top"))
	eventually(t, "it has drawn twice", func() bool { return strings.Count(top.Output(), "NEIGHBOUR") >= 2 })
	wantText(t, top.Output(), `2 links, 0 packets held .* DBM PACKETS/S FADES FAILURES SAVED .* down \S+ - 0 \d+ 1 [1-9]\d* .* up `)

	// The last way fails too, and the history agrees with the counters. It also has the packets that took the way round unheld.
	m.cut(1, 5-relay, time.Hour)
	m.flow(1, 4, 250*ms)()
	eventually(t, "nothing is held", func() bool { return m.stats(1).Held == 0 })
	var failures []control.Failure
	check(t, json.Unmarshal([]byte(m.ctl(1, "history --json")), &failures))
	var saved, lost uint64
	for _, f := range failures {
		saved, lost = saved+uint64(f.Saved), lost+uint64(f.Lost)
	}
	after := m.stats(1)
	if saved <= after.Released-before.Released || saved > 60 || lost != after.Dropped || lost < 5 {
		t.Errorf("the counters have %d released, and these dropped: %v. The history has:\n%s", after.Released-before.Released, after.DroppedBy, m.ctl(1, "history"))
	}
	m.Node(1).Daemon.Stop(syscall.SIGTERM)
	await("no ulfrad listens")
	if top.Stop(syscall.SIGINT) != 0 {
		t.Error(top.Output())
	}
}

func TestReloadsAndASavedLFN(t *testing.T) {
	m := build(t, scene.Line(3))
	file := filepath.Join(t.TempDir(), "ulfra.toml")
	write := func(text string) { check(t, os.WriteFile(file, []byte(text), 0o600)) }
	write(`lfn = "1s"`)
	check(t, m.Start(t.Context(), 1, "--config", file), m.Start(t.Context(), 2), m.Start(t.Context(), 3))
	m.ping(1, 3)
	wantText(t, m.scrape(1), "refused")

	score := m.flow(1, 3, time.Second)
	write("lfn = '2 s'\r\nmetrics = '127.0.0.1:9654'")
	m.Node(1).Daemon.Signal(syscall.SIGHUP)
	eventually(t, "the lfn has changed", func() bool { return m.ctl(1, "get lfn") == "2s\n" })
	for text, want := range map[string]string{
		"lfn = 200": "line 1: lfn: 200 has no unit", "key-file = '/no/such'": "/no/such", "group = '7'": "takes a restart", "prefix = '10.5.0.0/16'": "outside the mesh's prefix",
	} {
		write(text)
		status, output := finish(t, m.Node(1).Namespace, exec.Command(binary("ulfractl"), "--socket", m.Node(1).Daemon.Socket, "reload"))
		wantOneLine(t, status, output, want)
	}
	wantAll(t, score())
	wantText(t, m.scrape(1), "200 OK", "ulfra_reload_failed 1 ", "ulfra_lfn_seconds 2 ", "ulfra_restarts_total 0 ", `ulfra_links{interface="w0",state="up"} 1 `)

	// This file is valid, and fails only once the old daemon has stopped.
	write("feedback = 'nl80211'")
	m.Node(1).Daemon.Signal(syscall.SIGHUP)
	eventually(t, "it is refused", func() bool { return strings.Contains(m.status(1).ReloadError, "wireless") })
	m.wantSalvage(3)
	write("lfn = '2s'\nmultipath = 'detour'")
	wantText(t, m.ctl(1, "reload")+m.ctl(1, "status")+m.scrape(1), "multipath detour", "refused$")
	m.wantSalvage(3)

	restart := func() string {
		m.Node(1).Daemon.Stop(syscall.SIGTERM)
		check(t, m.Start(t.Context(), 1, "--config", file))
		return m.ctl(1, "get lfn")
	}
	wantText(t, m.ctl(1, "set lfn 120 ms --save")+m.ctl(1, "set lfn 1s")+restart()+m.ctl(1, "reset lfn")+restart(), "^120ms 1s 120ms 2s 2s$")
}

func TestTheDoctor(t *testing.T) {
	m := build(t, scene.Line(2))
	ns, socket, file := m.Node(1).Namespace, m.Path(1, "ulfrad"), filepath.Join(t.TempDir(), "ulfra.toml")
	check(t, os.WriteFile(file, fmt.Appendf(nil, "interface = 'w0'\nmonitor-interface = 'w0=mon0'\nstate = %q", file+".state"), 0o600))
	before := m.settled(1)
	wantFindings(t, ns, socket, "--config "+file, 0, "note ulfrad it is not running", "ok w0 driver tun", "not yet seen to work fix: ping a neighbour", "ok kernel", "ok firewall")
	m.ping(1, 2)
	wantFindings(t, ns, socket, "--config "+file, 0, "ok w0 feedback monitor: reports each frame on mon0 ok")
	m.Air.Spoil(time.Now(), scene.Fault{Node: 1, Kind: scene.NoStatus})
	wantFindings(t, ns, socket, "--config "+file, 0, "note w0 feedback probe: monitor reports nothing")
	wantFindings(t, ns, socket, "--config /no/such --interface w9", 1, "problem config cannot read", "problem w9 no such interface fix: ")
	wantNetwork(t, ns, before)

	check(t, m.Start(t.Context(), 1))
	m.run(1, `nft add table inet fw ; add chain inet fw in { type filter hook input priority 0 ; policy drop ; } ; add chain inet fw fine ; add chain inet fw clash ;
		add rule inet fw fine meta mark set meta mark | 0x100 ; add rule inet fw fine meta mark 7 ip saddr 12.12.12.12 accept`)
	wantFindings(t, ns, socket, "", 1, "ok ulfrad version", "problem firewall the chain inet fw in stops routing's messages.* udp dport 654 accept")
	m.run(1, "nft add rule inet fw clash meta mark set meta mark | 0x02000000 ; add rule inet fw in udp dport 654 accept", "ip rule add priority 99 fwmark 0x02000000/0x02000000 table 9")
	wantFindings(t, ns, socket, "", 1, "ok w0 .* problem firewall the chain inet fw clash uses a mark whose bits 0x0e000000 could be taken for ulfra's fix: give its rules other bits ok kernel", "problem routing rules the rule at priority 99")
	wantFindings(t, ns, socket+"x", "--json --interface w0", 1, `"level": "problem", "subject": "ulfrad", "text": "it runs, but not at`)
	m.Node(1).Daemon.Stop(syscall.SIGKILL)
	wantFindings(t, ns, socket, "--config "+file, 1, "an ulfrad that was killed")
}
