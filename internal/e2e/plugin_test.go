package e2e

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
	"github.com/ulfra/ulfra/plugin"
)

// fromDocs returns the first block of a language in the page on the bus.
func fromDocs(t *testing.T, language string) []byte {
	page, err := os.ReadFile("../../docs/reference/bus.md")
	check(t, err)
	return regexp.MustCompile("(?s)\n\n```" + language + "\n(.*?)```").FindSubmatch(page)[1]
}

func inDirectory(t *testing.T, directory, program string, args ...string) {
	t.Helper()
	cmd := exec.Command("nice", append([]string{program}, args...)...)
	cmd.Dir = directory
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", cmd.Args, err, output)
	}
}

// compileC builds a program on the C client, with the checks that find a stray read.
func compileC(t *testing.T, client string, source []byte) string {
	labtest.NeedPrograms(t, "cc")
	directory := filepath.Dir(socketPath(t))
	client, err := filepath.Abs(client)
	check(t, err, os.WriteFile(filepath.Join(directory, "main.c"), source, 0o600))
	inDirectory(t, directory, "cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fsanitize=undefined", "-fno-sanitize-recover=all", "-I", client, "main.c", filepath.Join(client, "ulfra.c"))
	return filepath.Join(directory, "a.out")
}

func compileGo(t *testing.T, source []byte) string {
	directory := t.TempDir()
	root, err := filepath.Abs("../..")
	sums, err2 := os.ReadFile("../../go.sum")
	module := fmt.Sprintf("module example.org/mine\ngo 1.26\nrequire github.com/ulfra/ulfra v0.0.0\nreplace github.com/ulfra/ulfra => %q\n", root)
	check(t, err, err2)
	for name, text := range map[string][]byte{"main.go": source, "go.mod": []byte(module), "go.sum": sums} {
		check(t, os.WriteFile(filepath.Join(directory, name), text, 0o600))
	}
	inDirectory(t, directory, "go", "build", "-mod=mod", "-o", "mine")
	return filepath.Join(directory, "mine")
}

func (m mesh) program(node int, cmd *exec.Cmd) (p *testbed.Process, await func(text string)) {
	p, err := testbed.StartProcess(m.Node(node).Namespace, cmd)
	check(m.t, err)
	m.t.Cleanup(func() {
		p.Stop(syscall.SIGKILL)
		if m.t.Failed() {
			m.t.Log(cmd.Path, p.Output())
		}
	})
	return p, func(text string) {
		m.t.Helper()
		eventually(m.t, fmt.Sprintf("%s prints %q", cmd.Path, text), func() bool { return strings.Contains(p.Output(), text) })
	}
}

func TestTheProgramsOfTheDocsGetALinkDown(t *testing.T) {
	m := build(t, scene.Line(2))
	inC := compileC(t, "../../plugin/c", fromDocs(t, "c"))
	_, awaitGo := m.program(1, exec.Command(compileGo(t, fromDocs(t, "go"))))
	_, awaitC := m.program(1, exec.Command(inC))
	stuck, awaitStuck := m.program(1, exec.Command(inC))
	_, awaitStranger := m.program(1, labtest.AsNobody(exec.Command(inC)))
	check(t, m.Start(t.Context(), 1, "--routing", "external"))
	awaitGo("joined")
	awaitC("joined")
	awaitStuck("joined")
	awaitStranger("only root, or the group")
	stuck.Signal(syscall.SIGSTOP)

	m.ping(1, 2)
	m.cut(1, 2, time.Hour)
	m.flow(1, 2, 100*ms)()
	awaitGo("down 02:00:00:00:00:02 [10.0.0.2")
	awaitC("down 10.0.0.2")
	stuck.Signal(syscall.SIGCONT)
	awaitStuck("down 10.0.0.2")

	m.Node(1).Daemon.Stop(syscall.SIGKILL)
	check(t, m.Start(t.Context(), 1, "--routing", "external"))
	eventually(t, "they have found the new daemon", func() bool { return m.status(1).BusClients == 3 })
}

func TestTheCClientSpeaksEveryMessageAndSurvivesNoise(t *testing.T) {
	wantEveryMessage(t, "../../plugin/c", "testdata/orders.c")
}

