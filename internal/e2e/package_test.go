package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/aodv"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/lab"
	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// packages builds this machine's, once, and installs the deb into a root of its own.
var packages = sync.OnceValues(func() (string, error) {
	directory := filepath.Join(binaries, "packages")
	const script = `../../packaging/build "$1" "$2" && mkdir -p "$1/root/var/lib/dpkg" && dpkg --root "$1/root" --log /dev/null --force-script-chrootless --force-not-root -i "$1"/*.deb`
	if output, err := exec.Command("sh", "-c", script, "sh", directory, runtime.GOARCH).CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, output)
	}
	return directory, nil
})

// installed returns the path of one of the deb's files.
func installed(t *testing.T, name string) string {
	labtest.NeedPrograms(t, "dpkg", "xz")
	directory, err := packages()
	check(t, err)
	return filepath.Join(directory, "root", name)
}

func shell(t *testing.T, script string, args ...string) string {
	t.Helper()
	output, err := exec.Command("bash", append([]string{"-c", script, "bash"}, args...)...).CombinedOutput()
	if err != nil {
		t.Errorf("%v: %s", err, output)
	}
	return string(output)
}

func TestTheDebHasManualsCompletionAndAVersion(t *testing.T) {
	labtest.Long(t)
	version := regexp.QuoteMeta(strings.TrimSpace(shell(t, "../../packaging/version")))
	wantText(t, shell(t, `cd "$1" && sbin/ulfrad --version && bin/ulfractl --version && zcat share/man/man8/ulfrad.8.gz share/man/man1/ulfractl.1.gz`, installed(t, "usr")),
		"^ulfrad version "+version+" ulfractl version "+version+" ", `\.TH ulfrad 8.*--hello-interval.*\.TH ulfractl 1.*doctor`)
	const complete = `. "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); "_$1"; echo "${COMPREPLY[@]}"`
	for line, want := range map[string]string{"ulfractl h": "^history handoff$", "ulfractl set --s": "^--socket --save$", "ulfrad --interface l": "^lo$", "ulfrad --lfn -": "^$"} {
		words := strings.Fields(line)
		wantText(t, shell(t, complete, append([]string{installed(t, "usr/share/bash-completion/completions/"+words[0])}, words...)...), want)
	}
	labtest.NeedPrograms(t, "zsh")
	const inZsh = `zsh -fc 'compadd() { echo "$@" }; words=(ulfractl set ""); CURRENT=3; complete() { . $1 }; complete $0' "$1"`
	wantText(t, shell(t, inZsh, installed(t, "usr/share/zsh/vendor-completions/_ulfractl")), "^-- --help --socket --json --save lfn$")
}

func TestTheIpksInitScriptTurnsUCIIntoAConfig(t *testing.T) {
	labtest.Long(t)
	const script = `tar -xzOf ulfra_*.ipk ./control.tar.gz | tar -xzO ./control | grep Depends && false
opkg install ulfra_*.ipk; ulfractl --version; cat /lib/upgrade/keep.d/ulfra
cat >>/etc/config/ulfra <<'END'
list interface w9; list interface mesh; list lfn 1s; list lfn mesh=2s; option hello_interval '2 s'; option uplink_hook '/a "b"\$(c)'
END
service ulfra reload; ulfrad --check --config /var/etc/ulfra.toml
uci set ulfra.main.lnf=1s; service ulfra reload; ulfrad --check --config /var/etc/ulfra.toml
service ulfra stop; uci set ulfra.main.enabled=0; service ulfra start; ulfractl status || true`
	output, _ := build(t, scene.Line(1)).machine(1, script)
	wantText(t, output, `ulfractl version .* /etc/ulfra/ `, `interface = \["w9", "phy1-mesh0"\]`, `"phy1-mesh0=2s"`, `uplink-hook = "/a \\u0022b\\u0022\\u005c\$\(c\)"`,
		`is refused: .*did you mean "lfn"\? .*hello-interval = "2s".* no ulfrad listens`)
}

// The feed's Makefile runs under a stand-in for the SDK's rules, which does the steps that those would.
func TestTheFeedInstallsTheReleasedProgramByItsHash(t *testing.T) {
	labtest.Long(t)
	labtest.NeedPrograms(t, "make")
	const script = `sdk=$PWD/testdata/sdk && cd "$1" && tar -xzf "$2"/ulfra-feed-*.tar.gz &&
make -s -C ulfra-feed/ulfra TOPDIR="$sdk" BUILD_DIR="$1" ARCH="$(uname -m)" && mkdir ipk && tar -xzOf "$(ls "$2"/*.ipk | head -n 1)" ./data.tar.gz | tar -xz -C ipk &&
diff -r --no-dereference ipk root && root/usr/bin/ulfractl --version && ls ulfra-feed/olsrd-mod-ulfra/src/*/*.c`
	wantText(t, shell(t, script, t.TempDir(), installed(t, "..")), `\.tar\.gz: OK ulfractl version .*/ulfra\.c .*/olsrd_ulfra\.c$`)
}

