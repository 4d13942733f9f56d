package kernel

import (
	"encoding/binary"
	"errors"
	"maps"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// batch is a connection to nftables that counts the rules which it has given each of our
// chains, so that their loss can be noticed. Nothing is sent until commit.
type batch struct {
	*nftables.Conn
	socket             *netlink.Conn
	committed, pending map[chainName]int
	hasChanges         bool   // since the last commit
	commits            uint32 // that had any
}

type chainName struct {
	family nftables.TableFamily
	table  string
	chain  string
}

func nameOf(c *nftables.Chain) chainName { return chainName{c.Table.Family, c.Table.Name, c.Name} }

func openBatch() (*batch, error) {
	b := &batch{committed: map[chainName]int{}, pending: map[chainName]int{}}
	return b, b.dial()
}

// dial makes a connection that lasts, because closing one waits for the kernel's RCU. If it
// fails, the old connection stays: once closed, that dials afresh for each request.
func (b *batch) dial() error {
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		b.socket = c
		return c.SetWriteBuffer(4 << 20) // a batch is one message
	}))
	if err != nil {
		return noNftables(err)
	}
	b.Conn = conn
	return nil
}

// commit sends the batch. After a failure the library may have left replies
// unread, or wait for some that never come, so the connection is renewed.
func (b *batch) commit() error {
	if b.hasChanges {
		b.hasChanges = false
		b.commits++
	}
	_ = b.socket.SetReadDeadline(time.Now().Add(5 * time.Second))
	err := b.Flush()
	_ = b.socket.SetReadDeadline(time.Time{})
	if err == nil {
		clear(b.committed)
		maps.Copy(b.committed, b.pending)
		return nil
	}
	b.pending = maps.Clone(b.committed)
	_ = b.CloseLasting()
	return errors.Join(err, b.dial())
}

// These three are all that a healthy node sends. A batch with any other change goes uncounted, and is taken for another program's.

func (b *batch) SetAddElements(s *nftables.Set, elements []nftables.SetElement) error {
	b.hasChanges = true
	return b.Conn.SetAddElements(s, elements)
}

func (b *batch) SetDeleteElements(s *nftables.Set, elements []nftables.SetElement) error {
	b.hasChanges = true
	return b.Conn.SetDeleteElements(s, elements)
}

func (b *batch) FlushSet(s *nftables.Set) {
	b.hasChanges = true
	b.Conn.FlushSet(s)
}

// othersCommits changes when another program commits a batch. It reports false if the kernel does not say.
func (b *batch) othersCommits() (uint32, bool) {
	replies, err := b.request(nftables.TableFamilyUnspecified, unix.NFT_MSG_GETGEN, 0, nil)
	if err != nil || len(replies) == 0 || len(replies[0].Data) < 4 {
		return 0, false
	}
	attributes, _ := netlink.UnmarshalAttributes(replies[0].Data[4:])
	for _, a := range attributes {
		if a.Type == unix.NFTA_GEN_ID && len(a.Data) == 4 {
			return binary.BigEndian.Uint32(a.Data) - b.commits, true
		}
	}
	return 0, false
}

func (b *batch) AddRule(r *nftables.Rule) {
	b.pending[nameOf(r.Chain)]++
	b.Conn.AddRule(r)
}

func (b *batch) InsertRule(r *nftables.Rule) {
	b.pending[nameOf(r.Chain)]++
	b.Conn.InsertRule(r)
}

func (b *batch) FlushChain(c *nftables.Chain) {
	delete(b.pending, nameOf(c))
	b.Conn.FlushChain(c)
}

func (b *batch) FlushTable(t *nftables.Table) {
	b.forget(t)
	b.Conn.FlushTable(t)
}

func (b *batch) DelTable(t *nftables.Table) {
	b.forget(t)
	b.Conn.DelTable(t)
}

func (b *batch) forget(t *nftables.Table) {
	maps.DeleteFunc(b.pending, func(name chainName, _ int) bool { return name.family == t.Family && name.table == t.Name })
}

// hasAllRules reports whether our tables still have as many rules as they were given.
func (b *batch) hasAllRules() bool {
	wanted := map[nftables.TableFamily]int{}
	for name, count := range b.committed {
		wanted[name.family] += count
	}
	// Each family needs a request, since the kernel lists only the first table that has the name.
	table, _ := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.NFTA_RULE_TABLE, Data: []byte(TableName + "\x00")}})
	for family, count := range wanted {
		rules, err := b.request(family, unix.NFT_MSG_GETRULE, netlink.Dump, table)
		if err != nil || len(rules) < count {
			return false
		}
	}
	return true
}

// hasElement looks one key up, where the library would list the whole set. It reports false if the set is gone.
func (b *batch) hasElement(s *nftables.Set, key []byte) bool {
	encoder := netlink.NewAttributeEncoder()
	encoder.String(unix.NFTA_SET_ELEM_LIST_TABLE, s.Table.Name)
	encoder.String(unix.NFTA_SET_ELEM_LIST_SET, s.Name)
	value, _ := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.NFTA_DATA_VALUE, Data: key}}) // a key is short
	for _, level := range []uint16{unix.NFTA_SET_ELEM_KEY, unix.NFTA_LIST_ELEM} {
		value, _ = netlink.MarshalAttributes([]netlink.Attribute{{Type: netlink.Nested | level, Data: value}})
	}
	encoder.Bytes(netlink.Nested|unix.NFTA_SET_ELEM_LIST_ELEMENTS, value)
	attributes, _ := encoder.Encode()
	_, err := b.request(s.Table.Family, unix.NFT_MSG_GETSETELEM, 0, attributes)
	return err == nil
}

func (b *batch) request(family nftables.TableFamily, kind netlink.HeaderType,
	flags netlink.HeaderFlags, attributes []byte) ([]netlink.Message, error) {
	return b.socket.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | kind, Flags: netlink.Request | flags},
		Data:   append([]byte{byte(family), unix.NFNETLINK_V0, 0, 0}, attributes...),
	})
}
