package steer

import (
	"slices"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Offsets in struct __sk_buff.
const skbType, skbMark, skbProtocol, skbTagged, skbPriority, skbInterface, skbTCIndex = 4, 8, 16, 20, 32, 40, 44

// A rule's key is the interface, the neighbour and the originator. Its value is the frame's two new addresses, and then three words.
const (
	keyNeighbour, keyOriginator, keySize                    = 4, 10, 16
	valueInterface, valuePriority, valueLeastTTL, valueSize = 12, 16, 20, 24
)

// Places on the stack.
const key, scratch = -keySize, -keySize - 8

const (
	ethernetHeader = 14
	loopback       = 1 // its index, in every namespace
	eapol          = 0x888e
	// returned is the traffic-control index of a frame that the daemon has given back. Older kernels clear the mark on that way.
	returned = 0x756c
)

// These registers outlast a call. The kernel's loads from a packet need the first to be R6.
const skb, saved = asm.R6, asm.R7

// The labels.
const next, hold, show, found = "next", "hold", "show", "found"

// leavingBatman holds or steers batman-adv's unicast frames, shows its originator messages to the
// daemon, and turns the frames that the daemon gives back inwards.
func (s *Steering) leavingBatman() asm.Instructions {
	const notReturned = "not returned"
	return slices.Concat(
		begin(),
		asm.Instructions{
			asm.LoadMem(asm.R2, skb, skbMark, asm.Word),
			asm.JEq.Imm(asm.R2, mesh.PassMark, next),
			asm.JNE.Imm(asm.R2, returnMark, notReturned),
			asm.Mov.Imm(asm.R2, 0),
			asm.StoreMem(skb, skbMark, asm.R2, asm.Word),
			asm.Mov.Imm(asm.R2, returned),
			asm.StoreMem(skb, skbTCIndex, asm.R2, asm.Word),
			asm.LoadMem(asm.R1, skb, skbInterface, asm.Word),
		},
		redirect(unix.BPF_F_INGRESS),
		labelled(notReturned, onlyUnicast()), s.whileLeased(), loadKey(0, keyNeighbour),
		loadKey(ethernetHeader+batadv.DestinationOffset, keyOriginator),
		s.lookup(),
		asm.Instructions{
			asm.JNE.Imm(asm.R0, 0, found),
			asm.StoreImm(asm.RFP, key+keyOriginator, 0, asm.Half),
			asm.StoreImm(asm.RFP, key+keyOriginator+2, 0, asm.Word),
		},
		s.lookup(), holdIfFound(),
		labelled(found, detour()), labelled(show, copyToDaemon()), end(daemonMark))
}

// arrivingBatman holds the unicast frames that are filtered, and shows the neighbours' originator messages.
func (s *Steering) arrivingBatman() asm.Instructions {
	return slices.Concat(
		begin(), onlyUnicast(), s.whileLeased(),
		asm.Instructions{
			asm.LoadMem(asm.R2, skb, skbType, asm.Word),
			asm.JNE.Imm(asm.R2, unix.PACKET_HOST, next),
			asm.LoadMem(asm.R2, skb, skbTCIndex, asm.Word),
			asm.JEq.Imm(asm.R2, returned, next),
		},
		loadKey(ethernetHeader+batadv.DestinationOffset,
			keyOriginator), s.lookup(), holdIfFound(), labelled(show, copyToDaemon()), end(daemonMark))
}

// leavingMeshPoint holds a station's frames, but for our own and those that make keys.
func (s *Steering) leavingMeshPoint() asm.Instructions {
	return slices.Concat(
		begin(), s.whileLeased(),
		asm.Instructions{
			asm.LoadMem(asm.R2, skb, skbMark, asm.Word),
			asm.JEq.Imm(asm.R2, mesh.PassMark, next),
			asm.LoadMem(asm.R2, skb, skbProtocol, asm.Word),
			asm.JEq.Imm(asm.R2, bpfload.OnWire(dot11.Ulfra), next),
			asm.JEq.Imm(asm.R2, bpfload.OnWire(eapol), next),
		},
		loadKey(0, keyNeighbour), s.lookup(), holdIfFound(), end(daemonMark))
}

func labelled(label string, code asm.Instructions) asm.Instructions {
	code[0] = code[0].WithSymbol(label)
	return code
}

// begin leaves alone what belongs to a VLAN on the interface.
func begin() asm.Instructions {
	return asm.Instructions{asm.Mov.Reg(skb, asm.R1), asm.LoadMem(asm.R2, skb, skbTagged, asm.Word), asm.JNE.Imm(asm.R2, 0, next)}
}

// end has the two ways out: to the daemon, and on to whatever filter comes next.
func end(mark int32) asm.Instructions {
	const unspecified = -1
	return slices.Concat(
		labelled(hold, markForDaemon(mark)), asm.Instructions{asm.Mov.Imm(asm.R1, loopback)}, redirect(0),
		asm.Instructions{asm.Mov.Imm(asm.R0, unspecified).WithSymbol(next), asm.Return()})
}

func onlyUnicast() asm.Instructions {
	return asm.Instructions{
		asm.LoadMem(asm.R2, skb, skbProtocol, asm.Word),
		asm.JNE.Imm(asm.R2, bpfload.OnWire(batadv.EtherType), next),
		asm.LoadAbs(ethernetHeader, asm.Byte),
		asm.JEq.Imm(asm.R0, int32(batadv.OGM), show),
		asm.JEq.Imm(asm.R0, int32(batadv.OGM2), show),
		asm.JLT.Imm(asm.R0, int32(batadv.Data), next),
		asm.JGT.Imm(asm.R0, int32(batadv.LastUnicast), next),
	}
}

// whileLeased goes on only until the lease has ended, and begins the key.
// With no rules the lease is zero, and a healthy mesh does not even read the clock.
func (s *Steering) whileLeased() asm.Instructions {
	return asm.Instructions{
		asm.LoadMapValue(saved, int(s.lease), 0),
		asm.LoadMem(saved, saved, 0, asm.DWord),
		asm.JEq.Imm(saved, 0, next),
		asm.FnKtimeGetNs.Call(),
		asm.JGE.Reg(asm.R0, saved, next),
		// Without CAP_PERFMON, a helper may be given only stack that has been written.
		asm.Mov.Imm(asm.R2, 0),
		asm.StoreMem(asm.RFP, key, asm.R2, asm.DWord),
		asm.StoreMem(asm.RFP, key+8, asm.R2, asm.DWord),
		asm.LoadMem(asm.R2, skb, skbInterface, asm.Word),
		asm.StoreMem(asm.RFP, key, asm.R2, asm.Word),
	}
}

// loadKey copies an address from the frame into the key.
func loadKey(from, to int32) asm.Instructions {
	return asm.Instructions{
		asm.Mov.Reg(asm.R1, skb),
		asm.Mov.Imm(asm.R2, from),
		asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, key+to),
		asm.Mov.Imm(asm.R4, int32(len(mesh.MAC{}))),
		asm.FnSkbLoadBytes.Call(),
		asm.JNE.Imm(asm.R0, 0, next),
	}
}

