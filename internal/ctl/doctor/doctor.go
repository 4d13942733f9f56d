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
	"github.com/ulfra/ulfra/internal/daemon/survey"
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
	if !v.settings(p) {
		return v.findings
	}
	for _, settings := range v.config.Meshes() {
		v.config = settings // an observer is judged as it would be if it were switched on
		devices := v.devices()
		for _, name := range devices {
			v.iface(ctx, name)
		}
		v.routing(ctx)
		v.wouldAdapt()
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
			"when the estimate in ulfractl status suits you and no problem is named here, take observe out of its settings, and reload")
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

// settings reports false if they come to no routing, and so to no interface to look at.
func (v *visit) settings(p Patient) bool {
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
	if file == "" && v.status == nil && !v.config.NamesRouting && len(v.config.Interfaces) == 0 {
		v.config.Routing = config.Auto
	}
	if len(v.config.Interfaces) == 0 && err == nil && !v.config.Routing.FindsInterfaces() {
		v.find(Problem, "config", "no interface is named",
			fmt.Sprintf(`set interface = "wlan0" in %s, or give --interface`, cmp.Or(file, "the config")))
	} else if err = cmp.Or(err, v.config.Validate()); err != nil {
		v.find(Problem, "config", err.Error(), "mend it; ulfrad --check shows how it reads")
	} else if file != "" {
		v.well("config", file+" is valid")
	}
	if _, err := keyfile.Load(v.config.KeyFile); v.config.KeyFile != "" && err != nil {
		v.find(Problem, "keys", err.Error(), "mend the key file")
	}
	if err := survey.Intrusion(v.config); err != nil && v.config.Routing == config.AODV {
		v.find(Problem, "routing", err.Error(), "set routing")
	}
	if v.config.Routing != config.Auto {
		return true
	}
	if v.config, err = survey.Resolve(v.config, &survey.Daemons{}); err != nil && v.status == nil {
		v.find(Problem, "routing", err.Error(), "start the routing daemon, or set routing and interface")
	}
	return err == nil
}

// wouldAdapt looks at the routing daemon from outside, where no adapter runs that could say more.
func (v *visit) wouldAdapt() {
	if !v.config.Routing.HasAdapter() || (v.status != nil && !v.status.Observing) {
		return
	}
	var running survey.Daemons
	running.Update(v.config)
	switch d := running.Routed; {
	case d.Routing == v.config.Routing:
		v.well("adapter", fmt.Sprintf("%s runs on %s, and can be told of failures unless its messages are authenticated",
			d.Name, strings.Join(d.Interfaces, ", ")))
	case len(d.Interfaces) > 0:
		v.find(Problem, "adapter", fmt.Sprintf("routing is %s, but %s runs on %s", v.config.Routing, d.Name, strings.Join(d.Interfaces, ", ")),
			"set routing to auto")
	default:
		v.find(Problem, "adapter", fmt.Sprintf("no daemon that routing %s could tell of failures is running", v.config.Routing),
			"start it, as its page of the manual says")
	}
}

// disk writes nothing. It looks at the nearest directory that exists.
func (v *visit) disk() {
	directory := filepath.Dir(v.config.StateFile())
	var space unix.Statfs_t
	for unix.Statfs(directory, &space) != nil && directory != filepath.Dir(directory) {
		directory = filepath.Dir(directory)
	}
	level, fix := Note, "set state to a file that can be written; until then a restart loses the account of fades and failures"
	if v.config.Routing == config.AODV {
		level, fix = Problem, fix+", and AODV waits for 15 s after each start"
	}
	if err := unix.Access(directory, unix.W_OK); err != nil {
		v.find(level, "state", fmt.Sprintf("%s cannot be written: %v", directory, err), fix)
	} else if space.Bfree == 0 && space.Blocks > 0 {
		v.find(level, "state", directory+" is full", fix)
	}
}
