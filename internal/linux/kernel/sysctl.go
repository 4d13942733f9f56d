package kernel

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/userdata"
	"golang.org/x/sys/unix"
)

// quickARP asks every 100 ms, for the same 3 s as Linux does. A new next hop needs
// ARP first, and a request lost to a fade would stall its flow for a second.
var quickARP = map[string]string{"retrans_time_ms": "100", "mcast_solicit": "30", "ucast_solicit": "30"}

// liberalTCP has connection tracking take a segment beyond the window that it knows. A node that a connection has gone round
// for a moment would otherwise call the rest of it invalid, and a firewall drop it, or NAT let it out untranslated.
var liberalTCP = sysctl{"netfilter", "nf_conntrack_tcp_be_liberal", "1"}

// sysctl is an IPv4 setting of one interface or of "all", or one of netfilter's.
type sysctl struct{ iface, name, value string }

func (s sysctl) String() string { return s.iface + "/" + s.name + "=" + s.value }

func (s sysctl) path() string {
	if s.name == liberalTCP.name {
		return filepath.Join("/proc/sys/net/netfilter", s.name)
	}
	if _, isARP := quickARP[s.name]; isARP {
		return filepath.Join("/proc/sys/net/ipv4/neigh", s.iface, s.name)
	}
	return filepath.Join("/proc/sys/net/ipv4/conf", s.iface, s.name)
}

// read takes half the system calls of os.ReadFile, since every setting is read again and again.
func (s sysctl) read() (string, error) {
	fd, err := unix.Open(s.path(), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: s.path(), Err: err}
	}
	var value [32]byte
	n, err := unix.Read(fd, value[:])
	return strings.TrimSpace(string(value[:max(n, 0)])), errors.Join(err, unix.Close(fd))
}

func (s sysctl) write() error { return os.WriteFile(s.path(), []byte(s.value), 0) }

func parseSysctl(text string) (s sysctl, ok bool) {
	iface, rest, _ := strings.Cut(text, "/")
	s.iface = iface
	s.name, s.value, ok = strings.Cut(rest, "=")
	return s, ok && filepath.IsLocal(s.iface) && filepath.IsLocal(s.name) && !strings.Contains(s.name, "/")
}

// Sysctls are the settings that the daemon has changed, with their old values.
type Sysctls []change

// change has its interface's index, if that is known, since the name may change.
type change struct {
	sysctl
	index int
}

// relaying is what an interface needs to send a packet back out where it came in.
func relaying(interfaces, lans []string) []sysctl {
	// The kernel sends redirects if either "all" or the interface says so.
	wanted := []sysctl{{"all", "send_redirects", "0"}}
	all, _ := sysctl{iface: "all", name: "rp_filter"}.read()
	for _, iface := range interfaces {
		wanted = append(wanted, sysctl{iface, "forwarding", "1"}, sysctl{iface, "send_redirects", "0"}, sysctl{iface, "accept_redirects", "0"})
		// With two interfaces the way back may be the other one. The larger of the
		// two values counts, and 2 is the loose check.
		if own, _ := (sysctl{iface: iface, name: "rp_filter"}).read(); len(interfaces) > 1 && max(all, own) == "1" {
			wanted = append(wanted, sysctl{iface, "rp_filter", "2"})
		}
	}
	for _, lan := range lans {
		wanted = append(wanted, sysctl{lan, "forwarding", "1"})
	}
	return append(wanted, quickening(interfaces)...)
}

// quickening leaves an operator's own timer alone.
func quickening(interfaces []string) (wanted []sysctl) {
	for _, iface := range interfaces {
		if timer, _ := (sysctl{iface: iface, name: "retrans_time_ms"}).read(); timer == "1000" {
			for _, name := range slices.Sorted(maps.Keys(quickARP)) {
				wanted = append(wanted, sysctl{iface, name, quickARP[name]})
			}
		}
	}
	return wanted
}

// ForwardsFrom reports whether the kernel forwards a destination's packets that come in on the interface.
func ForwardsFrom(iface string, destination netip.Addr) bool {
	if destination.Is6() {
		b, _ := os.ReadFile("/proc/sys/net/ipv6/conf/all/forwarding")
		return strings.TrimSpace(string(b)) == "1"
	}
	value, _ := sysctl{iface: iface, name: "forwarding"}.read()
	return value == "1"
}