func (s *Steering) lookup() asm.Instructions {
	return asm.Instructions{
		asm.LoadMapPtr(asm.R1, int(s.rules)), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, key), asm.FnMapLookupElem.Call(),
	}
}

func holdIfFound() asm.Instructions {
	return asm.Instructions{asm.JNE.Imm(asm.R0, 0, hold), asm.Ja.Label(next)}
}

// detour carries out the rule in R0.
func detour() asm.Instructions {
	const ranked = "ranked"
	return slices.Concat(
		asm.Instructions{
			asm.Mov.Reg(saved, asm.R0),
			asm.LoadMem(asm.R2, saved, valueInterface, asm.Word),
			asm.JEq.Imm(asm.R2, 0, hold),
			asm.LoadAbs(ethernetHeader+batadv.TTLOffset, asm.Byte),
			asm.LoadMem(asm.R2, saved, valueLeastTTL, asm.Word),
			asm.JLT.Reg(asm.R0, asm.R2, hold),
			asm.Sub.Imm(asm.R0, layer2.DetourCost),
			asm.StoreMem(asm.RFP, scratch, asm.R0, asm.Byte),
			asm.Mov.Reg(asm.R3, asm.RFP),
			asm.Add.Imm(asm.R3, scratch),
		},
		store(ethernetHeader+batadv.TTLOffset, 1), asm.Instructions{asm.Mov.Reg(asm.R3, saved)}, store(0, valueInterface),
		asm.Instructions{
			asm.LoadMem(asm.R2, saved, valuePriority, asm.Word),
			asm.JEq.Imm(asm.R2, 0, ranked),
			asm.LoadMem(asm.R3, skb, skbPriority, asm.Word),
			asm.JGE.Imm(asm.R3, mesh.LeastVideoPriority, ranked),
			asm.StoreMem(skb, skbPriority, asm.R2, asm.Word),
			asm.LoadMem(asm.R1, saved, valueInterface, asm.Word).WithSymbol(ranked),
			asm.LoadMem(asm.R2, skb, skbInterface, asm.Word),
			asm.JEq.Reg(asm.R1, asm.R2, next),
		},
		redirect(0))
}

// store copies bytes from R3 into the frame.
func store(at, length int32) asm.Instructions {
	return asm.Instructions{
		asm.Mov.Reg(asm.R1, skb), asm.Mov.Imm(asm.R2, at), asm.Mov.Imm(asm.R4, length),
		asm.Mov.Imm(asm.R5, 0), asm.FnSkbStoreBytes.Call(), asm.JNE.Imm(asm.R0, 0, next),
	}
}

// redirect sends the frame to the interface in R1.
func redirect(flags int32) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R2, flags), asm.FnRedirect.Call(), asm.Return()}
}

func markForDaemon(mark int32) asm.Instructions {
	return asm.Instructions{
		asm.LoadMem(asm.R2, skb, skbInterface, asm.Word), asm.Xor.Imm(asm.R2, mark), asm.StoreMem(skb, skbMark, asm.R2, asm.Word),
	}
}

// copyToDaemon costs only the frames that are copied. A packet socket that saw them leave would cost every frame a clone.
func copyToDaemon() asm.Instructions {
	return slices.Concat(
		asm.Instructions{asm.LoadMem(saved, skb, skbMark, asm.Word)}, markForDaemon(daemonMark),
		asm.Instructions{
			asm.Mov.Reg(asm.R1, skb), asm.Mov.Imm(asm.R2, loopback), asm.Mov.Imm(asm.R3, 0), asm.FnCloneRedirect.Call(),
			asm.StoreMem(skb, skbMark, saved, asm.Word),
			asm.Ja.Label(next),
		})
}
