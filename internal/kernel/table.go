package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"

	"github.com/ulfra/ulfra/internal/airflag"
)

// Table is our part of nftables. One goroutine must own it.
type Table struct {
	conn      *nftables.Conn
	socket    *netlink.Conn
	own       Identity
	families  []*family
	copying   *copying
	flag      numberFlag
	links     airflag.Links
	statement int // the one of queueStatements that this kernel has
	flows     []*flowRules
}

// OpenTable connects to nftables, and changes nothing yet.
func OpenTable(own Identity) (*Table, error) {
	t := &Table{own: own}
	if err := t.dial(); err != nil {
		return nil, err
	}
	if _, err := t.conn.ListTablesOfFamily(nftables.TableFamilyIPv4); err != nil {
		t.Close()
		return nil, noNftables(err)
	}
	return t, nil
}

var errNoStatement = fmt.Errorf("%w: nftables has neither queue nor NFQUEUE in this kernel (OpenWrt: install kmod-nft-queue)", ErrNoQueue)

func noNftables(err error) error {
	return fmt.Errorf("%w: no nftables in this kernel (OpenWrt: install kmod-nft-core): %w", ErrNoQueue, err)
}

// The connection lasts, because closing one waits for the kernel's RCU.
func (t *Table) dial() (err error) {
	t.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		t.socket = c
		return c.SetWriteBuffer(4 << 20) // a batch is one message
	}))
	if err != nil {
		return noNftables(err)
	}
	return nil
}

// commit sends the batch. After a failure the library may have left replies
// unread, or wait for some that never come, so the connection is renewed.
func (t *Table) commit() error {
	_ = t.socket.SetReadDeadline(time.Now().Add(5 * time.Second))
	err := t.conn.Flush()
	_ = t.socket.SetReadDeadline(time.Time{})
	if err != nil {
		t.Close()
		return errors.Join(err, t.dial())
	}
	return nil
}

// Close ends the connection, and leaves the table as it is.
func (t *Table) Close() { _ = t.conn.CloseLasting() }

// Install replaces any table of ours by an empty one that feeds the queue.
// IPv6 is left out on a kernel that cannot filter it.
func (t *Table) Install(queue uint16) (err error) {
	t.families, t.flows = nil, nil
	for i, statement := range queueStatements(queue) {
		if err = t.install(newFamily(false), statement); err == nil {
			t.statement = i
			_ = t.install(newFamily(true), statement)
			return nil
		}
	}
	if errors.Is(err, os.ErrNotExist) {
		return errNoStatement
	}
	return fmt.Errorf("cannot add nftables table %s: %w", TableName, err)
}

func (t *Table) install(f *family, queue expr.Any) error {
	t.discard(f)
	t.conn.AddTable(f.table)
	if err := errors.Join(f.build(t.conn, queue, t.own), t.commit()); err != nil {
		return err
	}
	t.families = append(t.families, f)
	// This fails where nftables has no connection tracking, and so no NAT.
	f.buildUntracking(t.conn)
	_ = t.commit()
	return nil
}

// discard adds the table first, so that deleting it cannot fail.
func (t *Table) discard(f *family) { t.conn.DelTable(t.conn.AddTable(f.table)) }

// Remove deletes our tables, whichever run of the daemon made them.
func (t *Table) Remove() error {
	defer t.forgetFlag()
	t.families = nil
	t.discard(newFamily(true))
	_ = t.commit() // fails where there is no IPv6, and so no table
	t.discard(newFamily(false))
	if err := t.commit(); err != nil {
		return fmt.Errorf("cannot remove nftables table %s: %w", TableName, err)
	}
	return nil
}

// Used returns the tracked destinations that were lately sent a packet.
func (t *Table) Used() (used []netip.Addr, err error) {
	for _, f := range t.families {
		elements, err := t.conn.GetSetElements(f.used)
		if err != nil {
			return nil, err
		}
		for _, e := range elements {
			if address, ok := netip.AddrFromSlice(e.Key); ok {
				used = append(used, address)
			}
		}
	}
	return used, nil
}

// FiltersForwarding reports whether a firewall or NAT might treat a forwarded
// packet differently on another interface. In doubt, it says yes.
func (t *Table) FiltersForwarding() bool {
	for _, legacy := range []string{"/proc/thread-self/net/ip_tables_names", "/proc/thread-self/net/ip6_tables_names"} {
		if names, _ := os.ReadFile(legacy); len(names) > 0 {
			return true
		}
	}
	chains, err := t.conn.ListChains()
	return err != nil || slices.ContainsFunc(chains, func(c *nftables.Chain) bool {
		isIP := slices.Contains([]nftables.TableFamily{nftables.TableFamilyIPv4, nftables.TableFamilyIPv6, nftables.TableFamilyINet}, c.Table.Family)
		return isIP && c.Table.Name != TableName && c.Hooknum != nil && (*c.Hooknum == *nftables.ChainHookForward || *c.Hooknum == *nftables.ChainHookPostrouting)
	})
}
