package peers

import (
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

const ospfConfig = `interface %s
 ip ospf network point-to-multipoint
 ip ospf bfd
 %s
router ospf
 ospf router-id %v
 network %v area 0
 %s
`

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
	var timers, throttle string
	if o.Timer > 0 {
		timers = fmt.Sprintf("ip ospf hello-interval %.0f\n ip ospf dead-interval %.0f", o.Timer.Seconds(), 4*o.Timer.Seconds())
		throttle = "timers throttle lsa all 100\n timers lsa min-arrival 50"
	}
	if m.Scene.IsGateway(node) {
		throttle += "\n default-information originate always"
	}
	directory := m.Path(node, "frr")
	in := func(name string) string { return filepath.Join(directory, name) }
	err := errors.Join(relaying(m, node), os.RemoveAll(directory), os.MkdirAll(directory, 0o755),
		os.WriteFile(in("group"), []byte("root:x:0:\nfrrvty:x:0:root\n"), 0o600), os.WriteFile(in("zebra.conf"), nil, 0o600), os.WriteFile(in("bfdd.conf"), []byte(o.BFD), 0o600),
		os.WriteFile(in("ospfd.conf"), fmt.Appendf(nil, ospfConfig, m.Device, timers, scene.Address(node), scene.Prefix, throttle), 0o600))
	for _, daemon := range frrDaemons {
		program, missing := exec.LookPath(daemon)
		if err = errors.Join(err, missing); err != nil {
			return err
		}
		libraries, _ := filepath.Glob(filepath.Join(program, "../../*/frr"))
		args := []string{
			"--mount", "sh", "-c", frrShell, "sh", in("group"), strings.Join(libraries, ":"), program, "-u", "root", "-g", "root", "-P", "0", "--log", "stdout",
			"--limit-fds", "1024", "-f", in(daemon + ".conf"), "-i", in(daemon + ".pid"), "-z", in("zserv"), "--vty_socket", directory,
		}
		if daemon == "bfdd" {
			args = append(args, "--bfdctl", in("bfdctl"))
			if o.WithUlfra {
				args = append(args, "--dplaneaddr", "unix:"+m.Path(node, "dplane"))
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
