package kernel

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/fib"
)

// Timeouts of the sets that the packet path writes.
const (
	seenTimeout = 500 * time.Millisecond
	usedTimeout = 2 * time.Second
	// redirectedTimeout outlasts the longest hold.
	redirectedTimeout = 61 * time.Second
)

// maxRedirected is how many pairs of hosts are noted as having NAT between them.
const maxRedirected = 4096

// first is the register at which a key begins.
const first = unix.NFT_REG32_00

// family is our table for one version of IP.
type family struct {
	table *nftables.Table
	size  uint32 // of an address

	unrouted, early                      rangeSet
	held, troubled, awaited              *nftables.Set
	lease, bypassed, diverted, expedited *nftables.Set
	fastPath, seen, used, vetted         *nftables.Set
	redirected                           *nftables.Set

	gates   [2]gate
	isUsed  bool // it had a flow at the last poll
	isOpen  bool // the gates are
	restore *nftables.Chain
	marks   []uint32 // that restore gives back, by number

	noteNAT  *nftables.Chain
	notesNAT bool // it has its rules
}

// gate is a chain that is empty, and so costs a packet next to nothing, until there is a use for the one behind it.
type gate struct {
	*nftables.Chain
	behind *nftables.Chain
}

func newFamily(ipv6 bool) *family {
	f := &family{table: &nftables.Table{Name: TableName, Family: nftables.TableFamilyIPv4}, size: 4}
	address := nftables.TypeIPAddr
	if ipv6 {
		f.table.Family, f.size, address = nftables.TableFamilyIPv6, 16, nftables.TypeIP6Addr
	}
	set := func(name string, s nftables.Set, key ...nftables.SetDatatype) *nftables.Set {
		s.Table, s.Name, s.KeyType = f.table, name, key[0]
		if len(key) > 1 {
			s.KeyType = nftables.MustConcatSetType(key...)
		}
		return &s
	}
	written := func(size uint32, timeout time.Duration) nftables.Set {
		return nftables.Set{Dynamic: true, HasTimeout: true, Timeout: timeout, Size: size}
	}
	flow := []nftables.SetDatatype{address, address, nftables.TypeIFIndex, nftables.TypeMark}
	ranges := nftables.Set{Interval: true}
	timed := nftables.Set{HasTimeout: true}
	f.unrouted.Set, f.early.Set = set("unrouted", ranges, address), set("early", ranges, address)
	f.held, f.awaited = set("held", nftables.Set{}, flow...), set("awaited", nftables.Set{}, address)
	f.troubled = set("troubled", nftables.Set{}, nftables.TypeIFIndex, address)
	f.lease, f.bypassed, f.diverted = set("lease", timed, nftables.TypeNFProto), set("bypassed",
		timed, address, address), set("diverted", timed, flow...)
	f.expedited = set("expedited", timed, address)
	f.fastPath, f.seen = set("fast_path", nftables.Set{Size: maxFastPath}, address), set("seen", written(2*maxFastPath, seenTimeout), address)
	f.used = set("used", written(fib.MaxTraffic, usedTimeout), append(slices.Clip(flow), address)...)
	f.vetted = set("vetted", written(maxFastPath, usedTimeout), address, address,
		nftables.TypeIFIndex, nftables.TypeInetProto, nftables.TypeInetService)
	f.redirected = set("redirected", written(maxRedirected, redirectedTimeout), address, address)
	return f
}

func (f *family) sets() []*nftables.Set {
	return []*nftables.Set{
		f.unrouted.Set, f.early.Set, f.held, f.troubled, f.awaited, f.lease, f.bypassed,
		f.diverted, f.expedited, f.fastPath, f.seen, f.used, f.vetted, f.redirected,
	}
}

func (f *family) has(address netip.Addr) bool { return address.BitLen() == 8*int(f.size) }

// words returns how many registers some addresses take.
func (f *family) words(addresses uint32) uint32 { return addresses * f.size / 4 }

// destinationAt is where the header has the destination. The source comes just before it.
func (f *family) destinationAt() uint32 {
	if f.size == 4 {
		return offsetDestination
	}
	return 24
}

// The next few load keys into the registers.

func (f *family) destination() []expr.Any { return []expr.Any{load(first, f.destinationAt(), f.size)} }

func (f *family) ends() []expr.Any {
	return append(f.destination(), load(first+f.words(1), f.destinationAt()-f.size, f.size))
}

// flow is a fib.Selector.
func (f *family) flow() []expr.Any {
	return append(f.ends(), &expr.Meta{Key: expr.MetaKeyIIF, Register: first + f.words(2)},
		&expr.Meta{Key: expr.MetaKeyMARK, Register: first + f.words(2) + 1})
}

// passage is what a firewall would judge a packet's way out by.
func (f *family) passage() []expr.Any {
	at := first + f.words(2)
	return append(f.ends(), &expr.Meta{Key: expr.MetaKeyOIF, Register: at}, &expr.Meta{Key: expr.MetaKeyL4PROTO, Register: at + 1},
		&expr.Payload{DestRegister: at + 2, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2})
}

func (f *family) nextHop(word uint32) []expr.Any {
	if f.size == 4 {
		return []expr.Any{&expr.Rt{Register: first + word, Key: expr.RtNexthop4}}
	}
	return []expr.Any{&expr.Rt{Register: first + word, Key: expr.RtNexthop6}}
}

func in(s *nftables.Set) []expr.Any {
	return []expr.Any{&expr.Lookup{SourceRegister: first, SetName: s.Name, SetID: s.ID}}
}

func update(s *nftables.Set) []expr.Any {
	return []expr.Any{&expr.Dynset{SrcRegKey: first, SetName: s.Name, SetID: s.ID, Operation: unix.NFT_DYNSET_OP_UPDATE}}
}

func word(n int) []byte { return binary.NativeEndian.AppendUint32(nil, uint32(n)) }

func flowKey(s fib.Selector) []byte {
	return binary.NativeEndian.AppendUint32(slices.Concat(s.Destination.AsSlice(), s.Source.AsSlice(), word(s.In)), s.Mark)
}

// readUse undoes flowKey, and reads the next hop that follows it.
func (f *family) readUse(key []byte) (t fib.Traffic, ok bool) {
	if len(key) != 3*int(f.size)+8 {
		return t, false
	}
	t.Destination, _ = netip.AddrFromSlice(key[:f.size])
	t.Source, _ = netip.AddrFromSlice(key[f.size : 2*f.size])
	rest := key[2*f.size:]
	t.In, t.Mark = int(int32(binary.NativeEndian.Uint32(rest))), binary.NativeEndian.Uint32(rest[4:])
	t.Via.Address, _ = netip.AddrFromSlice(rest[8:])
	return t, true
}