func systemdMachine(t *testing.T) guest.Machine {
	const units = "/lib/systemd/system/"
	files := map[string][]byte{
		"/etc/os-release": []byte("ID=lab\n"), "/etc/machine-id": nil, "/etc/passwd": []byte("root:x:0:0::/:\n"), "/etc/group": []byte("root:x:0:\n"), "/var/tmp/.keep": nil,
		units + "sysinit.target": []byte("[Unit]\n"), units + "basic.target": []byte("[Unit]\n"), "/etc/ulfra/ulfra.toml": []byte("interface = 'w0'\nlfn = '2s'\n"),
	}
	for _, name := range []string{units + "ulfra.service", "/usr/sbin/ulfrad", "/usr/bin/ulfractl"} {
		data, err := os.ReadFile(installed(t, name))
		check(t, err)
		files[name] = data
	}
	return guest.Machine{
		Kernel: guest.DefaultKernel, Modules: append(lab.GuestModules(2), "nft_flow_offload", "nf_flow_table_inet"), Files: files,
		Programs: []string{"/lib/systemd/systemd", "systemctl", "nft", binary("ulfractl")}, Init: []string{"/bin/systemd", "--unit=basic.target"},
	}
}

// It has the guest to itself, so it may set the clock and fill a disk too.
func TestInGuestTheUnitUnderSystemd(t *testing.T) {
	if !inMachine(t, func() guest.Machine { return systemdMachine(t) }) {
		return
	}
	m := onRadios(t, scene.Line(2), hwsim.IBSS)
	ns := m.Node(1).Namespace
	systemctl := func(line string) string { return run(t, ns, "systemctl "+line) }
	eventually(t, "systemd answers", func() bool { _, err := ns.Run("systemctl", "is-active", "basic.target"); return err == nil })
	disk := "/var/lib/ulfra"
	check(t, os.MkdirAll("/run/systemd/system/ulfra.service.d", 0o755), os.MkdirAll(disk, 0o755), unix.Mount("tmpfs", disk, "tmpfs", 0, "size=16k"),
		os.WriteFile("/run/systemd/system/ulfra.service.d/lab.conf", []byte("[Service]\nWatchdogSec=4\nRestartSec=0\nNetworkNamespacePath="+ns.Path()), 0o644),
		aodv.Memory{Sequence: 1}.Save(disk+"/state"), m.Start(t.Context(), 2))
	systemctl("daemon-reload")
	systemctl("start ulfra")
	m.Node(1).Daemon = &testbed.Daemon{Socket: config.DefaultSocket}
	defer func() { m.Node(1).Daemon = nil }()
	m.wantSalvage(2)
	pid := m.status(1).PID
	powers, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	check(t, err)
	wantText(t, string(powers), "CapEff: 0000008000003400 .* NoNewPrivs: 1 Seccomp: 2")
	wantFindings(t, ns, config.DefaultSocket, "", 0, "ok w0 driver mac80211_hwsim, IBSS ok w0 feedback monitor: ")

	score := m.flow(1, 2, 2*time.Second)
	for _, jump := range []time.Duration{10_000 * time.Hour, -20_000 * time.Hour} {
		m.cut(1, 2, 300*ms)
		eventually(t, "packets are held", func() bool { return m.stats(1).Held > 0 })
		check(t, unix.Settimeofday(new(unix.NsecToTimeval(time.Now().Add(jump).UnixNano()))))
		eventually(t, "they are released", func() bool { return m.stats(1).Held == 0 })
	}
	if s := score(); s.Delivered != s.Sent || m.stats(1).DeclaredDown > 0 {
		t.Errorf("across jumps of the clock: %+v, %+v", s, m.stats(1))
	}

	save := func(want string) {
		status, output := finish(t, ns, exec.Command(binary("ulfractl"), "set", "lfn", "1ms", "--save"))
		wantOneLine(t, status, output, want)
	}
	_ = os.WriteFile(disk+"/filler", make([]byte, 1<<20), 0o600)
	save("no space left")
	m.run(1, "nft add table inet fw ; add flowtable inet fw fast { hook ingress priority 0 ; devices = { w0 } ; }")
	wantFindings(t, ns, config.DefaultSocket, "", 1, "note flow offload the flows of the flow table inet fw fast", "problem state /var/lib/ulfra is full")
	check(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	save("read-only")
	systemctl("reload ulfra")
	m.wantSalvage(2)
	wantText(t, systemctl("show ulfra -p NRestarts"), "=0$")

	check(t, unix.Kill(pid, unix.SIGSTOP), unix.Mount("", disk, "", unix.MS_REMOUNT, ""))
	eventually(t, "the watchdog has replaced it", func() bool {
		return squeezed(systemctl("show ulfra -p NRestarts -p SubState")) == "NRestarts=1 SubState=running"
	})
	systemctl("stop ulfra")
	if left := m.run(1, "nft list tables", "iw dev") + systemctl("show ulfra -p Result"); strings.Contains(left, "ulfra") || !strings.Contains(left, "Result=success") {
		t.Error(left)
	}
}
