package e2e

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

var buildNS3 = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("nice", "g++", "-std=c++17", "-o", binary("ns3node"), "testdata/ns3node.cc",
		"-lns3-aodv", "-lns3-fd-net-device", "-lns3-internet", "-lns3-network", "-lns3-core").CombinedOutput()
})

// mixed is a line of nodes. The kernel of those that ns-3 runs has no address, and only passes frames.
func mixed(t *testing.T, nodes int, ns3 map[int][]string) mesh {
	m := build(t, scene.Line(nodes))
	labtest.NeedPrograms(t, "g++")
	if _, err := os.Stat("/usr/include/ns3/aodv-module.h"); err != nil {
		labtest.Skip(t, "this test needs libns3-dev")
	}
	if output, err := buildNS3(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for node := 1; node <= nodes; node++ {
		args, foreign := ns3[node]
		if !foreign {
			check(t, m.Start(t.Context(), node))
			continue
		}
		mac := scene.MAC(node)
		m.run(node, "ip address flush dev w0")
		check(t, m.StartOther(node, binary("ns3node"), append([]string{"w0", net.HardwareAddr(mac[:]).String(), scene.Address(node).String(), "255.255.0.0"}, args...)...))
	}
	return m
}

func (m mesh) hasRoute(node int, destination string) bool {
	reply, err := m.Node(node).Daemon.Ask(m.t.Context(), control.GetRoutes)
	check(m.t, err, m.CheckOthers())
	return slices.ContainsFunc(reply.Routes, func(r control.Route) bool { return r.Destination.String() == destination })
}

func TestUlfradFindsRoutesThroughNS3AndErrorsCrossIt(t *testing.T) {
	labtest.Long(t)
	m := mixed(t, 5, map[int][]string{2: nil, 3: nil})
	m.ping(1, 5)
	m.ping(5, 2)
	// ns-3 goes by hellos, and would end the route within two seconds without ours.
	if s := m.flow(1, 5, 5*time.Second)(); s.Delivered != s.Sent || m.stats(1).AODV.Discoveries != 1 {
		t.Errorf("%+v, %+v", s, m.stats(1).AODV)
	}

	// Node 4's error passes through both of ns-3's nodes, while packets would keep the route alive.
	score, before := m.flow(1, 5, 3*time.Second), m.stats(1).AODV.RERRReceived
	m.cut(4, 5, time.Hour)
	score()
	if m.hasRoute(1, "10.0.0.5/32") || m.stats(4).AODV.RERRSent == 0 || m.stats(1).AODV.RERRReceived == before || m.stats(1).AODV.Malformed > 0 {
		t.Errorf("node 1 %+v\nnode 4 %+v", m.stats(1).AODV, m.stats(4).AODV)
	}
}

func TestNS3FindsRoutesThroughUlfradAndHeedsItsError(t *testing.T) {
	labtest.Long(t)
	m := mixed(t, 4, map[int][]string{1: {"10.0.0.4"}})
	var sink net.PacketConn
	check(t, m.Node(4).Do(func() (err error) { sink, err = net.ListenPacket("udp", ":9"); return err }))
	defer func() { _ = sink.Close() }()
	receive := func(packets int) {
		check(t, sink.SetDeadline(time.Now().Add(time.Minute)))
		for range packets {
			_, _, err := sink.ReadFrom(make([]byte, 64))
			check(t, m.CheckOthers(), err)
		}
	}
	receive(10)
	if s := m.stats(4).AODV; s.RREPSent == 0 || s.Discoveries > 0 {
		t.Errorf("%+v", s)
	}
	messages := m.capture(1)
	m.cut(3, 4, 4*time.Second)
	// Only the error can make ns-3 ask again: its next hop is alive, and its route in use.
	eventually(t, "ns-3 asks again", func() bool {
		_, after, _ := strings.Cut(messages(), "src=10.0.0.2 type=3")
		return strings.Contains(after, "src=10.0.0.1 type=1")
	})
	receive(30)
	if strings.Contains(messages(), "malformed") {
		t.Error(messages())
	}
}

var tsharkFields = []string{"ip.src", "aodv.type", "_ws.malformed"}

// capture has tshark decode a node's AODV messages. The function returns those so far, as lines of field=value.
func (m mesh) capture(node int) func() string {
	labtest.NeedPrograms(m.t, "tshark")
	args := []string{"-l", "-n", "-i", "w0", "-f", "udp port 654", "-a", "duration:120", "-T", "fields"}
	for _, field := range tsharkFields {
		args = append(args, "-e", field)
	}
	cmd := exec.Command("tshark", args...)
	cmd.Env = append(os.Environ(), "TMPDIR="+filepath.Dir(socketPath(m.t)))
	p, err := testbed.StartProcess(m.Node(node).Namespace, cmd)
	check(m.t, err)
	m.t.Cleanup(func() { p.Stop(syscall.SIGTERM) })
	eventually(m.t, "tshark listens", func() bool { return strings.Contains(p.Output(), "Capture started") })
	return func() (text string) {
		for line := range strings.Lines(p.Output()) {
			if values := strings.Split(strings.TrimSuffix(line, "\n"), "\t"); len(values) == len(tsharkFields) {
				for i, value := range values {
					if name := tsharkFields[i]; value != "" {
						text += name[strings.LastIndex(name, ".")+1:] + "=" + value + " "
					}
				}
				text += "\n"
			}
		}
		return text
	}
}
