package kernel

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/ulfra/ulfra/internal/core/fib"
	"github.com/ulfra/ulfra/internal/linux/bpf/airflag"
)

// Table is our part of nftables. One goroutine must own it.
type Table struct {
	conn       *batch
	interfaces []int // of the mesh
	queue      uint16
	statement  int // the one of queueStatements that this kernel has
	families   []*family
	// extensions are the steps that have added to the table since Install. Repair repeats them.
	extensions []func() error

	othersCommits uint32
	surveyed      time.Time

	sysctls []sysctl // as they are to be
	copying *copying
	flag    numberFlag
	links   airflag.Links
	flows   []*flowRules

	// What the kernel has of the last filter, besides the families' sets.
	has       fib.Filter
	isNew     bool // its sets may have anything
	bypasses  []fib.Override
	expedited []fib.Expedited
}

// OpenTable connects to nftables, and changes nothing yet.
func OpenTable(interfaces []int) (*Table, error) {
	conn, err := openBatch()
	if err != nil {
		return nil, err
	}
	t := &Table{conn: conn, interfaces: interfaces}
	if _, err := conn.ListTablesOfFamily(nftables.TableFamilyIPv4); err != nil {
		t.Close()
		return nil, noNftables(err)
	}
	return t, nil
}

var errNoStatement = fmt.Errorf("%w: nftables has neither queue nor NFQUEUE in this kernel (OpenWrt: install kmod-nft-queue)", ErrNoQueue)

func noNftables(err error) error {
	return fmt.Errorf("%w: no nftables in this kernel (OpenWrt: install kmod-nft-core): %w", ErrNoQueue, err)
}

// Close ends the connection, and leaves the table as it is.
func (t *Table) Close() { _ = t.conn.CloseLasting() }

// Install replaces any table of ours by an empty one that feeds the queue.
func (t *Table) Install(queue uint16) error {
	t.queue = queue
	return t.install(t.discard)
}

// install leaves IPv6 out on a kernel that cannot filter it. clean removes the old rules, in the batch that adds the new.
func (t *Table) install(clean func(*family)) (err error) {
	t.families = nil
	t.flows = nil
	t.copying = nil
	t.has = fib.Filter{}
	t.isNew = true
	for i, statement := range queueStatements(t.queue) {
		if err = t.installFamily(newFamily(false), statement, clean); err == nil {
			t.statement = i
			_ = t.installFamily(newFamily(true), statement, clean)
			return nil
		}
	}
	if errors.Is(err, os.ErrNotExist) {
		return errNoStatement
	}
	return fmt.Errorf("cannot add nftables table %s: %w", TableName, err)
}

func (t *Table) installFamily(f *family, queue expr.Any, clean func(*family)) error {
	clean(f)
	t.conn.AddTable(f.table)
	if err := errors.Join(f.build(t.conn, queue, t.interfaces), t.conn.commit()); err != nil {
		return err
	}
	t.families = append(t.families, f)
	// This fails where nftables has no connection tracking, and so no NAT.
	f.buildUntracking(t.conn)
	_ = t.conn.commit()
	return nil
}

// extend runs a step that adds to the table, and keeps it for Repair.
func (t *Table) extend(step func() error) error {
	err := step()
	if err == nil {
		t.extensions = append(t.extensions, step)
	}
	return err
}

// surveyInterval is the longest time for which the ruleset is taken to be as it was.
// A batch of ours that changed nothing could hide one of another program's.
const surveyInterval = 30 * time.Second

// MayHaveChanged reports whether another program may have changed any table since it was last called.
func (t *Table) MayHaveChanged(now time.Time) bool {
	commits, known := t.conn.othersCommits()
	if known && commits == t.othersCommits && now.Sub(t.surveyed) < surveyInterval {
		return false
	}
	t.othersCommits, t.surveyed = commits, now
	return true
}

// IsIntact reports whether the table still has all its rules. It looks twice, because
// a listing may come out short if another program changes its own rules meanwhile.
func (t *Table) IsIntact() bool {
	for range 2 {
		if t.conn.hasAllRules() {
			return true
		}
	}
	return false
}

// Repair writes all the rules again, and has the next Set send the whole filter. It keeps the
// chains that are there if it can, since the kernel drops every queued packet when a hook is removed.
func (t *Table) Repair(now time.Time) error {
	err := t.install(func(f *family) { t.conn.FlushTable(t.conn.AddTable(f.table)) })
	if err != nil {
		err = t.install(t.discard)
	}
	if err != nil {
		return err
	}
	for _, f := range t.families {
		f.unrouted.unknown, f.early.unknown = true, true
	}
	for _, step := range t.extensions {
		err = errors.Join(err, step())
	}
	return errors.Join(err, t.writeBypassed(now))
}

// discard adds the table first, so that deleting it cannot fail.
func (t *Table) discard(f *family) { t.conn.DelTable(t.conn.AddTable(f.table)) }

// Exists reports whether the kernel has a table of ours, whichever run of the daemon made it.
func (t *Table) Exists() bool {
	tables, _ := t.conn.ListTables()
	return slices.ContainsFunc(tables, func(table *nftables.Table) bool { return table.Name == TableName })
}

// Remove deletes our tables, whichever run of the daemon made them.
func (t *Table) Remove() error {
	defer t.forgetFlag()
	t.families = nil
	t.discard(newFamily(true))
	_ = t.conn.commit() // fails where there is no IPv6, and so no table
	t.discard(newFamily(false))
	if err := t.conn.commit(); err != nil {
		return fmt.Errorf("cannot remove nftables table %s: %w", TableName, err)
	}
	return nil
}

// FiltersForwarding reports whether a firewall or NAT might treat a forwarded
// packet differently on another interface. In doubt, it says yes.
func (t *Table) FiltersForwarding() bool {
	chains, inDoubt := t.othersChains("")
	return inDoubt || slices.ContainsFunc(chains, func(c *nftables.Chain) bool {
		return *c.Hooknum == *nftables.ChainHookForward || *c.Hooknum == *nftables.ChainHookPostrouting
	})
}

// othersChains returns the base chains for IP that are not ours.
// It is in doubt if legacy iptables has the named table, or with no name any.
func (t *Table) othersChains(legacyTable string) (chains []*nftables.Chain, inDoubt bool) {
	for _, legacy := range []string{"/proc/thread-self/net/ip_tables_names", "/proc/thread-self/net/ip6_tables_names"} {
		if names, _ := os.ReadFile(legacy); strings.Contains(string(names), legacyTable+"\n") {
			return nil, true
		}
	}
	chains, err := t.conn.ListChains()
	return slices.DeleteFunc(chains, func(c *nftables.Chain) bool {
		isIP := slices.Contains([]nftables.TableFamily{nftables.TableFamilyIPv4, nftables.TableFamilyIPv6, nftables.TableFamilyINet},
			c.Table.Family)
		return !isIP || c.Table.Name == TableName || c.Hooknum == nil
	}), err != nil
}
