package air

import (
	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"

	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/mesh"
)

// A tap does not show a packet's priority. So a rule on its way out sets a bit that no source address has, and the medium clears it.
const sourceAt, videoBit = 6, 1

// showPriority adds that rule in the thread's namespace. It needs Linux 5.16; on an older one the queue goes by the DSCP alone.
func showPriority() {
	c := &nftables.Conn{}
	table := c.AddTable(&nftables.Table{Name: "radio", Family: nftables.TableFamilyNetdev})
	chain := c.AddChain(&nftables.Chain{
		Table: table, Name: "priority", Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookEgress, Priority: nftables.ChainPriorityLast, Device: testbed.Interface,
	})
	c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
		&expr.Meta{Key: expr.MetaKeyPRIORITY, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binaryutil.NativeEndian.PutUint32(mesh.VideoPriority)},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: sourceAt, Len: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{^byte(videoBit)}, Xor: []byte{videoBit}},
		&expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: sourceAt, Len: 1},
	}})
	_ = c.Flush()
}

// takePriority reports whether a frame had the bit.
func takePriority(frame []byte) (video bool) {
	video = frame[sourceAt]&videoBit != 0
	frame[sourceAt] &^= videoBit
	return video
}
