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

	"github.com/ulfra/ulfra/internal/ctl/drill"
	"github.com/ulfra/ulfra/internal/ctl/report"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

func TestAnObserverChangesNothingAndEstimatesWhatAReloadThenSaves(t *testing.T) {
	s := scene.Line(2)
	s.Driver = scene.Ath9k
	m := build(t, s)
	file := filepath.Join(t.TempDir(), "ulfra.toml")
	before := m.settled(1)
	check(t, os.WriteFile(file, []byte("observe = true\nrouting = 'babeld'"), 0o600), m.Start(t.Context(), 1, "--config", file), m.Start(t.Context(), 2, "--routing", "external"))
	bus := m.joinBus(1)
	lose := func() int {
		m.ping(1, 2)
		score := flow(t, m.Stream(scene.Flow{From: 1, To: 2, Rate: 25, Size: 1400}), 4*time.Second)
		m.Air.Add(time.Now(), scene.Outage{Node: 2, At: 810 * ms, For: 2500 * ms})
		got := score()
		return got.Sent - got.Delivered
	}
	lost, stats := lose(), m.stats(1)
	wantNetwork(t, m.Node(1).Namespace, before)
	wantText(t, m.ctl(1, "links")+m.ctl(1, "history")+m.ctl(1, "status"), `WOULD SAVE \(ESTIMATE\) 10.0.0.2 on w0 - \d+ \d+ `, "as an estimate: ", "protected no: it only observes.* routing babeld ")
	wantFindings(t, m.Node(1).Namespace, m.Node(1).Daemon.Socket, "", 1, "problem adapter no daemon that routing babeld could tell", "ok kernel")
	if event, err := bus.Receive(within(t, 100*ms)); err == nil || stats.Taken+stats.Receipts.Sent > 0 {
		t.Errorf("it has told the bus %+v, and counts %+v", event, stats)
	}
	check(t, os.WriteFile(file, []byte("routing = 'external'"), 0o600))
	m.ctl(1, "reload")
	if saved, estimate := lost-lose(), int(stats.Estimate.Saved); saved < 18 || 5*max(estimate-saved, saved-estimate) > saved {
		t.Errorf("of %d packets it estimated to save %d, and then saved %d", lost, estimate, saved)
	}
}

func (m mesh) drill(node int, words string) (found struct {
	drill.Radio
	Ulfrad string `json:"neighbours_ulfrad"`
	Cut    drill.Outcome
},
) {
	m.t.Helper()
	check(m.t, json.Unmarshal([]byte(m.ctl(node, "drill --json "+words)), &found))
	return found
}

func TestADrillsCutIsRiddenOutAndEndsWhateverIsKilled(t *testing.T) {
	labtest.NeedPrograms(t, "tc")
	s := square()
	s.Driver = scene.Ath9k
	m := start(t, s)
	relay := scene.Address(m.awaitAlternate(4))
	score := m.flow(1, 4, 2*time.Second)
	wantText(t, m.ctl(1, "drill "+relay.String()), "frames that ask 10 of 10 reported", `nobody fails after \d+ms`, "ulfrad routing aodv, salvage and receipts, detours")
	wantAll(t, score())
	if stats := m.stats(1); stats.DeclaredDown > 0 {
		t.Errorf("a drill with no cut: %+v", stats)
	}
	relay = scene.Address(m.awaitAlternate(4))
	if got := m.drill(1, relay.String()+" --cut 1s --ping 10.0.0.4").Cut; got.Sent != 200 || got.Lost > 0 || m.stats(1).DeclaredDown != 1 || strings.Contains(m.run(1, "tc qdisc"), "clsact") {
		t.Errorf("%+v, %+v", got, m.stats(1))
	}

	m.ping(1, 2)
	killed, _ := m.program(1, exec.Command(binary("ulfractl"), "--socket", m.Node(1).Daemon.Socket, "drill", "10.0.0.2", "--cut", "3s"))
	eventually(t, "the link is cut", func() bool { return strings.Count(m.Node(1).Daemon.Output(), "a link is cut") == 2 })
	killed.Stop(syscall.SIGKILL)
	m.Node(1).Daemon.Stop(syscall.SIGKILL)
	m.run(1, "ip route replace 10.0.0.2 dev w0")
	arrived := count(t, m.Node(2).Namespace, "icmp type echo-request")
	eventually(t, "the cut has ended", func() bool {
		_, _ = m.Node(1).Run("ping", "-n", "-c", "1", "-W", "0.2", "10.0.0.2")
		return arrived() > 0
	})
}

