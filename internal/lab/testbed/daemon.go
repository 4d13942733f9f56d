package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
)

// patience is how long a program may take to start or stop, under emulation too.
const patience = 30 * time.Second

// FindUlfrad returns the ulfrad beside this program, or else the one on the PATH.
func FindUlfrad() (string, error) {
	if self, err := os.Executable(); err == nil {
		for _, beside := range []string{"ulfrad", "../sbin/ulfrad"} {
			if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), beside)); err == nil {
				return path, nil
			}
		}
	}
	path, err := exec.LookPath("ulfrad")
	if err != nil {
		return "", errors.New("no ulfrad beside this program or on the PATH; ./run build makes both")
	}
	return path, nil
}

// Process is a program that runs in a namespace.
type Process struct {
	cmd     *exec.Cmd
	output  tail
	exited  chan struct{}
	stopped atomic.Bool // its end is no surprise
}

// StartProcess starts a program.
func StartProcess(ns *netns.Namespace, cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	if err := ns.Start(cmd); err != nil {
		return nil, err
	}
	go func() {
		_ = cmd.Wait() // Wait below gives the status
		close(p.exited)
	}()
	return p, nil
}

// Signal sends a signal, if the process still runs.
func (p *Process) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// Wait returns the exit status. A process that takes too long is killed.
func (p *Process) Wait() int { return p.WaitFor(patience) }

// WaitFor is Wait with a limit of the caller's.
func (p *Process) WaitFor(limit time.Duration) int {
	select {
	case <-p.exited:
	case <-time.After(limit):
		p.Signal(syscall.SIGKILL)
		<-p.exited
	}
	return p.cmd.ProcessState.ExitCode()
}

// Stop ends the process with a signal, and returns its exit status.
func (p *Process) Stop(s syscall.Signal) int {
	p.stopped.Store(true)
	p.Signal(s)
	p.Signal(syscall.SIGCONT)
	return p.Wait()
}

// Output returns the end of what the process has printed.
func (p *Process) Output() string { return p.output.String() }

// Daemon is a running ulfrad.
type Daemon struct {
	*Process
	Socket string
}

// StartDaemon starts ulfrad, and waits until it serves. A node that has no state
// file is given that of a clean stop: being new, it is on nobody's route.
func StartDaemon(ctx context.Context, ns *netns.Namespace, ulfrad, socket string, args ...string) (*Daemon, error) {
	if _, err := os.Stat(socket + ".state"); err != nil {
		if err := (aodv.Memory{Sequence: 1}).Save(socket + ".state"); err != nil {
			return nil, err
		}
	}
	process, err := StartProcess(ns, exec.Command(ulfrad, append([]string{"--socket", socket}, args...)...))
	if err != nil {
		return nil, err
	}
	d := &Daemon{process, socket}
	for limit := time.After(patience); ; {
		if _, err = d.Ask(ctx, control.GetStatus); err == nil {
			return d, nil
		}
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-d.exited:
			return nil, fmt.Errorf("%s", strings.TrimSpace(d.Output()))
		case <-ctx.Done():
			err = ctx.Err()
		case <-limit:
		}
		d.Stop(syscall.SIGTERM)
		return nil, err
	}
}

// Ask puts a question to the daemon.
func (d *Daemon) Ask(ctx context.Context, command control.Command) (control.Reply, error) {
	return ctlsock.Ask(ctx, d.Socket, control.Request{Command: command})
}

// tail keeps the last of a program's output.
type tail struct {
	mu   sync.Mutex
	text []byte
}

func (t *tail) Write(b []byte) (int, error) {
	const kept = 64 << 10
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, b...)
	t.text = t.text[max(0, len(t.text)-kept):]
	return len(b), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.text)
}
