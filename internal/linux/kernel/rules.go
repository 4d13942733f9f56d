package kernel

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// TableName is the name of our nftables table, in the ip and ip6 families.
const TableName = "ulfra"

// builder adds the rules of one family.
type builder struct {
	*family
	c          *batch
	interfaces []int // of the mesh

	take *nftables.Chain
}

var (
	accept = verdict(expr.VerdictAccept)
	back   = verdict(expr.VerdictReturn)
)

// build adds the sets and chains. Whether a packet would cross a link in trouble is seen after routing,
// where the kernel has decided. Later packets of its flow are then stopped before routing, since a
// packet that is queued after it keeps its old route, and vanishes if that is replaced meanwhile.
//
//	prerouting:  while anything is held or bypassed: before_routing, and mark for a bypass
//	output:      before_routing; bound for the mesh: as after_routing, with a mark for a bypass
//	postrouting: bound for the mesh: after_routing, note in used, and expedite
//
//	before_routing: flow @held: take; daddr @early and @unrouted: take
//	after_routing:  daddr @unrouted or @awaited: take; next hop @troubled: take
//	take:           note NAT in redirected; while @lease lasts: queue
//
// A busy destination on a healthy route meets just one lookup, in fast_path. All three hooks
// come after destination NAT; output and postrouting come after the firewall, and before source NAT.
func (f *family) build(c *batch, queue expr.Any, interfaces []int) error {
	var err error
	for _, set := range f.sets() {
		err = errors.Join(err, c.AddSet(set, firstElements(set)))
	}
	b := builder{family: f, c: c, interfaces: interfaces}
	b.take, f.noteNAT = b.chain("take"), b.chain("note_nat")
	rule(c, b.take, jump(f.noteNAT))
	rule(c, b.take, []expr.Any{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: first}}, in(f.lease), []expr.Any{queue})

	before := b.chain("before_routing")
	rule(c, before, f.flow(), in(f.held), goTo(b.take))
	rule(c, before, f.destination(), in(f.early.Set), in(f.unrouted.Set), goTo(b.take))
	rule(c, before, f.flow(), in(f.diverted), markForBypass())

	b.buildPrerouting(before)
	b.buildOutput(before)
	b.buildPostrouting()
	return err
}

// firstElements has one that expires at once, for a set that packets write. The kernel makes such a set's table as large as
// its limit, and walks all of it each second. It shrinks that only when an element is removed.
func firstElements(set *nftables.Set) []nftables.SetElement {
	if !set.Dynamic {
		return nil
	}
	return []nftables.SetElement{{Key: make([]byte, set.KeyType.Bytes), Timeout: leastTimeout}}
}

func (b builder) chain(name string) *nftables.Chain {
	return b.c.AddChain(&nftables.Chain{Table: b.table, Name: name})
}

// markForBypass leaves alone a packet that has any bit of our mask.
func markForBypass() []expr.Any {
	return slices.Concat(hasMark(mesh.MarkMask, 0), setMark(mesh.BypassMark, mesh.BypassMark), accept)
}

func (b builder) buildPrerouting(before *nftables.Chain) {
	hook := b.hook(b.c, "prerouting", nftables.ChainTypeFilter, nftables.ChainHookPrerouting, 110)
	arriving := b.chain("arriving")
	b.gates[0] = gate{b.chain("arriving_gate"), arriving}
	rule(b.c, hook, goTo(b.gates[0].Chain))
	rule(b.c, arriving, b.destination(), in(b.fastPath), accept)
	rule(b.c, arriving, jump(before))
	for _, iface := range b.interfaces {
		rule(b.c, arriving, onInterface(expr.MetaKeyIIF, expr.CmpOpEq, iface), b.ends(), in(b.bypassed), markForBypass())
	}
}

func (b builder) buildOutput(before *nftables.Chain) {
	hook := b.hook(b.c, "output", nftables.ChainTypeRoute, nftables.ChainHookOutput, 110)
	local := b.chain("local")
	b.restore = b.chain("restore_mark")
	rule(b.c, hook, hasMark(^uint32(maxReturnMarks-1), returnMark), goTo(b.restore))
	rule(b.c, hook, b.destination(), in(b.fastPath), accept)
	rule(b.c, hook, isCopy(), accept)
	b.buildExemptions(hook)
	rule(b.c, hook, jump(before))
	b.intoMesh(hook, local)
	b.buildAfterRouting(local, func() { rule(b.c, local, b.ends(), in(b.bypassed), markForBypass()) })
}

