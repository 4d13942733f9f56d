package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// play has the link of a line of two fall silent for each length in turn, under traffic.
func (m mesh) play(lengths ...time.Duration) {
	at := 700 * ms
	for _, lasts := range lengths {
		m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: 2, At: at, For: lasts})
		at += lasts + 1300*ms
	}
	flow(m.t, m.Stream(scene.Flow{From: 1, To: 2, Rate: 50, Size: 200}), at-time.Second)()
}

// wantOneAccount compares all that shows node 1's account with its history, and returns the lengths in that.
func (m mesh) wantOneAccount(fades, failures int) (lengths []control.Milliseconds) {
	t := m.t
	t.Helper()
	var history []control.Failure
	check(t, json.Unmarshal([]byte(m.ctl(1, "history --json")), &history))
	var silent, longestFade control.Milliseconds
	saved, lost := 0, 0
	for _, f := range history {
		lasted, _ := f.Length()
		lengths, silent, saved, lost = append(lengths, lasted), silent+lasted, saved+f.Saved, lost+f.Lost
		if f.IsFade() {
			longestFade = max(longestFade, lasted)
		}
	}
	if text := m.ctl(1, "history"); strings.Count(text, ": a fade of ") != fades || strings.Count(text, ": a failure of ") != failures || saved == 0 {
		t.Fatal(text)
	}
	wantText(t, m.ctl(1, "links"), fmt.Sprintf(" %d %d %v %d %d$", fades, failures, silent, saved, lost))
	wantText(t, m.ctl(1, "status"), fmt.Sprintf("today %d fades and %d failures?, 0 with a way round; %d packets saved, %d lost", fades, failures, saved, lost))
	wantText(t, m.ctl(1, "stats"), fmt.Sprintf("fades %d failures %d silent in all %v with a way round 0 packets saved %d packets lost %d", fades, failures, silent, saved, lost))
	wantText(t, m.ctl(1, "tune"), fmt.Sprintf(`10.0.0.2 on w0 %d \S+ %v `, fades, longestFade))
	top, await := m.program(1, exec.Command(binary("ulfractl"), "--socket", m.Node(1).Daemon.Socket, "top"))
	await("10.0.0.2 on w0")
	top.Stop(syscall.SIGINT)
	wantText(t, top.Output(), fmt.Sprintf(" %d %d %d( |$)", fades, failures, saved))
	page := m.scrape(1)
	for name, want := range map[string]string{
		"fades": fmt.Sprint(fades), "failures": fmt.Sprint(failures), "packets_saved": fmt.Sprint(saved), "packets_lost": fmt.Sprint(lost),
		"silent_seconds": fmt.Sprint(silent.Duration().Seconds())[:4],
	} {
		wantText(t, page, "ulfra_"+name+" "+want, "ulfra_link_"+name+`\{interface="w0",mac="02:00:00:00:00:02",neighbour="10.0.0.2"\} `+want)
	}
	directory := t.TempDir()
	m.ctl(1, "report "+directory+"/hall.json")
	printed(t, binary("ulfralab"), "map", "--out", directory+"/page", directory+"/hall.json")
	html, err := os.ReadFile(directory + "/page")
	check(t, err)
	wantText(t, regexp.MustCompile(`</?td[^>]*>`).ReplaceAllString(string(html), " "), fmt.Sprintf(" %d %d %v %d <i", fades, failures, silent, saved), "a fade of "+longestFade.String())
	return lengths
}

