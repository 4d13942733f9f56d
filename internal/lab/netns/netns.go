// Package netns makes network namespaces that have no name. Only this process
// and its children hold them, so they cannot outlive it.
package netns

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Namespace is a network namespace, with its loopback up.
type Namespace struct {
	handle netns.NsHandle
	// Netlink acts inside the namespace.
	Netlink *netlink.Handle
}

// New makes a namespace. It needs CAP_SYS_ADMIN.
func New() (*Namespace, error) {
	n := &Namespace{handle: netns.None()}
	err := visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		if n.handle, err = netns.Get(); err != nil {
			return err
		}
		if n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		return n.Up("lo")
	})
	if err != nil {
		n.Close()
		return nil, fmt.Errorf("cannot make a network namespace: %w", err)
	}
	return n, nil
}

// visit runs work on a thread that enter has moved. The thread is brought home
// and kept, because a child's death signal follows the thread that started it.
func visit(enter, work func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		_ = home.Close()
	}()
	if err := enter(); err != nil {
		return err
	}
	return work()
}

// Do runs work inside the namespace. Sockets that it opens stay there; goroutines
// that it starts do not.
func (n *Namespace) Do(work func() error) error {
	return visit(func() error { return netns.Set(n.handle) }, work)
}

// Start starts a program inside the namespace. It dies with this process, and a
// Ctrl-C at the terminal does not reach it.
func (n *Namespace) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig, cmd.SysProcAttr.Setpgid = syscall.SIGKILL, true
	return n.Do(cmd.Start)
}

// Run runs a program to its end, and returns its output.
func (n *Namespace) Run(program string, args ...string) (string, error) {
	var output []byte
	err := n.Do(func() (err error) {
		output, err = exec.Command(program, args...).CombinedOutput()
		return err
	})
	if err != nil {
		return string(output), fmt.Errorf("%s %v: %w: %s", program, args, err, output)
	}
	return string(output), nil
}

// Up brings an interface up, and gives it the addresses, such as "10.0.0.1/24".
func (n *Namespace) Up(name string, addresses ...string) error {
	link, err := n.Netlink.LinkByName(name)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	for _, text := range addresses {
		address, err := netlink.ParseAddr(text)
		if err != nil {
			return err
		}
		address.Flags = unix.IFA_F_NODAD
		if err := n.Netlink.AddrAdd(link, address); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return n.Netlink.LinkSetUp(link)
}

// Wire joins two namespaces by a veth pair.
func (n *Namespace) Wire(name string, peer *Namespace, peerName string) error {
	return n.Netlink.LinkAdd(&netlink.Veth{
		LinkAttrs: netlink.LinkAttrs{Name: name, TxQLen: -1}, PeerName: peerName, PeerNamespace: netlink.NsFd(peer.handle), PeerTxQLen: -1,
	})
}

// Sysctl sets a value under /proc/sys/net.
func (n *Namespace) Sysctl(name, value string) error {
	return n.Do(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) })
}

// Path names the namespace to another program.
func (n *Namespace) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(n.handle)) }

// Close lets the namespace go.
func (n *Namespace) Close() {
	if n.Netlink != nil {
		n.Netlink.Close()
	}
	_ = n.handle.Close()
}

// Possible reports whether this process may make namespaces.
func Possible() bool {
	n, err := New()
	if err == nil {
		n.Close()
	}
	return err == nil
}

// rootedVariable stops AsRoot from calling itself for ever.
const rootedVariable = "ULFRALAB_USER_NAMESPACE"

// Outermost reports whether this process is not one that AsRoot made.
func Outermost() bool { return os.Getenv(rootedVariable) == "" }

// AsRoot returns this very command, to be run as root of a new user namespace.
func AsRoot() (*exec.Cmd, error) {
	if !Outermost() {
		return nil, errors.New("a user namespace gives no rights here")
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.Env = append(os.Environ(), rootedVariable+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWUSER | unix.CLONE_NEWNET, Pdeathsig: syscall.SIGTERM,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}
	return cmd, nil
}
