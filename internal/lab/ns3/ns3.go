// Package ns3 is the lab's tier whose medium is ns-3's Wi-Fi, in real time. The nodes are those of package air. Contention, Minstrel's
// rate control, RTS, capture, Rayleigh fading and motion are ns-3's, and so owe nothing to the lab's own model.
package ns3

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed" // for the program's source
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/ulfra/ulfra/internal/lab/air"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

//go:embed program/medium.cc
var source string

// Header is there if Debian's libns3-dev is installed.
const Header = "/usr/include/ns3/yans-wifi-helper.h"

const (
	// A radio sends with so many dBm, and a link for which the scene gives no signal has usualSignal.
	power, usualSignal = 16, -70
	// rtsThreshold is in bytes, for a scene with RTS and for one without.
	rtsThreshold, noRTS = 500, 65535
	// remembered is how many frames can be in ns-3's hands at once. Its queues hold 500 each, for half a second.
	remembered = 1 << 14
)

// Radios are air's, joined to a process of ns-3.
type Radios struct {
	*air.Radios
	scene   scene.Scene
	process *exec.Cmd
	orders  io.WriteCloser
	news    *bufio.Scanner
	reader  sync.WaitGroup

	mu     sync.Mutex
	frames [remembered]medium.Frame // by their ID
	next   uint32
	// qualities are what each node has yet to be told.
	qualities map[int][]medium.LinkQuality
}

var compiling sync.Mutex

// compile builds the program into the user's cache, once.
func compile(ctx context.Context, note func(string)) (string, error) {
	compiling.Lock()
	defer compiling.Unlock()
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = "/var/cache"
	}
	program := filepath.Join(cache, "ulfra", fmt.Sprintf("ns3-%.8x", sha256.Sum256([]byte(source))))
	if _, err := os.Stat(program); err == nil {
		return program, nil
	}
	if _, err := os.Stat(Header); err != nil {
		return "", errors.New("this tier needs Debian's libns3-dev and g++; the run script installs them")
	}
	note("compiling the medium of ns-3 into " + filepath.Dir(program))
	partial := fmt.Sprint(program, ".", os.Getpid())
	compiler := exec.CommandContext(ctx, "nice", "g++", "-std=c++17", "-pthread", "-o", partial, "-x", "c++", "-",
		"-lns3-wifi", "-lns3-propagation", "-lns3-mobility", "-lns3-network", "-lns3-core")
	compiler.Stdin = strings.NewReader(source)
	if err := os.MkdirAll(filepath.Dir(program), 0o755); err != nil {
		return "", err
	}
	if output, err := compiler.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot compile the medium of ns-3: %w\n%s", err, output)
	}
	return program, os.Rename(partial, program)
}

// Open starts ns-3 on a scene.
func Open(ctx context.Context, s scene.Scene, nodes *air.Radios, note func(string)) (*Radios, error) {
	isShaped := func(l scene.Link) bool { return l != scene.Link{A: l.A, B: l.B, OneWay: l.OneWay, Signal: l.Signal} }
	if s.Fades.Every > 0 || s.PHY != scene.OFDM || slices.ContainsFunc(s.Links, isShaped) {
		return nil, errors.New("ns-3 has its own 802.11g, rates and fading: its scene takes no [fades], no phy, and no key of [[links]] but between and signal")
	}
	program, err := compile(ctx, note)
	if err != nil {
		return nil, err
	}
	r := &Radios{Radios: nodes, scene: s, process: exec.Command(program), qualities: map[int][]medium.LinkQuality{}}
	r.process.Stderr, r.process.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true} // it ends with its input
	r.orders, _ = r.process.StdinPipe()                                                      // Start gives the error
	news, _ := r.process.StdoutPipe()
	if err := r.process.Start(); err != nil {
		return nil, err
	}
	r.news = bufio.NewScanner(news)
	if _, err := io.WriteString(r.orders, describe(s)); err != nil || !r.news.Scan() {
		r.Close()
		return nil, errors.New("ns-3 did not start")
	}
	return r, nil
}