func TestEveryCommandGivesOneAccountOfAScriptedDay(t *testing.T) {
	labtest.Long(t)
	s := scene.Line(2)
	s.Driver = scene.Ath9k
	m := build(t, s)
	file := filepath.Join(t.TempDir(), "ulfra.toml")
	write := func(more string) {
		check(t, os.WriteFile(file, []byte("routing = 'external'\nmetrics = '127.0.0.1:9654'\n"+more), 0o600))
	}
	write("")
	check(t, m.Start(t.Context(), 1, "--config", file), m.Start(t.Context(), 2, "--routing", "external"))
	m.ping(1, 2)
	watch, _ := m.program(1, exec.Command(binary("ulfractl"), "--socket", m.Node(1).Daemon.Socket, "watch"))
	script := []time.Duration{120 * ms, 600 * ms, 2 * time.Second, 600 * ms}
	m.play(script...)
	for i, lasted := range m.wantOneAccount(3, 1) {
		wantText(t, watch.Output(), "(answered after|a silence of) "+lasted.String())
		// It is found by a frame that has failed, and ends with a probe.
		if (lasted.Duration() - script[i]).Abs() > 150*ms {
			t.Errorf("a silence of %v was measured as %v", script[i], lasted)
		}
	}
	if strings.Contains(watch.Output(), "vetoed") {
		t.Error(watch.Output())
	}

	wantText(t, m.ctl(1, "tune --apply"), "0 of 3 advised")
	before := m.stats(1)
	m.play(600*ms, 600*ms)
	if after := m.stats(1); after.DeclaredDown != before.DeclaredDown || after.Vetoed != before.Vetoed+2 {
		t.Errorf("under the advice: %s", m.ctl(1, "history"))
	}

	write("max-age = '2s'")
	m.ctl(1, "reload")
	m.ping(1, 2)
	lengths := m.wantOneAccount(5, 1)
	m.Node(1).Daemon.Stop(syscall.SIGTERM)
	check(t, m.Start(t.Context(), 1, "--config", file))
	m.ping(1, 2)
	if again := m.wantOneAccount(5, 1); !slices.Equal(again, lengths) {
		t.Errorf("%v after a restart, and %v before", again, lengths)
	}
	m.wantDashboard()

	// A node with no new silence leaves its flash alone, and one that cannot read its file keeps that.
	kept := m.Node(1).Daemon.Socket + ".state.account"
	check(t, os.WriteFile(kept, []byte(`{"ulfra_account": 2}`), 0o600))
	m.Node(1).Daemon.Stop(syscall.SIGTERM)
	check(t, m.Start(t.Context(), 1, "--config", file))
	aside, err := os.ReadFile(kept + ".unread")
	check(t, err)
	wantText(t, string(aside)+m.Node(1).Daemon.Output()+m.ctl(1, "status"), `"ulfra_account": 2.*it has format 2.* today 0 fades`)
}

// wantDashboard has Prometheus scrape node 1, and answer each of the dashboard's queries.
func (m mesh) wantDashboard() {
	t := m.t
	labtest.NeedPrograms(t, "prometheus", "promtool")
	directory := t.TempDir()
	const settings = "global: {scrape_interval: 1s}\nscrape_configs: [{job_name: ulfra, static_configs: [{targets: ['127.0.0.1:9654']}]}]"
	check(t, os.WriteFile(directory+"/settings", []byte(settings), 0o600))
	server, _ := m.program(1, exec.Command("prometheus", "--config.file", directory+"/settings", "--storage.tsdb.path", directory+"/data", "--web.listen-address", "127.0.0.1:9090"))
	defer server.Stop(syscall.SIGKILL)
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	check(t, json.Unmarshal([]byte(inProject(t, "packaging/dashboard.json")), &dashboard))
	variables := strings.NewReplacer("$node", ".*", "$__range", "1m", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			eventually(t, "there is an answer to "+target.Expr, func() bool {
				answer, _ := m.Node(1).Run("promtool", "query", "instant", "http://127.0.0.1:9090", variables.Replace(target.Expr))
				if !strings.Contains(answer, " => ") {
					time.Sleep(time.Second)
				}
				return strings.Contains(answer, " => ")
			})
		}
	}
	if len(dashboard.Panels) < 10 {
		t.Errorf("%+v", dashboard)
	}
}

