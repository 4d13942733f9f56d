package e2e

import (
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

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// recipe is a section of a page, by its heading.
type recipe struct{ page, heading string }

const community, openWrt, robots = "docs/guides/community-mesh.md", "docs/guides/openwrt.md", "docs/guides/robots.md"

var (
	onDebian = []recipe{
		{community, "1. Observe"}, {community, "2. Check the node"}, {community, "3. Read the evidence"}, {community, "4. Switch it on"}, {community, "5. See it work"},
	}
	fromTheREADME                   = recipe{"README.md", "Try it on your mesh"}
	byOpkg, byApk, switchingARouter = recipe{openWrt, "Install on 24.10 or earlier"}, recipe{openWrt, "Install on 25.12 or later"}, recipe{openWrt, "Switch it on"}
	joining, switchingARobot        = recipe{robots, "Join the radios"}, recipe{robots, "Switch ulfra on"}
	overBatman, overBabel, overAODV = recipe{robots, "batman-adv, for DDS and mDNS"}, recipe{robots, "babeld, with IPv6 on unnumbered radios"}, recipe{robots, "AODV"}
)

// sample is commands, or with a file what goes into that.
type sample struct{ file, text string }

// samplesIn leaves out what only shows a program's output.
func samplesIn(text string) (samples []sample) {
	for _, block := range fence.FindAllStringSubmatch(text, -1) {
		if block[1] != "text" || block[2] != "" {
			samples = append(samples, sample{block[2], block[3]})
		}
	}
	return samples
}

// inProject returns one of its files. A guest has those that it needs at the same place.
func inProject(t *testing.T, name string) string {
	text, err := os.ReadFile("../../" + name)
	check(t, err)
	return string(text)
}

func sectionsOf(t *testing.T, page string) map[string]string {
	sections := map[string]string{}
	for _, section := range strings.Split(inProject(t, page), "\n## ") {
		heading, body, _ := strings.Cut(section, "\n")
		sections[heading] = body
	}
	return sections
}

// samples has a node's own addresses in the place of node 1's.
func (r recipe) samples(t *testing.T, node int) []sample {
	text := regexp.MustCompile(`(\.0\.|::)1/`).ReplaceAllString(sectionsOf(t, r.page)[r.heading], fmt.Sprint("${1}", node, "/"))
	samples := samplesIn(text)
	if len(samples) == 0 {
		t.Fatalf("%v has no sample", r)
	}
	return samples
}

func scriptOf(t *testing.T, node int, recipes ...recipe) (script string) {
	for _, r := range recipes {
		for _, s := range r.samples(t, node) {
			if s.file != "" {
				s.text = fmt.Sprintf("cat >%s <<'END'\n%sEND\n", s.file, s.text)
			}
			script += s.text
		}
	}
	return script
}

func TestEveryRecipeInTheGuidesHasATest(t *testing.T) {
	tested := append(slices.Clone(onDebian), byOpkg, byApk, switchingARouter, joining, switchingARobot, overBatman, overBabel, overAODV)
	pages, err := filepath.Glob("../../docs/guides/*.md")
	check(t, err)
	for _, page := range pages {
		page = strings.TrimPrefix(page, "../../")
		for heading, body := range sectionsOf(t, page) {
			if r := (recipe{page, heading}); len(samplesIn(body)) > 0 && !slices.Contains(tested, r) {
				t.Errorf("no test runs %v", r)
			}
		}
	}
}

// machine runs a script on a node that has the packages at hand, and returns its output. What it has started goes on running.
func (m mesh) machine(node int, script string) (output, home string) {
	m.t.Helper()
	labtest.NeedPrograms(m.t, "unshare", "bash")
	home = filepath.Dir(socketPath(m.t))
	files, _ := filepath.Glob(installed(m.t, "../ulfra*"))
	for _, file := range files {
		check(m.t, os.Symlink(file, filepath.Join(home, strings.Replace(filepath.Base(file), "_arm64.deb", "_amd64.deb", 1))))
	}
	check(m.t, os.Mkdir(home+"/overlays", 0o755), os.Mkdir(home+"/run", 0o755))
	const end = "the script has ended with "
	whole := "trap 'set +x; echo " + end + "$status; exec sleep 600' EXIT; trap 'status=$?' ERR; status=0\n. testdata/machine.sh\n" + script
	p, _ := m.program(node, exec.Command("unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "bash", "-E", "-c", whole, "bash", home))
	for limit := time.Now().Add(3 * time.Minute); !strings.Contains(p.Output(), end) && time.Now().Before(limit); {
		time.Sleep(100 * ms)
	}
	if !strings.Contains(p.Output(), end+"0\n") {
		m.t.Fatal("the script has failed")
	}
	return p.Output(), home
}

// besideBabeld returns a line of four that routes.
func besideBabeld(t *testing.T) mesh {
	labtest.Long(t)
	labtest.NeedPrograms(t, peers.Babeld.Programs...)
	m := build(t, scene.Line(4))
	for node := 1; node <= 4; node++ {
		check(t, peers.Babeld.Start(m.Mesh, node, peers.Options{Timer: 500 * ms}))
	}
	eventually(t, "babeld has a route", func() bool {
		_, err := m.Node(1).Run("ping", "-n", "-c", "1", "-W", "1", "10.0.0.4")
		return err == nil
	})
	return m
}

const observingBabeld = `protected no: it only observes.* routing babeld .* w0 up babeld `

func TestTheGuideForACommunityMesh(t *testing.T) {
	m := besideBabeld(t)
	const published = `echo '{"nodes":[{"node_id":"a","hostname":"Town hall"},{"node_id":"b","hostname":"Mill"},{"node_id":"c","hostname":"School"}],"links":[` +
		`{"source":"a","target":"b","source_addr":"02:00:00:00:00:01","target_addr":"02:00:00:00:00:02"},{"source":"b","target":"c"}]}' >meshviewer.json` + "\n"
	const traffic = "ping -q -i 0.05 -c 20 10.0.0.4\n"
	output, home := m.machine(1, published+scriptOf(t, 1, onDebian[0])+traffic+scriptOf(t, 1, onDebian[1:]...)+"systemctl reload ulfra; ulfractl drill 10.0.0.2 --cut 1s --ping 10.0.0.1 || true")
	wantText(t, output, observingBabeld, "ok adapter Babel runs on w0.* ok kernel", "There is no report of root@mill: .*No route to host",
		"Town hall to Mill with 500 0 .* without 500 0 ", "protected yes: ", `cut for 2s \d+ of 250 pings to 10.0.0.4 lost`, "the pings to 10.0.0.1 do not cross this link")
	page, err := os.ReadFile(home + "/mesh.html")
	check(t, err)
	wantText(t, string(page), "3 nodes and 2 links. Links that have been measured: 1", "Town hall – Mill: 0 fades", "Mill – School: not measured")
}

func TestTheREADMEsCommandsForEachPackage(t *testing.T) {
	for format, lines := range map[string]string{"deb": "^sudo", "ipk": "^(opkg|ulfractl)", "apk": "^(apk|ulfractl)"} {
		t.Run(format, func(t *testing.T) {
			if _, err := exec.LookPath("apk"); format == "apk" && err != nil {
				t.Skip("it needs apk-tools 3 on the PATH, which no package of Debian's supplies")
			}
			m := besideBabeld(t)
			script := strings.Join(regexp.MustCompile("(?m)"+lines+".*\n").FindAllString(scriptOf(t, 1, fromTheREADME), -1), "")
			if format != "deb" {
				if guide := scriptOf(t, 1, map[string]recipe{"ipk": byOpkg, "apk": byApk}[format]); regexp.MustCompile(` +#.*`).ReplaceAllString(script, "") != guide {
					t.Errorf("the README has %q, and the guide %q", script, guide)
				}
				const updater = "/usr/lib/autoupdater/download.d/*; ulfractl status && false; /usr/lib/autoupdater/abort.d/*; ulfractl stats; cat /var/etc/ulfra.toml\n"
				script += scriptOf(t, 1, switchingARouter) + updater
			}
			output, _ := m.machine(1, script)
			wantText(t, output, observingBabeld)
			if format != "deb" {
				wantText(t, output, `protected yes: .* no ulfrad listens .* packets saved 0 .* metrics = "127.0.0.1:9654"`)
			}
		})
	}
}

func TestTheRobotsRecipeForBabeld(t *testing.T) {
	labtest.Long(t)
	labtest.NeedPrograms(t, peers.Babeld.Programs...)
	m := build(t, square())
	var first string
	for node := 4; node >= 1; node-- {
		_, first = m.machine(node, "ip -4 address flush dev w0; apt install ulfra_*.deb\n"+scriptOf(t, node, switchingARobot, overBabel))
	}
	stream := m.Stream(scene.Flow{From: 1, To: 4, Rate: 20, Size: 1000, IPv6: true})
	eventually(t, "there is a way", func() bool { return flow(t, stream, 200*ms)().Delivered > 0 })
	time.Sleep(6 * time.Second) // for babeld to know its second way, and for ulfrad to find babeld
	score := flow(t, stream, 5*time.Second)
	relay := map[bool]int{true: 2, false: 3}[strings.Contains(m.run(1, "ip -6 route get fd00::4"), "fe00:2 ")]
	m.Air.Add(time.Now(), scene.Outage{Node: relay, At: 2025 * ms, For: time.Hour})
	// The relay may take with it a packet that it has received.
	if got := score(); got.Delivered < got.Sent-1 {
		t.Errorf("%+v", got)
	}
	wantText(t, m.run(1, binary("ulfractl")+" status --socket "+first+"/run/ulfrad.sock"), `^protected yes: .* 1 failure, 1 with a way round; [1-9]\d+ packets saved`)
}

func TestTheRobotsRecipeForAODV(t *testing.T) {
	labtest.Long(t)
	m := build(t, scene.Line(3))
	for node := 1; node <= 3; node++ {
		if output, _ := m.machine(node, "apt install ulfra_*.deb\n"+scriptOf(t, node, overAODV)); strings.Contains(output, "WARN") {
			t.Errorf("a first start has warned:\n%s", output)
		}
	}
	eventually(t, "there is a route", func() bool {
		_, err := m.Node(1).Run("ping", "-n", "-c", "1", "-W", "1", "10.0.0.3")
		return err == nil
	})
}

func TestAODVDoesNotStartOnAnotherDaemonsMeshUnlessTold(t *testing.T) {
	m := besideBabeld(t)
	ns, socket := m.Node(1).Namespace, socketPath(t)
	status, output := finish(t, ns, exec.Command(binary("ulfrad"), "--interface", "w0", "--socket", socket))
	wantOneLine(t, status, output, "Babel routes on w0, and the settings name no routing")
	wantFindings(t, ns, socket, "", 0, "ok adapter Babel runs on w0")
	told, await := m.program(1, exec.Command(binary("ulfrad"), "--interface", "w0", "--socket", socket, "--routing", "aodv"))
	await("routing=aodv")
	told.Stop(syscall.SIGTERM)
	// It now has AODV's state, as a node has whose config has long left routing out.
	d, err := testbed.StartDaemon(t.Context(), ns, binary("ulfrad"), socket, "--interface", "w0")
	check(t, err)
	defer d.Stop(syscall.SIGTERM)
	wantFindings(t, ns, socket, "", 0, "ok ulfrad version .* routing aodv")
}

func TestRoutingAutoFindsEachDaemon(t *testing.T) {
	for _, router := range []peers.Router{peers.BIRD, peers.BIRDBabel, peers.FRR, peers.Olsrd} {
		t.Run(router.Name, func(t *testing.T) {
			labtest.Long(t)
			if _, err := exec.LookPath("olsrd"); router.Name == "olsrd" && err != nil {
				t.Skip("it needs olsrd, which no package supplies")
			}
			labtest.NeedPrograms(t, router.Programs...)
			m := build(t, scene.Line(2))
			d := daemon(t, m.Node(1).Namespace, "--routing", "auto", "--wait", "--frr-socket", m.Path(1, "dplane"))
			status := func() string { return m.run(1, binary("ulfractl")+" status --socket "+d.Socket) }
			wantText(t, status(), "^protected no: routing auto has found no routing daemon")
			for node := 1; node <= 2; node++ {
				check(t, router.Start(m.Mesh, node, peers.Options{Timer: 200 * ms, WithUlfra: node == 1 && router.Name == "FRR"}))
			}
			eventually(t, "it is found", func() bool { return strings.Contains(squeezed(status()), "w0 up "+string(router.Routing)) })
		})
	}
}
