package air

import (
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A tap does not show a packet's priority. So a rule on its way out flips a bit, and the medium undoes
// that. For IPv4 that is in the header's checksum: the daemon's log sees the packet after that rule, and
// reads every other field. For ulfra's own frames it is in the source address.
// Those are urgent as a rule, so another bit shows one that has no priority.
const checksumAt, sourceAt, flipped, ordinary = 10, 6, 1, 4

// showPriority adds that rule in the thread's namespace.
// It needs Linux 5.16; on an older one it reports false, and the queue goes by what a frame holds.
func showPriority() bool {
	c := &nftables.Conn{}
	table := c.AddTable(&nftables.Table{Name: "radio", Family: nftables.TableFamilyNetdev})
	chain := c.AddChain(&nftables.Chain{
		Table: table, Name: "priority", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookEgress,
		Priority: nftables.ChainPriorityLast, Device: testbed.Interface,
	})
	flip := func(etherType uint16, priority uint32, field expr.Payload, bit byte) {
		c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
			&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: 1},
			&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binaryutil.NativeEndian.PutUint32(priority)},
			&expr.Meta{Key: expr.MetaKeyPROTOCOL, Register: 1},
			&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binaryutil.BigEndian.PutUint16(etherType)},
			&expr.Payload{DestRegister: 1, Base: field.Base, Offset: field.Offset, Len: 2},
			&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 2, Mask: []byte{0xff, 0xff}, Xor: []byte{bit, 0}},
			&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: field.Base, Offset: field.Offset, Len: 2},
		}})
	}
	flip(dot11.IPv4, mesh.VideoPriority, expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: checksumAt}, flipped)
	source := expr.Payload{Base: expr.PayloadBaseLLHeader, Offset: sourceAt}
	for _, etherType := range []uint16{dot11.Ulfra, mesh.PeerEtherType} {
		flip(etherType, mesh.VideoPriority, source, flipped)
		flip(etherType, 0, source, ordinary)
	}
	return c.Flush() == nil
}

// takeAccess returns the queue that a frame's priority chooses, if it has one, and puts its bit back.
func takeAccess(frame []byte, f dot11.Frame, byContent medium.Access) medium.Access {
	if f.EtherType == dot11.Ulfra || f.EtherType == mesh.PeerEtherType {
		bits := frame[sourceAt] & (flipped | ordinary)
		frame[sourceAt] ^= bits
		return map[byte]medium.Access{0: medium.Voice, flipped: medium.Video, ordinary: medium.BestEffort}[bits]
	}
	if takePriority(f) {
		return medium.Video
	}
	return byContent
}

// takePriority reports whether a packet's bit was flipped.
func takePriority(f dot11.Frame) (video bool) {
	h, err := ippacket.Parse(f.Payload)
	if f.EtherType != dot11.IPv4 || err != nil {
		return false
	}
	// A filter may have updated the checksum since, and carried into that bit.
	// It is then still wrong by as much, and any other error is left in it.
	header := f.Payload[:h.Offset]
	if wrongBy := ippacket.Checksum(header); wrongBy != flipped<<8 && ^wrongBy != flipped<<8 {
		return false
	}
	clear(header[checksumAt:][:2])
	binary.BigEndian.PutUint16(header[checksumAt:], ippacket.Checksum(header))
	return true
}
