// Package doctor finds what stands in ulfra's way on this machine, with a running daemon or without.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/keyfile"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	Well    Level = "ok"
	Note    Level = "note"    // it may be as the operator wants it
	Problem Level = "problem" // ulfra cannot do all that it is set to
)

// Finding is one thing that was looked at. All but Well have a fix.
type Finding struct {
	Level   Level  `json:"level"`
	Subject string `json:"subject"`
	Text    string `json:"text"`
	Fix     string `json:"fix,omitempty"`
}

// Patient says what to look at.
type Patient struct {
	Socket     string
	ConfigFile string   // empty for the daemon's settings, or else the packages' file
	Interfaces []string // in the place of those of the settings
	Nameless   bool     // no finding is to have a name from bat-hosts
}

type visit struct {
	Patient
	links    []control.Link
	findings []Finding
	config   config.Config
	status   *control.Status // nil with no daemon
}

func (v *visit) well(subject, text string) {
	v.findings = append(v.findings, Finding{Well, subject, text, ""})
}

func (v *visit) find(level Level, subject, text, fix string) {
	v.findings = append(v.findings, Finding{level, subject, text, fix})
}

// Examine changes nothing that lasts. It puts a few questions to the neighbours, and with no daemon sends probes, to try the feedback.
func Examine(ctx context.Context, p Patient) []Finding {
	v := &visit{Patient: p, config: config.Default()}
	if !kernel.HasCapabilities(unix.CAP_NET_ADMIN, unix.CAP_NET_RAW) {
		v.find(Problem, "doctor", "it has no right to look at the kernel's tables", "run it as root")
		return v.findings
	}
	v.daemon(ctx, p.Socket)
	v.settings(p)
	for _, settings := range v.config.Meshes() {
		v.config = settings.InEffect()
		devices := v.devices()
		for _, name := range devices {
			v.iface(ctx, name)
		}
		v.routing(ctx)
		v.kernel(devices)
		v.disk()
	}
	return v.findings
}

// ask returns an empty reply if there is no daemon.
func (v *visit) ask(ctx context.Context, what control.Command) control.Reply {
	reply, _ := ctlsock.Ask(ctx, v.Socket, control.Request{Command: what, Nameless: v.Nameless})
	return reply
}

func (v *visit) daemon(ctx context.Context, socket string) {
	reply, err := ctlsock.Ask(ctx, socket, control.Request{Command: control.GetStatus})
	switch s := reply.Status; {
	case errors.Is(err, ctlsock.ErrNoDaemon) && kernel.IsLocked():
		v.find(Problem, "ulfrad", "it runs, but not at "+socket, "give its --socket")
	case errors.Is(err, ctlsock.ErrNoDaemon):
		v.find(Note, "ulfrad", "it is not running", "systemctl start ulfra (OpenWrt: service ulfra start)")
	case err != nil:
		v.find(Problem, "ulfrad", err.Error(), "restart it")
	case s.Trouble != "":
		v.find(Problem, "ulfrad", "it cannot serve: "+s.Trouble, "mend that; it tries again by itself")
	default:
		v.well("ulfrad", fmt.Sprintf("version %s, routing %s, running for %v", s.Version, s.Routing, s.Uptime))
	}
	v.status = reply.Status
	if v.status == nil {
		return
	}
	v.links = v.ask(ctx, control.GetLinks).Links
	v.judgeStatus()
	v.faults(ctx)
}

func (v *visit) judgeStatus() {
	if v.status.Observing {
		v.find(Note, "ulfrad", "it only observes, and so protects no packet",
			"when its estimates in ulfractl links suit you, take observe out of its settings, and reload")
	}
	if v.status.ReloadError != "" {
		v.find(Problem, "config", "the last reload was refused: "+v.status.ReloadError,
			"mend the file, and run ulfractl reload; a restart would fail now")
	}
	for _, l := range v.status.Lacks {
		v.find(Problem, "ulfrad", fmt.Sprintf("it runs without %s: %s", l.Feature, l.Cause),
			"give it what is named, and restart it (rights, under systemd: systemctl edit ulfra, as the manual's install page says)")
	}
	switch a := v.status.Adapter; {
	case a == nil:
	case strings.Contains(a.Problem, "authentication"):
		v.find(Note, "adapter", a.Problem, "none, short of turning authentication off")
	case strings.Contains(a.Problem, "not running"):
		v.find(Problem, "adapter", a.Problem, "start it")
	case a.Problem != "":
		v.find(Problem, "adapter", a.Problem, "set the routing daemon up as its page of the manual says")
	case a.Neighbours == 0:
		v.find(Note, "adapter", "no neighbour of the routing daemon has been heard",
			"check that it runs, on these interfaces, and for BIRD or FRR with BFD")
	default:
		v.well("adapter", fmt.Sprint("the routing daemon can be told of ", a.Neighbours, " neighbours"))
	}
}

func (v *visit) settings(p Patient) {
	file := p.ConfigFile
	if _, err := os.Stat(config.DefaultFile); err == nil && file == "" && v.status == nil {
		file = config.DefaultFile
	}
	var err error
	if file != "" {
		err = v.config.Load(file)
	} else if v.status != nil {
		err = v.config.Parse([]byte(v.status.Settings))
	}
	if len(p.Interfaces) > 0 {
		v.config.Interfaces = p.Interfaces
		maps.DeleteFunc(v.config.InterfaceRouting, func(name string, _ config.Routing) bool { return !slices.Contains(p.Interfaces, name) })
		maps.DeleteFunc(v.config.MonitorInterfaces, func(name, _ string) bool { return !slices.Contains(p.Interfaces, name) })
	}
	if len(v.config.Interfaces) == 0 && err == nil && v.config.Routing != config.Batman {
		v.find(Problem, "config", "no interface is named",
			fmt.Sprintf(`set interface = "wlan0" in %s, or give --interface`, cmp.Or(file, "the config")))
	} else if err = cmp.Or(err, v.config.Validate()); err != nil {
		v.find(Problem, "config", err.Error(), "mend it; ulfrad --check shows how it reads")
	} else if file != "" {
		v.well("config", file+" is valid")
	}
	if v.config.KeyFile == "" || v.config.Observe {
		return
	}
	if _, err := keyfile.Load(v.config.KeyFile); err != nil {
		v.find(Problem, "keys", err.Error(), "mend the key file")
	}
}

// disk writes nothing. It looks at the nearest directory that exists.
func (v *visit) disk() {
	if v.config.Routing != config.AODV {
		return
	}
	directory := filepath.Dir(v.config.StateFile())
	var space unix.Statfs_t
	for unix.Statfs(directory, &space) != nil && directory != filepath.Dir(directory) {
		directory = filepath.Dir(directory)
	}
	const fix = "set state to a file that can be written; until then AODV must have each route proved for 15 s after each start"
	if err := unix.Access(directory, unix.W_OK); err != nil {
		v.find(Problem, "state", fmt.Sprintf("%s cannot be written: %v", directory, err), fix)
	} else if space.Bfree == 0 && space.Blocks > 0 {
		v.find(Problem, "state", directory+" is full", fix)
	}
}