func TestSavedMeansTheSameToAnObserverAndAfterwards(t *testing.T) {
	labtest.Long(t)
	labtest.NeedPrograms(t, peers.Babeld.Programs...)
	s := square()
	s.Driver = scene.Ath9k
	m := build(t, s)
	file := filepath.Join(t.TempDir(), "ulfra.toml")
	check(t, os.WriteFile(file, []byte("routing = 'auto'\nobserve = true"), 0o600))
	for node := 1; node <= 4; node++ {
		check(t, peers.Babeld.Start(m.Mesh, node, peers.Options{Timer: time.Second}), m.Start(t.Context(), node, "--config", file, "--wait"))
	}
	failRelay := func(settle time.Duration) (lost int) {
		time.Sleep(settle)
		// A reload has made the nodes forget their former next hops, and only a next hop may be on a way round.
		eventually(t, "babeld uses every link", func() bool {
			isUnused := func(l scene.Link) bool { return m.gateway(l.A, l.B) != l.B || m.gateway(l.B, l.A) != l.A }
			return !slices.ContainsFunc(s.Links, isUnused) && m.gateway(1, 4) != 0 && m.gateway(4, 1) != 0
		})
		score := flow(t, m.Stream(scene.Flow{From: 1, To: 4, Rate: 50, Size: 200}), 9*time.Second)
		time.Sleep(1500 * ms)
		m.cut(m.gateway(1, 4), 0, 7500*ms)
		got := score()
		return got.Sent - got.Delivered
	}
	// babeld changes its mind between equal ways until it has 16 hellos of each link. It then takes half a hello interval, at least, to miss one.
	lost := failRelay(17 * time.Second)
	check(t, os.WriteFile(file, []byte("routing = 'auto'"), 0o600))
	for node := 1; node <= 4; node++ {
		m.ctl(node, "reload")
	}
	stillLost, stats := failRelay(10*time.Second), m.stats(1)
	promised, saved := int(stats.Total.Estimate.Saved), int(stats.Total.Saved)
	isNear := func(count int) bool { return 5*max(count-lost, lost-count) <= lost }
	if lost < 20 || stillLost > 1 || !isNear(promised) || !isNear(saved) || stats.Dropped+stats.Total.Lost > 0 || stats.Total.Failures != 2 {
		t.Errorf("the judge has %d lost, and then %d: %s%s", lost, stillLost, m.ctl(1, "stats"), m.ctl(1, "history"))
	}
}

func TestFilesPastALimitAreRefusedUnderACapOnMemory(t *testing.T) {
	t.Parallel()
	var keys strings.Builder
	for i := range 100_000 {
		fmt.Fprintf(&keys, "k%d=1\n", i)
	}
	for _, c := range []struct{ command, text, want string }{
		{"ulfralab replay", `{"ulfra_report":1,"history":[` + strings.Repeat("{},", 5<<20) + "{}]}", "past the limits"},
		{"ulfralab map", `{"ulfra_report":1,"links":[` + strings.Repeat("null,", 3<<20) + "{}]}", "past the limits"},
		{"ulfralab map", `{"type":"NetworkGraph","nodes":[{"label":"` + strings.Repeat("a", 5<<20) + `"}]}`, "it has a text of"},
		{"ulfralab map", strings.Repeat("\n", 15<<20), "cut short"},
		{"ulfrad --check --config", keys.String(), "at most 256 keys"},
		{"ulfrad --check --config", strings.Repeat("a", 1<<19) + "=1", "unknown key"},
		{"ulfralab run --tier sim", "nodes = 2\n" + strings.Repeat("[[fault]]\nnode=1\nkind='no-status'\n", 20_000), "at most 10000 outages and faults"},
	} {
		file := filepath.Join(t.TempDir(), "file")
		check(t, os.WriteFile(file, []byte(c.text), 0o600))
		output, _ := exec.Command("sh", "-c", "ulimit -d 400000; ulimit -t 5; exec "+binary(c.command)+" "+file).CombinedOutput()
		if !strings.Contains(string(output), c.want) || len(output) > 1200 {
			t.Errorf("%s: %.300s", c.command, output)
		}
	}
}

func TestASlipGetsWhatWasMeant(t *testing.T) {
	t.Parallel()
	late := filepath.Join(t.TempDir(), "late.toml")
	check(t, os.WriteFile(late, []byte("nodes = 2\nnames = ['hall', 'mill']\nduration = '1s'\n[[links]]\nbetween = '1-2'\n[[outage]]\nnode = 'mill'\nat = '5s'\n[[flow]]\nfrom = 'hall'\nto = 2"), 0o600))
	for line, want := range map[string]string{
		"ulfractl stauts":                                  `did you mean "stat(u)?s"`,
		"ulfractl tune --aply":                             `did you mean --apply`,
		"ulfrad --interfce w0":                             `did you mean --interface`,
		"ulfrad --routing olsrd":                           `write external, with olsrd's plugin`,
		"ulfractl drill 10.0.0.2 --cut 2":                  `write "2s" for seconds$`,
		"ulfralab run " + late + " --tier sim -- --lfn 1s": `the outage of mill at 5s never comes.* hall to mill with 25 0 .* without 25 0 `,
	} {
		words := strings.Fields(line)
		output, _ := exec.Command(binary(words[0]), words[1:]...).CombinedOutput()
		wantText(t, string(output), want)
	}
}