func wantEveryMessage(t *testing.T, client, program string) {
	m := build(t, scene.Line(1))
	source, err := os.ReadFile(program)
	check(t, err)
	var server *plugin.Server
	check(t, m.Node(1).Do(func() (err error) { server, err = plugin.Listen(plugin.ServerConfig{}); return err }))
	defer func() { _ = server.Close() }()
	orders := make(chan string, 16)
	go func() {
		_ = server.Serve(t.Context(), func(_ plugin.Sender, o plugin.Order) { orders <- fmt.Sprintf("%T%v", o, o) })
	}()
	_, await := m.program(1, exec.Command(compileC(t, client, source)))
	for _, want := range []string{
		"Purge{10.0.0.0/24}", "Lifetime{10.0.0.0/24 1.5s}", "Claim{10.0.0.0/24 true}", "Alternates{10.0.0.0/24 [{3 10.0.0.2}] 1.5s}",
		"Redundant{10.9.0.0/16 10.0.0.0/24 [{3 10.0.0.2}] 1.5s}", "Release{10.0.0.0/24}", "Watch{{3 10.0.0.2} true 1.5s}",
		"Return{7 [1 2 3]}", "Feedback{3 02:00:00:00:00:02 true [1 2 3]}",
	} {
		eventually(t, "an order comes", func() bool { return len(orders) > 0 })
		if got := <-orders; got != "plugin."+want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	server.Publish(plugin.Need{Destination: scene.Address(6), Transit: true})
	server.Lend(scene.Address(2), plugin.Packet{ID: 9, Hop: plugin.Hop{Interface: 3, Address: scene.Address(2)}, Data: []byte("abcde")})
	await("need 6 transit\npacket 9 for 2 on 3: abcde\nnoise survived")
}

func TestAVendorsFeedbackAndAPluginThatKeepsItsPackets(t *testing.T) {
	m := build(t, scene.Line(2))
	check(t, m.Start(t.Context(), 1, "--routing", "external", "--feedback", "bus"))
	var client *plugin.Client
	var radio *net.Interface
	check(t, m.Node(1).Do(func() (err error) {
		if radio, err = net.InterfaceByName(testbed.Interface); err == nil {
			client, err = plugin.Dial(plugin.ClientConfig{})
		}
		return err
	}))
	defer func() { _ = client.Close() }()
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	await := func(what string) {
		t.Helper()
		for {
			event, err := client.Receive(ctx)
			if strings.Contains(fmt.Sprintf("%T%v %v", event, event, err), what) {
				return
			}
			check(t, err)
		}
	}
	await("State")
	mac := scene.MAC(2)
	failed := plugin.Feedback{Interface: radio.Index, MAC: mac[:], Failed: true}
	check(t, client.Send(plugin.Watch{Hop: plugin.Hop{Interface: radio.Index, Address: scene.Address(2)}, Duration: time.Minute}))
	await("[10.0.0.2] up")
	check(t, client.Send(failed))
	await("suspect")
	await(" up ")

	m.cut(1, 2, 4*time.Second)
	failed.Data = ippacket.NewUDP(netip.AddrPortFrom(scene.Address(1), 9), netip.AddrPortFrom(scene.Address(2), 9), 64, nil)
	check(t, client.Send(plugin.Claim{Prefix: scene.Prefix, Packets: true}), client.Send(failed))
	await("plugin.Packet{1 ")
	eventually(t, "the packet is accounted for", func() bool { return m.stats(1).DroppedBy["unreturned"] == 1 })
	if history := m.ctl(1, "--json history"); !strings.Contains(history, `"frame"`) {
		t.Errorf("the history lacks the failed frame:\n%s", history)
	}
	check(t, client.Send(plugin.Return{ID: 1, Data: failed.Data}))
	await("packet 1 is not on loan")
	check(t, client.Send(plugin.Feedback{Interface: 999, MAC: mac[:]}))
	await("interface 999, which ulfrad does not watch")
	eventually(t, "the watch finds that the link is back", func() bool { return m.stats(1).Recovered == 1 })
}

// forkedLine gives node 2 two ways to node 5.
func forkedLine() scene.Scene {
	return scene.Scene{Nodes: 5, PHY: scene.OFDM, Links: []scene.Link{{A: 1, B: 2}, {A: 2, B: 3}, {A: 2, B: 4}, {A: 3, B: 5}, {A: 4, B: 5}}}
}

func TestDSRSalvagesFromItsCache(t *testing.T) {
	build(t, forkedLine()).wantDSRToSalvage(func(int) string { return binary("dsr") })
}

func (m mesh) wantDSRToSalvage(dsr func(node int) string) {
	t := m.t
	var awaits []func(string)
	for node := 1; node <= 5; node++ {
		check(t, m.Start(t.Context(), node, "--routing", "external"))
		_, await := m.program(node, exec.Command(dsr(node), "--interface", "w0", "--prefix", "10.1.0.0/16"))
		eventually(t, "it is on the bus", func() bool { return m.status(node).BusClients == 1 })
		awaits = append(awaits, await)
	}
	stream := m.Stream(scene.Flow{From: 1, To: 5, Rate: 20, Size: 1400})
	stream.Source, stream.Destination = netip.MustParseAddr("10.1.0.1"), netip.MustParseAddr("10.1.0.5")
	wantAll(t, flow(t, stream, 500*ms)())
	score := flow(t, stream, 2*time.Second)
	m.Air.Add(time.Now(), scene.Outage{Node: 2, Peer: 3, At: 525 * ms, For: time.Hour})
	// The route error has moved the source, or all 30 later packets would have been salvaged.
	if s, relay := score(), m.stats(2); s.Delivered != s.Sent || s.Duplicated > 0 || relay.Released < 3 || relay.Taken > 20 || relay.Dropped > 0 {
		t.Errorf("%+v, %+v", s, relay)
	}
	awaits[1]("salvaged a packet for 10.1.0.5 by way of 10.1.0.4")
}
