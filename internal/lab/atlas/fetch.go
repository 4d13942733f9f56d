package atlas

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/base/files"
	"github.com/ulfra/ulfra/internal/ctl/report"
)

// Limits of fetching. A report takes a node some seconds, for its doctor.
const (
	fetchesAtOnce = 8
	fetchPatience = time.Minute
)

// ReadHosts reads a file with a destination of ssh on each line.
func ReadHosts(path string) ([]string, error) {
	data, err := files.Read(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the list of nodes: %w", err)
	}
	hosts, err := parseHosts(data)
	if err != nil {
		return nil, fmt.Errorf("%s, %w", path, err)
	}
	return hosts, nil
}

func parseHosts(data []byte) (hosts []string, err error) {
	text, err := files.Text(data)
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		line, _, _ = strings.Cut(line, "#")
		switch words := strings.Fields(line); {
		case len(words) == 0 || slices.Contains(hosts, words[0]):
		case len(words) > 1 || strings.HasPrefix(words[0], "-"):
			return nil, fmt.Errorf("line %d: it takes one node, such as root@10.0.0.1; options belong in ~/.ssh/config", number)
		case len(hosts) == MaxNodes:
			return nil, fmt.Errorf("line %d: the limit is %d nodes", number, MaxNodes)
		default:
			hosts = append(hosts, words[0])
		}
	}
	if err == nil && len(hosts) == 0 {
		err = errors.New("line 1: it names no node")
	}
	return hosts, err
}

// Fetch adds the report of each host that ssh can reach with no password, and returns how many those were.
func (m *Mesh) Fetch(ctx context.Context, hosts []string) (reached int, err error) {
	var fetching errgroup.Group
	var turn sync.Mutex
	fetching.SetLimit(fetchesAtOnce)
	for _, host := range hosts {
		fetching.Go(func() error {
			text, err := fetch(ctx, host)
			turn.Lock()
			defer turn.Unlock()
			if err == nil {
				err = m.Add(host[strings.LastIndex(host, "@")+1:], text)
			}
			switch {
			case errors.Is(err, errTooLarge):
				return err
			case err != nil:
				m.noteUnreached(host, err)
			default:
				reached++
			}
			return ctx.Err()
		})
	}
	err = fetching.Wait()
	return reached, err
}

func fetch(ctx context.Context, host string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchPatience)
	defer cancel()
	// A report needs root. Where another user logs in, sudo must let it run ulfractl with no password.
	const remote = `[ "$(id -u)" = 0 ] || set -- sudo -n; "$@" ulfractl report --real-addresses -`
	ssh := exec.CommandContext(ctx, "ssh", "-o", "BatchMode=yes", "-o", "ConnectTimeout=10", "--", host, remote)
	var complaint lastWords
	ssh.Stderr, ssh.WaitDelay = &complaint, time.Second
	output, err := ssh.StdoutPipe()
	if err == nil {
		err = ssh.Start()
	}
	if err != nil {
		return nil, err
	}
	text, err := report.Read(output)
	if _, more := output.Read(make([]byte, 1)); !errors.Is(more, io.EOF) {
		cancel()
	}
	if failure := ssh.Wait(); failure != nil && len(complaint) > 0 {
		return nil, errors.New(string(bytes.TrimSpace(complaint)))
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return nil, fmt.Errorf("it has taken more than %v", fetchPatience)
	}
	return text, err
}

// lastWords keeps the end of what a program has written.
type lastWords []byte

func (w *lastWords) Write(b []byte) (int, error) {
	const kept = 200
	*w = append(*w, b...)
	*w = (*w)[max(len(*w)-kept, 0):]
	return len(b), nil
}