func describe(s scene.Scene) string {
	threshold := noRTS
	if s.RTS {
		threshold = rtsThreshold
	}
	lines := []string{fmt.Sprint("nodes ", s.Nodes, s.Seed+s.Draw<<32, threshold)}
	for _, l := range s.Links {
		loss := power - cmp.Or(l.Signal, usualSignal)
		lines = append(lines, fmt.Sprint("link ", l.A, l.B, loss))
		if !l.OneWay {
			lines = append(lines, fmt.Sprint("link ", l.B, l.A, loss))
		}
	}
	if m := s.Movement; m.Range > 0 {
		lines = append(lines, fmt.Sprint("move ", m.Width, m.Height, m.Range, m.Speed))
	}
	if p := s.Patrol; p.Range > 0 {
		lines = append(lines, fmt.Sprint("patrol ", p.Spacing, scene.PatrolOffset, p.Range, p.Speed))
	}
	return strings.Join(lines, "\n") + "\nstart\n"
}

// Attach implements testbed.Radios.
func (r *Radios) Attach(node int, ns *netns.Namespace, live *medium.Live) error {
	if node == 1 {
		live.HandOver(r)
		r.reader.Go(func() { r.read(live) })
	}
	return r.Radios.Attach(node, ns, live)
}

// Send implements medium.Outside.
func (r *Radios) Send(f medium.Frame) {
	r.mu.Lock()
	r.next++
	id := r.next
	r.frames[id%remembered] = f
	r.mu.Unlock()
	if f.To > r.scene.Nodes {
		f.To = 0
	}
	_, _ = fmt.Fprintln(r.orders, "send", id, f.From, f.To, f.Size, f.Access.Priority()) // if ns-3 has ended, the frame is lost
}

// Cut implements medium.Outside.
func (r *Radios) Cut(o scene.Outage, after time.Duration) {
	for peer := 1; peer <= r.scene.Nodes; peer++ {
		if peer != o.Node && (o.Peer == 0 || o.Peer == peer) {
			_, _ = fmt.Fprintln(r.orders, "cut", o.Node, peer, max(after, 0).Microseconds(), o.For.Microseconds())
		}
	}
}

// SetOut implements medium.Outside.
func (r *Radios) SetOut(after time.Duration) {
	_, _ = fmt.Fprintln(r.orders, "drive", r.scene.Nodes, max(after, 0).Microseconds())
}

// Qualities implements medium.Outside.
func (r *Radios) Qualities(node int) []medium.LinkQuality {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer delete(r.qualities, node)
	return r.qualities[node]
}

// takeQuality reports whether the line tells of one.
func (r *Radios) takeQuality(line string) bool {
	var node int
	var q medium.LinkQuality
	if _, err := fmt.Sscanf(line, "quality %d %d %d %d %d %d", &node, &q.Neighbour, &q.Signal, &q.Bitrate, &q.Frames, &q.Retries); err != nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.qualities[node] = append(slices.DeleteFunc(r.qualities[node],
		func(old medium.LinkQuality) bool { return old.Neighbour == q.Neighbour }), q)
	return true
}

func (r *Radios) read(live *medium.Live) {
	for r.news.Scan() {
		if r.takeQuality(r.news.Text()) {
			continue
		}
		var what string
		var id uint32
		var node int
		_, _ = fmt.Sscan(r.news.Text(), &what, &id, &node) // a line that is none of these is passed over
		r.mu.Lock()
		f := r.frames[id%remembered]
		r.mu.Unlock()
		switch what {
		case "heard":
			r.Deliver(node, f)
		case "acked", "failed":
			live.Finish(f, what == "acked")
		}
	}
}

// Close implements testbed.Radios.
func (r *Radios) Close() {
	_ = r.orders.Close()
	r.reader.Wait()
	_ = r.process.Wait() // it has nothing more to say
	r.Radios.Close()
}
