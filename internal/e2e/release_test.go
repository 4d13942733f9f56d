package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// These tests hold today's programs to the promises of the commit in packaging/released.

// buildRelease unpacks that commit beside today's programs, and builds its own into its bin.
var buildRelease = sync.OnceValue(func() error {
	const script = `mkdir "$1" && git -c 'safe.directory=*' archive -o "$1.tar" "$(cat packaging/released)" && tar -x -f "$1.tar" -C "$1" &&
		cd "$1" && CGO_ENABLED=0 go build -buildvcs=false -o bin/ ./cmd/... ./plugin/dsr`
	cmd := exec.Command("sh", "-c", script, "sh", binary("release"))
	cmd.Dir = "../.."
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot build the release, which takes a clone with its history: %w\n%s", err, output)
	}
	return nil
})

// released returns the path of a file in the release's tree.
func released(t *testing.T, path string) string {
	t.Helper()
	labtest.Long(t)
	labtest.NeedPrograms(t, "git")
	check(t, buildRelease())
	return filepath.Join(binary("release"), path)
}

func printed(t *testing.T, program string, args ...string) string {
	t.Helper()
	output, err := exec.Command(program, args...).Output()
	if err != nil {
		t.Fatalf("%s %v: %v", program, args, err)
	}
	return string(output)
}

func matches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func wantKept(t *testing.T, what string, promised, today []string) {
	t.Helper()
	if len(promised) == 0 {
		t.Errorf("the release shows no %s", what)
	}
	for _, p := range promised {
		if !slices.Contains(today, p) {
			t.Errorf("%s: %s is gone", what, p)
		}
	}
}

func TestThePluginNamesAndTheJSONKeysOfTheReleaseAreKept(t *testing.T) {
	inDirectory(t, "../apicheck", "go", "run", ".", released(t, "."), "../..")
}

func TestTheCommandsAndFlagsOfTheReleaseAreKept(t *testing.T) {
	for _, program := range []string{"ulfrad", "ulfractl", "ulfralab"} {
		old := released(t, "bin/"+program)
		_, commands, _ := strings.Cut(printed(t, old, "--help"), "COMMANDS:")
		for _, command := range append(matches(`(?m)^   ([a-z]+)  `, commands), "") {
			flags := func(path string) []string {
				return matches(`(?m)^ +(--[a-z-]+)`, printed(t, path, strings.Fields(command+" --help")...))
			}
			wantKept(t, "flags of "+program+" "+command, flags(old), flags(binary(program)))
		}
	}
}

func TestTheSettingsOfTheReleaseMeanTheSame(t *testing.T) {
	old, file := released(t, "bin/ulfrad"), filepath.Join(t.TempDir(), "ulfra.toml")
	cases := []string{
		"--prefix 10.0.0.0/16 --prefix 192.168.0.0/16 --announce 192.168.7.0/24 --key-file /k --state /s --socket /c --group 7 --lfn 120ms --wait --verbose",
		"--interface w1 --monitor-interface w1=mon1 --hello-interval 250ms --metrics :9654 --lfn auto",
		"--multipath redundant --redundant-class EF --redundant-class 10",
		"--routing frr --frr-socket /f --bridge on", "--routing babeld --bridge off",
	}
	for flag, values := range map[string]string{
		"feedback": "auto ebpf monitor nl80211 probe hello bus", "routing": "aodv babeld bfd frr hwmp batman external",
		"multipath": "auto off detour balance", "salvage": "on off upstream", "internet": "off use share",
	} {
		for value := range strings.FieldsSeq(values) {
			cases = append(cases, "--"+flag+" "+value)
		}
	}
	for _, flags := range cases {
		args := strings.Fields("--check --interface absent0 " + flags)
		stored := printed(t, old, args...)
		check(t, os.WriteFile(file, []byte(stored), 0o600))
		lines := slices.Collect(strings.Lines(stored))
		wantKept(t, flags, lines, slices.Collect(strings.Lines(printed(t, binary("ulfrad"), args...))))
		wantKept(t, "a file with "+flags, lines, slices.Collect(strings.Lines(printed(t, binary("ulfrad"), "--check", "--config", file))))
	}
}

func TestTheSceneFilesOfTheReleasePlay(t *testing.T) {
	files, err := filepath.Glob(released(t, "docs/scenes/*.toml"))
	check(t, err)
	if len(files) == 0 {
		t.Fatal("the release has no scene")
	}
	for _, file := range files {
		args := []string{"run", "--tier", "sim", "--json", "--scene", file}
		old, today := printed(t, released(t, "bin/ulfralab"), args...), printed(t, binary("ulfralab"), args...)
		wantKept(t, file, matches(`("(?:sent|failures)": ?\d+)`, old), matches(`("\w+": ?\d+)`, today))
	}
}

// jsonKeys lists every key of a document, with its path.
func jsonKeys(path string, document json.RawMessage) (keys []string) {
	var object map[string]json.RawMessage
	var array []json.RawMessage
	if json.Unmarshal(document, &object) == nil {
		for key, value := range object {
			keys = append(append(keys, path+"."+key), jsonKeys(path+"."+key, value)...)
		}
	} else if json.Unmarshal(document, &array) == nil {
		for _, value := range array {
			keys = append(keys, jsonKeys(path+"[]", value)...)
		}
	}
	return keys
}

