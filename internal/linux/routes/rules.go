package routes

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// Our routing tables. No routing daemon reads them, so none passes their routes on.
const (
	// BypassTable is reached only by the bypass mark. Our nftables rules stop giving that by themselves, so a bypass cannot outlive its time.
	BypassTable = 654
	// placeholderTable is the last resort, for packets that no other rule has found a route for.
	placeholderTable = 655
	// forcedTable has a route only while copies with ForcedMark are being sent.
	forcedTable = 656
)

// ForcedMark is the whole mark of a copy that is to take the hop given to Force.
const ForcedMark = mesh.PassMark | 0x756c66

// policy is one of our routing rules. Those that test a mark come before any of the operator's.
type policy struct {
	priority, table int
	mark, mask      uint32
}

var (
	bypassRule      = policy{1, BypassTable, mesh.BypassMark, mesh.MarkMask}
	forcedRule      = policy{1, forcedTable, ForcedMark, math.MaxUint32}
	placeholderRule = policy{math.MaxInt32 - 1, placeholderTable, 0, 0}
	ourRules        = []policy{bypassRule, forcedRule, placeholderRule}
)

func (p policy) in(family int) *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Table = family, p.priority, p.table
	if p.mask != 0 {
		rule.Mark, rule.Mask = p.mark, &p.mask
	}
	return rule
}

func sweepRules() {
	for _, p := range ourRules {
		_, _ = netlink.RuleDel(p.in(netlink.FAMILY_V4)), netlink.RuleDel(p.in(netlink.FAMILY_V6)) // there may be none
	}
}

// Clashes reports whether another's rule leads to one of our tables, or would take the packets that we have marked for a bypass.
func Clashes(r netlink.Rule) bool {
	ours := slices.ContainsFunc(ourRules, func(p policy) bool { return r.Priority == p.priority && r.Table == p.table && r.Mark == p.mark })
	return !ours && ((r.Table >= BypassTable && r.Table <= forcedTable) || r.Mark&mesh.MarkMask == mesh.BypassMark)
}

// need adds a rule at its first use, since any rule slows every lookup of a kernel that had none.
func (w *Overrides) need(p policy) error {
	if slices.Contains(w.rules, p) {
		return nil
	}
	_, err := w.addRule(p)
	if err == nil {
		w.rules = append(w.rules, p)
	}
	return err
}

func (w *Overrides) addRule(p policy) (wasMissing bool, err error) {
	wasMissing = w.handle.RuleAdd(p.in(netlink.FAMILY_V6)) == nil // the kernel may have no IPv6
	err = w.handle.RuleAdd(p.in(netlink.FAMILY_V4))
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return wasMissing, fmt.Errorf("cannot add a routing rule: %w", err)
	}
	return wasMissing || err == nil, nil
}

// EnableBypasses adds the rules that lead to their table.
func (w *Overrides) EnableBypasses() error { return w.need(bypassRule) }

// SplitsFlows reports whether a rule, or the hash of routes with several next hops, looks at a packet's protocol, ports, class or user.
func SplitsFlows() bool {
	rules, _ := netlink.RuleList(netlink.FAMILY_ALL) // a kernel may have no rules
	split := slices.ContainsFunc(rules, func(r netlink.Rule) bool {
		return r.IPProto != 0 || r.Sport != nil || r.Dport != nil || r.Tos != 0 || r.UIDRange != nil
	})
	for _, family := range []string{"ipv4", "ipv6"} {
		policy, err := os.ReadFile("/proc/sys/net/" + family + "/fib_multipath_hash_policy")
		split = split || (err == nil && !bytes.HasPrefix(policy, []byte("0")))
	}
	return split
}

// Discarding returns the priorities of the rules that refuse all packets from an interface, ahead of any rule that looks them up.
func Discarding(iface string) (priorities []int) {
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		rules, _ := netlink.RuleList(family) // with none, nothing is discarded
		for _, r := range rules {
			applies := (r.IifName == "" || r.IifName == iface) && r.OifName == "" && r.Mark == 0 && !r.Invert && r.Table != unix.RT_TABLE_LOCAL
			takesAll := r.Src == nil && r.Dst == nil && r.IPProto == 0 && r.Tos == 0 && r.UIDRange == nil
			if applies && r.Table != 0 {
				break
			}
			if applies && takesAll && r.Goto < 0 && !slices.Contains(priorities, r.Priority) {
				priorities = append(priorities, r.Priority)
			}
		}
	}
	return priorities
}
