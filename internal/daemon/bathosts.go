package daemon

import (
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/ulfra/ulfra/internal/base/files"
)

// This file gives hardware addresses the names that batctl shows for them.

// batHostsFile is where batctl, and the programs that share names across a mesh, keep them.
const batHostsFile = "/etc/bat-hosts"

// Limits. What passes them has no name.
const (
	maxHostsBytes = 1 << 20
	maxHostName   = 64
)

// parseBatHosts reads lines of an address and a name.
// Like batctl, it passes over any other line, and lets the last name for an address stand.
func parseBatHosts(data []byte) map[string]string {
	names := map[string]string{}
	text, _ := files.Decode(data) // what it has decoded still counts
	for line := range strings.Lines(strings.ToValidUTF8(text, "?")) {
		words := strings.Fields(line)
		if len(words) < 2 || len(words[1]) > maxHostName || strings.ContainsFunc(words[1], func(r rune) bool { return !unicode.IsPrint(r) }) {
			continue
		}
		if mac, err := net.ParseMAC(words[0]); err == nil && len(mac) == 6 {
			names[mac.String()] = words[1]
		}
	}
	return names
}

// batHosts follows a file. With no path it knows none. It is safe for concurrent use.
type batHosts struct {
	Path string

	mu      sync.Mutex
	names   map[string]string
	looked  time.Time
	changed time.Time
}

// Of returns the name for an address, or nothing. It looks for a change of the file at most once a second.
func (n *batHosts) Of(mac string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.Path != "" && mac != "" && time.Since(n.looked) >= time.Second {
		n.looked = time.Now()
		n.read()
	}
	return n.names[mac]
}

func (n *batHosts) read() {
	info, err := os.Stat(n.Path)
	if err != nil || !info.Mode().IsRegular() {
		n.names, n.changed = nil, time.Time{}
		return
	}
	if info.ModTime().Equal(n.changed) {
		return
	}
	file, err := os.Open(n.Path)
	if err != nil {
		return
	}
	defer func() { _ = file.Close() }()
	if text, err := io.ReadAll(io.LimitReader(file, maxHostsBytes)); err == nil {
		n.names, n.changed = parseBatHosts(text), info.ModTime()
	}
}