func TestAReportReplaysToTheSameEventsAndHasNothingOfTheMesh(t *testing.T) {
	m := start(t, square())
	directory := t.TempDir()
	path := func(node int) string { return filepath.Join(directory, fmt.Sprint("roof", node, ".json")) }
	relay := m.awaitAlternate(4)
	pings, _ := m.program(1, exec.Command("ping", "-n", "-i", "0.01", "-c", "600", "-p", "5345435245545345", "10.0.0.4"))
	m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: relay, At: 500 * ms, For: 90 * ms}, scene.Outage{Node: 1, Peer: relay, At: 2 * time.Second, For: time.Hour})
	eventually(t, "the link is down", func() bool { return m.stats(1).DeclaredDown > 0 })
	pings.Wait()
	for node := 1; node <= 4; node++ {
		m.ctl(node, "report "+path(node)+" --secret ours")
	}
	text, err := os.ReadFile(path(1))
	r, err2 := report.Parse(text)
	check(t, err, err2)
	if found := regexp.MustCompile(`10\.0\.0\.|02:00:00:00|fe80:|SECRET|5345435|U0VDUk`).FindAll(text, -1); found != nil || len(r.Recording) < 2 || r.Drivers["w0"] != "tun" {
		t.Errorf("%q, in %d stretches", found, len(r.Recording))
	}
	wantText(t, m.ctl(1, "report --real-addresses -"), `"10.0.0.1"`)
	lab := func(args ...string) string { return printed(t, binary("ulfralab"), args...) }
	wantText(t, lab("replay", path(1)), ` down 0a:\S+ after .* veto [1-9]\d* [1-9]\d* down 1 1 .* the same, byte for byte`)
	wantText(t, lab("replay", path(1), "--lfn", "0"), ` veto [1-9]\d* 0 down 1 [2-9]`)

	changed, scenes, page := filepath.Join(directory, "changed"), filepath.Join(directory, "scene"), filepath.Join(directory, "page")
	check(t, os.WriteFile(changed, []byte(strings.ReplaceAll(string(text), `"input":"failed"`, `"input":"acked"`)), 0o600), os.WriteFile(scenes, []byte(lab("replay", "--scene", path(1))), 0o600))
	if status, output := finish(t, m.Node(1).Namespace, exec.Command(binary("ulfralab"), "replay", changed)); status != 1 || !strings.Contains(output, "not the events that the node had") {
		t.Errorf("%d: %s", status, output)
	}
	wantText(t, lab("run", "--tier", "sim", "--scene", scenes), `VETOES LINKS DOWN .* [1-9]\d* [1-9]\d*( |$)`)
	lab("map", "--out", page, path(1), path(2), path(3), path(4))
	html, err := os.ReadFile(page)
	check(t, err)
	wantText(t, string(html), "4 nodes and 4 links", fmt.Sprintf(`<line class="down"[^>]*><title>roof1 – roof%d: `, relay))
}

func TestTheDoctorNamesWhyANodePassesNoTraffic(t *testing.T) {
	t.Parallel()
	examine := func(m mesh, node, status int, patterns ...string) {
		m.t.Helper()
		wantFindings(m.t, m.Node(node).Namespace, m.Node(node).Daemon.Socket, "", status, patterns...)
	}
	t.Run("a firewall", func(t *testing.T) {
		m := start(t, scene.Line(3))
		m.ping(1, 3)
		examine(m, 2, 0, "ok firewall")
		m.run(2, `nft add table inet fw ; add chain inet fw zone ; add chain inet fw refuse ; add rule inet fw refuse meta l4proto tcp reject with tcp reset ; add rule inet fw refuse reject ;
			add chain inet fw forward { type filter hook forward priority 0 ; } ; add rule inet fw forward ct state vmap { established : accept , related : accept } ;
			add rule inet fw forward iifname { lan0 , lan1 } accept ; add rule inet fw forward iifname w* jump zone ; add rule inet fw forward jump refuse`)
		examine(m, 2, 1, "problem firewall the chain inet fw forward stops what this node should relay on w0 fix: nft insert rule inet fw forward iifname w0 oifname w0 accept")
		m.run(2, "nft add rule inet fw zone ip daddr 192.0.2.0/24 drop ; add rule inet fw zone oifname w0 counter accept")
		examine(m, 2, 0, "ok firewall")
	})
	t.Run("keys", func(t *testing.T) {
		m := build(t, scene.Line(3))
		for node, key := range map[int]string{1: "", 2: strings.Repeat("ab", 32), 3: strings.Repeat("cd", 32)} {
			flags := []string{"--key-file", m.Path(node, "key")}
			check(t, os.WriteFile(flags[1], []byte(key), 0o600), m.Start(t.Context(), node, flags[:min(len(key), 2)]...))
		}
		_, _ = m.Node(2).Run("ping", "-n", "-c", "1", "-W", "1", "10.0.0.3")
		examine(m, 1, 1, "problem keys the neighbour 02:00:00:00:00:02 has a key and this node has none.* fix: give every node the same key-file")
		examine(m, 2, 1, "problem keys this node has a key and the neighbour 02:00:00:00:00:01 has none")
		examine(m, 3, 1, `problem keys none of the \d+ messages from its neighbours had this node's key`)
	})
	t.Run("one address twice", func(t *testing.T) {
		m := build(t, scene.Line(4))
		m.run(3, "ip address flush dev w0", "ip address add 10.0.0.1/16 dev w0")
		m.run(4, "ip address flush dev w0", "ip address add 10.0.0.1/16 dev w0")
		check(t, m.StartAll(t.Context()))
		examine(m, 2, 1, "problem w0 the neighbours .* both have the address 10.0.0.1 fix: give each node")
		examine(m, 4, 1, "problem w0 the station 02:00:00:00:00:03 has the address 10.0.0.1 too")
	})
	t.Run("babeld", func(t *testing.T) {
		labtest.NeedPrograms(t, peers.Babeld.Programs...)
		m := build(t, scene.Line(2))
		for node := 1; node <= 2; node++ {
			check(t, peers.Babeld.Start(m.Mesh, node, peers.Options{Timer: 200 * ms}))
		}
		check(t, m.Start(t.Context(), 1, "--routing", "babeld", "--metrics", "127.0.0.1:9654"))
		eventually(t, "the neighbour is known", func() bool { return m.status(1).Adapter.Neighbours > 0 && m.status(1).Interfaces[0].Links > 0 })
		examine(m, 1, 0, "ok adapter", "note w0 1 neighbours, such as .* give no receipts")
		check(t, m.Node(1).Sysctl("ipv4/ip_forward", "0"), m.Node(1).Sysctl("ipv6/conf/all/forwarding", "0"))
		m.Node(1).Others[0].Stop(syscall.SIGKILL)
		examine(m, 1, 1, "problem adapter the routing daemon is not running.* fix: start it", "problem w0 forwarding is off")
		wantText(t, m.scrape(1), "ulfra_adapter_problem 1")
	})
}