// Forwards reports whether the kernel forwards what comes in on any interface.
func Forwards() bool {
	value, _ := sysctl{iface: "all", name: "forwarding"}.read()
	return value == "1"
}

func memoChain() *nftables.Chain {
	return &nftables.Chain{Table: newFamily(false).table, Name: "sysctls"}
}

// EnableRelaying sets the sysctls that a mesh router needs.
func (t *Table) EnableRelaying(interfaces, lans []string) (Sysctls, error) {
	return t.set(relaying(interfaces, lans))
}

// QuickenARP sets those of them that another routing daemon would not.
func (t *Table) QuickenARP(interfaces []string) (Sysctls, error) {
	return t.set(quickening(interfaces))
}

// TolerateGaps lets connections go round this node and come back.
func (t *Table) TolerateGaps() (Sysctls, error) { return t.set([]sysctl{liberalTCP}) }

// set first writes the old values into the table, as comments in a chain that no packet
// enters. They then outlive a crash, and end with the namespace or a reboot as the sysctls do.
func (t *Table) set(wanted []sysctl) (Sysctls, error) {
	var old Sysctls
	var changes []sysctl
	for _, s := range wanted {
		value, err := s.read()
		if errors.Is(err, os.ErrNotExist) && s == liberalTCP {
			// Connection tracking may be loaded later, with its default. MendSysctls then sets it.
			old = append(old, change{sysctl: sysctl{s.iface, s.name, "0"}})
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("cannot read a sysctl: %w", err)
		}
		if value != s.value {
			was := change{sysctl: sysctl{s.iface, s.name, value}}
			if iface, err := net.InterfaceByName(s.iface); err == nil {
				was.index = iface.Index
			}
			old, changes = append(old, was), append(changes, s)
		}
	}
	t.sysctls = append(t.sysctls, wanted...)
	if err := t.extend(func() error { return t.remember(old) }); err != nil {
		return nil, err
	}
	for i, s := range changes {
		if err := s.write(); err != nil {
			return nil, errors.Join(fmt.Errorf("cannot set a sysctl: %w", err), old[:i].Restore())
		}
	}
	return old, nil
}

// MendSysctls sets again those that have been changed since, and returns their names. It leaves ARP's timer
// alone unless that is back at its default, and so is not the operator's own.
func (t *Table) MendSysctls() (mended []string) {
	var quickened []string
	for _, s := range t.sysctls {
		if s.name != "retrans_time_ms" {
			continue
		}
		if timer, _ := s.read(); timer == "1000" {
			quickened = append(quickened, s.iface)
		}
	}
	for _, s := range t.sysctls {
		if _, isARP := quickARP[s.name]; isARP && !slices.Contains(quickened, s.iface) {
			continue
		}
		if value, err := s.read(); err == nil && value != s.value && s.write() == nil {
			mended = append(mended, s.String())
		}
	}
	return mended
}

func (t *Table) remember(old Sysctls) error {
	chain := t.conn.AddChain(memoChain())
	for _, s := range old {
		t.conn.AddRule(&nftables.Rule{
			Table: chain.Table, Chain: chain, Exprs: []expr.Any{&expr.Verdict{Kind: expr.VerdictReturn}},
			UserData: userdata.AppendString(nil, userdata.TypeComment, s.String()),
		})
	}
	return t.conn.commit()
}

// LeftSysctls returns what a daemon that crashed had changed.
func (t *Table) LeftSysctls() (left Sysctls) {
	chain := memoChain()
	rules, _ := t.conn.GetRules(chain.Table, chain) // with no table, nothing was left
	for _, rule := range rules {
		comment, _ := userdata.GetString(rule.UserData, userdata.TypeComment)
		if s, ok := parseSysctl(comment); ok {
			left = append(left, change{sysctl: s})
		}
	}
	return left
}

// Restore puts back the old values, of the interfaces that still exist.
func (old Sysctls) Restore() (err error) {
	for _, s := range old {
		if iface, err := net.InterfaceByIndex(s.index); err == nil {
			s.iface = iface.Name
		} else if s.index != 0 {
			continue
		}
		if failure := s.write(); failure != nil && !errors.Is(failure, os.ErrNotExist) {
			err = errors.Join(err, fmt.Errorf("cannot restore a sysctl: %w", failure))
		}
	}
	return err
}
