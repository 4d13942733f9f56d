package peers

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

var frrDaemons = []string{"zebra", "bfdd", "ospfd"}

// FRRSample is the ospfd.conf that docs/reference/frr.md shows. The lab's nodes differ from it only in their address, and in what a scene adds.
const FRRSample = `interface w0
 ip ospf network point-to-multipoint
 ip ospf bfd
router ospf
 ospf router-id 10.0.0.1
 network 10.0.0.0/16 area 0
`

// FRRFlag is the one that it gives bfdd, less the socket's path.
const FRRFlag = "--dplaneaddr unix:"

// frrShell runs a daemon in a mount namespace of its own. FRR insists on its
// group, and on writing to /var/tmp, and neither is to be left on this machine.
// What /var/tmp had stays in reach through links, since the program or its sockets may be there.
const frrShell = `set -e
mount --bind "$1" /etc/group
cd /var/tmp
mount -t tmpfs tmpfs /var/tmp
mkdir /var/tmp/.covered
mount --no-canonicalize --bind . /var/tmp/.covered
find . -mindepth 1 -maxdepth 1 ! -name frr -printf '.covered/%f\0' | xargs -0 -r ln -s -t /var/tmp
export LD_LIBRARY_PATH="$2"
shift 2
exec "$@"`

func frr(m *testbed.Mesh, node int, o Options) error {
	var timers, router string
	if o.Timer > 0 {
		hello := max(o.Timer, time.Second).Seconds()
		timers = fmt.Sprintf(" ip ospf hello-interval %.0f\n ip ospf dead-interval %.0f\n", hello, 4*hello)
		timers += " ip ospf bfd profile tuned\n ip ospf retransmit-interval 1\n"
		router = " timers throttle lsa all 100\n timers lsa min-arrival 50\n timers throttle spf 0 50 200\n"
		interval := min(o.Timer, 500*time.Millisecond).Milliseconds()
		o.BFD += fmt.Sprintf("bfd\n profile tuned\n  receive-interval %d\n  transmit-interval %[1]d\n  detect-multiplier %d\n",
			interval, cmp.Or(o.BFDMisses, 5))
	}
	if m.Scene.IsGateway(node) {
		router += " default-information originate always\n"
	}
	if m.Scene.IsServer(node) {
		router += fmt.Sprintf(" network %v area 0\n", scene.ServerLAN)
	}
	if !m.Scene.Relays(node) {
		router += " max-metric router-lsa administrative\n"
	}
	ospf := strings.NewReplacer(testbed.Interface, m.Device, "10.0.0.1", scene.Address(node).String(),
		"router ospf", timers+"router ospf").Replace(FRRSample) + router
	directory := m.Path(node, "frr")
	in := func(name string) string { return filepath.Join(directory, name) }
	err := errors.Join(relaying(m, node), os.RemoveAll(directory), os.MkdirAll(directory, 0o755),
		os.WriteFile(in("group"), []byte("root:x:0:\nfrrvty:x:0:root\n"), 0o600),
		os.WriteFile(in("zebra.conf"), nil, 0o600), os.WriteFile(in("bfdd.conf"), []byte(o.BFD), 0o600),
		os.WriteFile(in("ospfd.conf"), []byte(ospf), 0o600))
	for _, daemon := range frrDaemons {
		program, missing := exec.LookPath(daemon)
		if err = errors.Join(err, missing); err != nil {
			return err
		}
		libraries, _ := filepath.Glob(filepath.Join(program, "../../*/frr"))
		args := []string{
			"--mount", "sh", "-c", frrShell, "sh", in("group"), strings.Join(libraries, ":"),
			program, "-u", "root", "-g", "root", "-P", "0", "--log", "stdout",
			"--limit-fds", "1024", "-f", in(daemon + ".conf"), "-i", in(daemon + ".pid"), "-z", in("zserv"), "--vty_socket", directory,
		}
		if daemon == "bfdd" {
			args = append(args, "--bfdctl", in("bfdctl"))
			if o.WithUlfra {
				args = append(args, strings.Fields(FRRFlag+m.Path(node, "dplane"))...)
			}
		}
		// A client that finds no zebra tries again only after ten seconds.
		err = m.StartOther(node, "unshare", args...)
		for tries := 0; tries < 1000 && err == nil && !exists(in("zserv")); tries++ {
			time.Sleep(10 * time.Millisecond)
			err = m.CheckOthers()
		}
	}
	return err
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