func (b builder) buildPostrouting() {
	hook := b.hook(b.c, "routed", nftables.ChainTypeFilter, nftables.ChainHookPostrouting, 90)
	leaving := b.chain("leaving_mesh")
	rule(b.c, hook, b.destination(), in(b.fastPath), accept)
	b.intoMesh(hook, leaving)

	// A held flow's packet that comes this far has been released, and has passed the firewall.
	released := b.chain("released")
	rule(b.c, released, b.flow(), in(b.held), b.passage(), update(b.vetted))
	b.gates[1] = gate{b.chain("released_gate"), released}
	rule(b.c, hook, goTo(b.gates[1].Chain))

	use := slices.Concat(b.flow(), b.nextHop(b.words(2)+2), update(b.used))
	expedite := b.buildExpedite()
	rule(b.c, leaving, isCopy(), goTo(expedite))
	b.buildExemptions(leaving)
	rule(b.c, leaving, jump(b.gates[1].Chain))
	rule(b.c, leaving, b.flow(), in(b.held), use)
	rule(b.c, leaving, b.flow(), in(b.held), goTo(expedite))
	b.buildAfterRouting(leaving, func() {})
	rule(b.c, leaving, use)
	rule(b.c, leaving, b.destination(), update(b.seen))
	rule(b.c, leaving, goTo(expedite))
}

func (b builder) intoMesh(from, to *nftables.Chain) {
	for _, iface := range b.interfaces {
		rule(b.c, from, onInterface(expr.MetaKeyOIF, expr.CmpOpEq, iface), goTo(to))
	}
}

// buildAfterRouting calls between after the rules that go by the destination, and before the one that goes by the route.
func (b builder) buildAfterRouting(chain *nftables.Chain, between func()) {
	rule(b.c, chain, b.destination(), in(b.unrouted.Set), goTo(b.take))
	rule(b.c, chain, b.destination(), in(b.awaited), goTo(b.take))
	between()
	rule(b.c, chain, []expr.Any{&expr.Meta{Key: expr.MetaKeyOIF, Register: first}}, b.nextHop(1), in(b.troubled), goTo(b.take))
}

// buildExemptions lets pass what has our mark for that, and the messages that test a link: they must neither wait nor go round it.
func (b builder) buildExemptions(chain *nftables.Chain) {
	rule(b.c, chain, marked(mesh.PassMark), accept)
	class := field(offsetClass, []byte{0xfc}, expr.CmpOpEq, ippacket.NetworkControl)
	ttlAt := uint32(offsetTTL)
	if b.table.Family == nftables.TableFamilyIPv6 {
		class, ttlAt = field(0, []byte{0x0f, 0xc0}, expr.CmpOpEq, ippacket.NetworkControl>>4, 0), 7
		rule(b.c, chain, field(24, []byte{0xff, 0xc0}, expr.CmpOpEq, 0xfe, 0x80), accept)
		rule(b.c, chain, isProtocol(unix.IPPROTO_ICMPV6), []expr.Any{load(1, ttlAt, 1), compare(expr.CmpOpEq, 255)}, accept)
	}
	if b.table.Family == nftables.TableFamilyIPv4 { // the answer to a ping that probes a tunnel
		echoReply := []expr.Any{&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Len: 1}, compare(expr.CmpOpEq, 0)}
		rule(b.c, chain, class, isProtocol(unix.IPPROTO_ICMP), echoReply, accept)
	}
	for _, ttl := range []byte{1, 255} {
		rule(b.c, chain, class, []expr.Any{load(1, ttlAt, 1), compare(expr.CmpOpEq, ttl)}, accept)
	}
}

// buildUntracking comes before reassembly too, which would keep a lone fragment.
func (f *family) buildUntracking(c *batch) {
	chain := f.hook(c, "untrack", nftables.ChainTypeFilter, nftables.ChainHookOutput, -450)
	rule(c, chain, hasTag(^uint32(0), tagResent), []expr.Any{&expr.Notrack{}})
}

func isCopy() []expr.Any { return hasTag(^uint32(tagResent^tagReleased), tagReleased) }

func hasTag(bits uint32, t tag) []expr.Any {
	return hasBits(&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: 1}, bits, uint32(t))
}

func (f *family) hook(c *batch, name string, kind nftables.ChainType,
	hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
	return c.AddChain(&nftables.Chain{Table: f.table, Name: name, Type: kind, Hooknum: hook, Priority: &priority})
}

// queueStatements are the two ways to queue; a kernel may have either. Both let
// packets pass when no daemon listens.
func queueStatements(number uint16) []expr.Any {
	const bypass = 1
	info := make(xt.Unknown, 8) // struct xt_NFQ_info_v3, padded
	for i, field := range []uint16{number, 1, bypass} {
		binary.NativeEndian.PutUint16(info[2*i:], field)
	}
	return []expr.Any{
		&expr.Queue{Num: number, Flag: expr.QueueFlagBypass},
		&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info},
	}
}