func (m mesh) scrape(node int) string {
	var conn net.Conn
	err := m.Node(node).Do(func() (err error) {
		conn, err = net.Dial("tcp", "127.0.0.1:9654")
		return err
	})
	if err != nil {
		return err.Error()
	}
	_, err = conn.Write([]byte("GET /metrics HTTP/1.0\r\n\r\n"))
	page, err2 := io.ReadAll(conn)
	check(m.t, err, err2, conn.Close())
	return string(page)
}

func TestAnUpgradeKeepsTheStoredFilesTheJSONAndTheMetrics(t *testing.T) {
	oldDaemon, oldCtl := released(t, "bin/ulfrad"), released(t, "bin/ulfractl")
	m := build(t, scene.Line(3))
	m.Node(1).Ulfrad = oldDaemon
	flags := []string{"--metrics", "127.0.0.1:9654", "--lfn", "3s"}
	check(t, m.StartAll(t.Context(), flags...))
	socket := m.Node(1).Daemon.Socket
	ctl := func(program, command string) string { return m.run(1, program+" --json --socket "+socket+" "+command) }
	shown := func(program string) (keys []string) {
		for _, command := range []string{"status", "links", "stats", "history", "tune", "netjson", "get lfn"} {
			keys = append(keys, jsonKeys(command, json.RawMessage(ctl(program, command)))...)
		}
		m.ping(1, 3) // the route has its details only while it is in use
		return slices.Concat(keys, jsonKeys("routes", json.RawMessage(ctl(program, "routes"))), matches(`(?m)^(# TYPE .*|ulfra_\w+)`, m.scrape(1)))
	}
	ctl(oldCtl, "set lfn 2s --save")
	m.wantSalvage(3)
	promised := shown(oldCtl)
	report := filepath.Join(t.TempDir(), "report.json")
	ctl(oldCtl, "report "+report)
	printed(t, binary("ulfralab"), "replay", report)
	m.Node(1).Daemon.Stop(syscall.SIGTERM)
	stored, err := os.ReadFile(socket + ".state")
	check(t, err)
	if !strings.Contains(string(stored), "10.0.0.3/32") {
		t.Fatalf("the release stored no route:\n%s", stored)
	}

	m.Node(1).Ulfrad = binary("ulfrad")
	check(t, m.Start(t.Context(), 1, flags...))
	if m.waits(1) || m.ctl(1, "get lfn") != "2s\n" {
		t.Errorf("the state or the saved lfn was not taken:\n%s", m.Node(1).Daemon.Output())
	}
	m.wantSalvage(3)
	wantKept(t, "what today's ulfractl shows", promised, shown(binary("ulfractl")))
}

// withTheRelease builds a scene whose odd nodes, or whose even ones, run the released ulfrad.
func withTheRelease(t *testing.T, s scene.Scene, test func(*testing.T, mesh)) {
	old := released(t, "bin/ulfrad")
	t.Parallel()
	for remainder, name := range []string{"even nodes released", "odd nodes released"} {
		t.Run(name, func(t *testing.T) {
			m := build(t, s)
			for node := 2 - remainder; node <= s.Nodes; node += 2 {
				m.Node(node).Ulfrad = old
			}
			test(t, m)
		})
	}
}

func TestTheReleaseAndTodayRouteTogether(t *testing.T) {
	withTheRelease(t, scene.Ladder(20, 0, 0, 1), func(t *testing.T, m mesh) {
		keys := filepath.Join(t.TempDir(), "keys")
		check(t, os.WriteFile(keys, []byte("the secret of a mixed mesh\n"), 0o600), m.StartAll(t.Context(), "--key-file", keys, "--lfn", "500ms"))
		m.ping(1, 6)
		relay, score := m.nextHop(1, 6), m.flow(1, 6, 3*time.Second)
		m.Air.Add(time.Now(), scene.Outage{Node: 1, Peer: relay, At: 525 * ms, For: time.Hour})
		if s := score(); s.Delivered != s.Sent || s.Duplicated > 0 || m.nextHop(1, 6) == relay {
			t.Errorf("%+v", s)
		}
		for node := 1; node <= 6; node++ {
			if s := m.stats(node); s.MalformedFrames > 0 {
				t.Errorf("node %d has not understood its neighbours, or known to ignore them: %+v", node, s)
			}
		}
	})
}

func TestPluginsAndDaemonsOfEitherAgeWorkTogether(t *testing.T) {
	old := released(t, "bin/dsr")
	withTheRelease(t, forkedLine(), func(_ *testing.T, m mesh) {
		m.wantDSRToSalvage(func(node int) string {
			if m.Node(node).Ulfrad == binary("ulfrad") {
				return old
			}
			return binary("dsr")
		})
	})
}

func TestTheReleasedCClientSpeaksEveryMessage(t *testing.T) {
	wantEveryMessage(t, released(t, "plugin/c"), released(t, "internal/e2e/testdata/orders.c"))
}
