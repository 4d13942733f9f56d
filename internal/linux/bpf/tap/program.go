package tap

import (
	"encoding/binary"
	"slices"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/tally"
	"github.com/ulfra/ulfra/internal/linux/bpf/bpfload"
	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// This file is tally.Log once more, as the filter of a packet socket. A test holds the two to the same results.
// The socket is given a packet only as a bell. A load past the end of a packet ends the program, with no bell.

// Offsets in struct __sk_buff.
const skbLength, skbType, skbProtocol, skbTagged, skbSegment = 0, 4, 16, 20, 176

// Offsets in a neighbour's entry. The times are of the kernel's monotonic clock.
const (
	sentAt, heardAt, sentTCPAt, sentTalliedAt, rungAt, agreedAt, awaitedAt             = 0, 8, 16, 24, 32, 40, 48
	packets, sentCount, sentSum, heardCount, heardSum, awaitedCount, awaitedSum, ahead = 56, 60, 64, 68, 72, 76, 80, 84
	overheardAt, entrySize                                                             = 88, 96
)

// Offsets in a record's header, which its packet follows.
const recordStamp, recordLength, recordSegment, recordTime, recordNeighbour, recordCut = 0, 4, 6, 8, 16, 22

// Places on the stack.
const stackKey, stackNow, stackKind, stackStamp, stackIndex, stackSum = -8, -16, -24, -32, -40, -48

// These registers outlast a call. The kernel's loads from a packet need the first to be R6.
const skb, offset, entry, record = asm.R6, asm.R7, asm.R8, asm.R9

// The ways out.
const quiet, rings = "quiet", "rings"

// assembly is a part of the program. Its labels have a prefix, since the two directions share their code.
type assembly struct {
	*kernelLog
	prefix string
}

func (a assembly) name(label string) string { return a.prefix + label }

func at(label string, code asm.Instructions) asm.Instructions {
	code[0] = code[0].WithSymbol(label)
	return code
}

// header returns the size of the device's link header.
func (k *kernelLog) header() int32 {
	if k.Tunnel {
		return 0
	}
	return ethernetHeader
}

func (k *kernelLog) program() asm.Instructions {
	const broadcast = "broadcast"
	var sortOut, overhear asm.Instructions
	if !k.Tunnel {
		sortOut = asm.Instructions{asm.LoadAbs(0, asm.Byte), asm.JSet.Imm(asm.R0, 1, broadcast)}
		overhear = at(broadcast, k.overheard())
	}
	return slices.Concat(
		asm.Instructions{
			asm.Mov.Reg(skb, asm.R1),
			asm.LoadMem(asm.R2, skb, skbTagged, asm.Word), // it belongs to a VLAN on the interface
			asm.JNE.Imm(asm.R2, 0, quiet),
		},
		sortOut,
		asm.Instructions{
			asm.LoadMem(asm.R2, skb, skbType, asm.Word),
			asm.JEq.Imm(asm.R2, unix.PACKET_OUTGOING, "sent"),
			asm.JGT.Imm(asm.R2, lastHeardType(k.Config), quiet),
		},
		assembly{k, "heard: "}.heard(), at("sent", assembly{k, "sent: "}.sent()), overhear,
		asm.Instructions{
			asm.Mov.Imm(asm.R0, ethernetHeader).WithSymbol(rings), asm.Return(),
			asm.Mov.Imm(asm.R0, 0).WithSymbol(quiet), asm.Return(),
		})
}

// overheard notes the time of a broadcast, if its sender has an entry.
func (k *kernelLog) overheard() asm.Instructions {
	return slices.Concat(
		loadToStack(6, stackKey, 6), mapAndKey(k.neighbours, stackKey),
		asm.Instructions{
			asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, quiet),
			asm.Mov.Reg(entry, asm.R0), asm.FnKtimeGetNs.Call(), asm.StoreMem(entry, overheardAt, asm.R0, asm.DWord),
			asm.Ja.Label(quiet),
		})
}

func (a assembly) sent() asm.Instructions {
	var own asm.Instructions
	if !a.Bridged && !a.Tunnel {
		own = asm.Instructions{
			asm.LoadAbs(6, asm.Word), asm.JNE.Imm32(asm.R0, int32(binary.BigEndian.Uint32(a.own[:])), quiet),
			asm.LoadAbs(10, asm.Half), asm.JNE.Imm(asm.R0, int32(binary.BigEndian.Uint16(a.own[4:])), quiet),
		}
	}
	return slices.Concat(
		own, a.classify(), a.findNeighbour(0), a.record(&a.sentRing, tally.Largest),
		increment(packets), storeNow(sentAt),
		asm.Instructions{asm.LoadMem(asm.R2, asm.RFP, stackKind, asm.DWord), asm.JEq.Imm(asm.R2, int32(tally.Tallied), a.name("tallied"))},
		storeNow(sentTCPAt), asm.Instructions{asm.Ja.Label(a.name("bell"))},
		at(a.name("tallied"), storeNow(sentTalliedAt)), increment(sentCount), a.addSum(sentSum),
		asm.Instructions{
			asm.LoadMem(asm.R2, asm.RFP, stackNow, asm.DWord).WithSymbol(a.name("bell")),
			asm.LoadMem(asm.R3, entry, rungAt, asm.DWord),
			asm.Sub.Reg(asm.R2, asm.R3),
			asm.LoadMapValue(asm.R3, int(a.pause), 0),
			asm.LoadMem(asm.R3, asm.R3, 0, asm.DWord),
			asm.JSLT.Reg(asm.R2, asm.R3, quiet),
		},
		storeNow(rungAt), asm.Instructions{asm.Ja.Label(rings)})
}

func (a assembly) heard() asm.Instructions {
	return slices.Concat(
		a.findNeighbour(6), storeNow(heardAt),
		asm.Instructions{asm.LoadMem(asm.R2, skb, skbProtocol, asm.Word), asm.JEq.Imm(asm.R2, bpfload.OnWire(dot11.Ulfra), a.name("poll"))},
		a.classify(), a.record(&a.heardRing, tally.Snap),
		asm.Instructions{asm.LoadMem(asm.R2, asm.RFP, stackKind, asm.DWord), asm.JNE.Imm(asm.R2, int32(tally.Tallied), quiet)},
		increment(heardCount), a.addSum(heardSum),
		asm.Instructions{
			asm.LoadMem(asm.R4, entry, awaitedAt, asm.DWord),
			asm.JEq.Imm(asm.R4, 0, quiet),
			asm.LoadMem(asm.R2, entry, heardCount, asm.Word),
			asm.LoadMem(asm.R3, entry, awaitedCount, asm.Word),
			asm.JNE.Reg(asm.R2, asm.R3, quiet),
			asm.Mov.Imm(asm.R2, 0),
			asm.StoreMem(entry, awaitedAt, asm.R2, asm.DWord),
			asm.StoreImm(entry, ahead, tally.MostAhead, asm.Word),
			asm.LoadMem(asm.R2, entry, heardSum, asm.Word),
			asm.LoadMem(asm.R3, entry, awaitedSum, asm.Word),
			asm.JNE.Reg(asm.R2, asm.R3, rings),
			asm.StoreImm(entry, ahead, 0, asm.Word),
			asm.StoreMem(entry, agreedAt, asm.R4, asm.DWord),
			asm.Ja.Label(quiet),
		},
		at(a.name("poll"), a.takeTally()))
}

// takeTally has the tally's count in offset, its stage in record, and its sum in R4.
func (a assembly) takeTally() asm.Instructions {
	const count, stage, sum = offset, record, asm.R4
	magic, short := []byte(dot11.Poll+"\x00"), a.name("short")
	return slices.Concat(
		asm.Instructions{
			asm.LoadAbs(ethernetHeader, asm.Word), asm.JNE.Imm32(asm.R0, int32(binary.BigEndian.Uint32(magic)), quiet),
			asm.LoadAbs(ethernetHeader+4, asm.Half), asm.JNE.Imm(asm.R0, int32(binary.BigEndian.Uint16(magic[4:])), quiet),
			asm.LoadAbs(ethernetHeader+tally.StageAt, asm.Byte), asm.Mov.Reg(stage, asm.R0),
			asm.JLT.Imm(stage, int32(tally.Running), quiet), asm.JGT.Imm(stage, int32(tally.Afresh), quiet),
			asm.LoadAbs(ethernetHeader+tally.CountAt, asm.Word), asm.Mov.Reg32(count, asm.R0),
		},
		loadToStack(ethernetHeader+tally.SumAt, stackSum, 4),
		asm.Instructions{
			asm.LoadMem(sum, asm.RFP, stackSum, asm.Word),
			asm.JEq.Imm(stage, int32(tally.Afresh), short),
			asm.LoadMem(asm.R2, entry, ahead, asm.Word),
			asm.JGE.Imm(asm.R2, tally.MostAhead, short),
			asm.LoadMem(asm.R2, entry, awaitedAt, asm.DWord),
			asm.JNE.Imm(asm.R2, 0, short),
			asm.Mov.Reg32(asm.R2, count),
			asm.LoadMem(asm.R3, entry, heardCount, asm.Word),
			asm.Sub.Reg32(asm.R2, asm.R3),
			asm.JSGT.Imm32(asm.R2, 0, a.name("lacking")),
			asm.JSLT.Imm32(asm.R2, 0, a.name("ahead")),
			asm.LoadMem(asm.R3, entry, heardSum, asm.Word),
			asm.JNE.Reg(asm.R3, sum, short),
			asm.StoreImm(entry, ahead, 0, asm.Word).WithSymbol(a.name("agreed")),
		},
		storeNow(agreedAt), asm.Instructions{asm.Ja.Label(quiet)},
		at(a.name("ahead"), increment(ahead)), asm.Instructions{asm.Ja.Label(quiet)},
		asm.Instructions{
			asm.JEq.Imm(stage, int32(tally.Final), short).WithSymbol(a.name("lacking")),
			asm.StoreMem(entry, awaitedCount, count, asm.Word),
			asm.StoreMem(entry, awaitedSum, sum, asm.Word),
		},
		storeNow(awaitedAt), asm.Instructions{asm.Ja.Label(quiet)},
		asm.Instructions{
			asm.StoreMem(entry, heardCount, count, asm.Word).WithSymbol(short),
			asm.StoreMem(entry, heardSum, sum, asm.Word),
			asm.StoreImm(entry, ahead, 0, asm.Word),
			asm.Mov.Imm(asm.R2, 0),
			asm.StoreMem(entry, awaitedAt, asm.R2, asm.DWord),
			asm.JEq.Imm(stage, int32(tally.Afresh), a.name("agreed")),
			asm.Ja.Label(rings),
		})
}

// classify ends the program for upkeep, and otherwise puts the kind on the stack.
func (a assembly) classify() asm.Instructions {
	ipv4 := a.name("IPv4")
	ipv6 := a.name("IPv6")
	tcp := a.name("TCP")
	tallied := a.name("other")
	begin := asm.Instructions{
		asm.Mov.Imm(offset, a.header()),
		asm.LoadMem(asm.R2, skb, skbProtocol, asm.Word),
		asm.JEq.Imm(asm.R2, bpfload.OnWire(dot11.IPv4), ipv4),
		asm.JEq.Imm(asm.R2, bpfload.OnWire(dot11.IPv6), ipv6),
		asm.Ja.Label(quiet),
	}
	var upkeep4, upkeep6 asm.Instructions
	if a.Batman {
		begin = a.findClientsPacket(ipv4, ipv6, tallied)
	} else {
		upkeep4 = append(asm.Instructions{
			load(9, asm.Byte), asm.JNE.Imm(asm.R0, ippacket.UDP, a.name("not AODV")),
			load(0, asm.Byte), asm.JNE.Imm(asm.R0, 0x45, a.name("not AODV")),
			load(22, asm.Half), asm.JEq.Imm(asm.R0, tally.AODVPort, quiet),
			load(16, asm.Half).WithSymbol(a.name("not AODV")), asm.JEq.Imm(asm.R0, 169<<8|254, quiet),
			asm.RSh.Imm(asm.R0, 12), asm.JEq.Imm(asm.R0, 0xe, quiet),
			load(1, asm.Byte),
		}, a.skipRouting("IPv4", 8)...)
		upkeep6 = append(asm.Instructions{
			load(24, asm.Half), asm.JGE.Imm(asm.R0, 0xff00, quiet), asm.And.Imm(asm.R0, 0xffc0), asm.JEq.Imm(asm.R0, 0xfe80, quiet),
			load(0, asm.Half), asm.RSh.Imm(asm.R0, 4),
		}, a.skipRouting("IPv6", 7)...)
	}
	if a.Tunnel {
		upkeep4 = append(asm.Instructions{
			load(9, asm.Byte), asm.JNE.Imm(asm.R0, ippacket.ICMP, a.name("no probe")),
			load(1, asm.Byte), asm.And.Imm(asm.R0, 0xfc), asm.JEq.Imm(asm.R0, ippacket.NetworkControl, quiet),
		}, at(a.name("no probe"), upkeep4)...)
	}
	return slices.Concat(
		begin,
		at(ipv4, append(upkeep4, load(9, asm.Byte), asm.JEq.Imm(asm.R0, ippacket.TCP, tcp), asm.Ja.Label(tallied))),
		at(ipv6, append(upkeep6, load(6, asm.Half), asm.JEq.Imm(asm.R0, ippacket.ICMPv6<<8|255, quiet),
			asm.RSh.Imm(asm.R0, 8), asm.JEq.Imm(asm.R0, ippacket.TCP, tcp))),
		asm.Instructions{
			asm.Mov.Imm(asm.R2, int32(tally.Tallied)).WithSymbol(tallied),
			asm.Ja.Label(a.name("classified")),
			asm.Mov.Imm(asm.R2, int32(tally.TCP)).WithSymbol(tcp),
			asm.StoreMem(asm.RFP, stackKind, asm.R2, asm.DWord).WithSymbol(a.name("classified")),
		})
}

// load reads from the packet, at a distance from offset.
func load(from int32, size asm.Size) asm.Instruction { return asm.LoadInd(asm.R0, offset, from, size) }

// skipRouting takes the traffic class in R0.
func (a assembly) skipRouting(version string, ttlAt int32) asm.Instructions {
	notRouting := a.name(version + " traffic")
	return asm.Instructions{
		asm.And.Imm(asm.R0, 0xfc), asm.JNE.Imm(asm.R0, ippacket.NetworkControl, notRouting),
		load(ttlAt, asm.Byte), asm.JEq.Imm(asm.R0, 1, quiet), asm.JEq.Imm(asm.R0, 255, quiet),
		asm.Mov.Imm(asm.R0, 0).WithSymbol(notRouting),
	}
}

// findClientsPacket moves offset to the IP packet in a frame of batman-adv.
func (a assembly) findClientsPacket(ipv4, ipv6, tallied string) asm.Instructions {
	client, typed := a.name("client"), a.name("typed")
	kind := func(k batadv.Kind) int32 { return int32(k)<<8 | batadv.Version }
	return asm.Instructions{
		asm.LoadMem(asm.R2, skb, skbProtocol, asm.Word),
		asm.JNE.Imm(asm.R2, bpfload.OnWire(batadv.EtherType), quiet),
		asm.Mov.Imm(offset, ethernetHeader+batadv.UnicastHeader),
		asm.LoadAbs(ethernetHeader, asm.Half),
		asm.JEq.Imm(asm.R0, kind(batadv.Data), client),
		asm.JEq.Imm(asm.R0, kind(batadv.Fragment), tallied),
		asm.JNE.Imm(asm.R0, kind(batadv.FourAddress), quiet),
		asm.LoadAbs(ethernetHeader+batadv.SubtypeOffset, asm.Byte),
		asm.JNE.Imm(asm.R0, batadv.SubtypeData, quiet),
		asm.Mov.Imm(offset, ethernetHeader+batadv.FourAddressHeader),
		load(0, asm.Byte).WithSymbol(client),
		asm.JSet.Imm(asm.R0, 1, quiet),
		asm.Add.Imm(offset, ethernetHeader),
		load(-2, asm.Half),
		asm.JNE.Imm(asm.R0, dot11.VLAN, typed),
		asm.Add.Imm(offset, 4),
		load(-2, asm.Half),
		asm.JEq.Imm(asm.R0, dot11.ARP, quiet).WithSymbol(typed),
		asm.JEq.Imm(asm.R0, dot11.IPv4, ipv4),
		asm.JEq.Imm(asm.R0, dot11.IPv6, ipv6),
		asm.Ja.Label(tallied),
	}
}

// loadToStack writes its place first. Without CAP_PERFMON, a helper may be given only stack that has been written.
func loadToStack(from int32, to int16, length int32) asm.Instructions {
	return asm.Instructions{
		asm.Mov.Imm(asm.R2, 0),
		asm.StoreMem(asm.RFP, to, asm.R2, asm.DWord),
		asm.Mov.Reg(asm.R1, skb), asm.Mov.Imm(asm.R2, from), asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, int32(to)), asm.Mov.Imm(asm.R4, length),
		asm.FnSkbLoadBytes.Call(),
		asm.JNE.Imm(asm.R0, 0, quiet),
	}
}

func mapAndKey(m bpfload.Map, key int16) asm.Instructions {
	return asm.Instructions{asm.LoadMapPtr(asm.R1, int(m)), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, int32(key))}
}

// findNeighbour sets entry by an address in the frame, and puts the time on the stack.
func (a assembly) findNeighbour(addressAt int32) asm.Instructions {
	found, key := a.name("found"), loadToStack(addressAt, stackKey, 6)
	if a.Tunnel {
		key = asm.Instructions{asm.Mov.Imm(asm.R2, 0), asm.StoreMem(asm.RFP, stackKey, asm.R2, asm.DWord)}
		for i, b := range mesh.TunnelEnd {
			key = append(key, asm.StoreImm(asm.RFP, stackKey+int16(i), int64(b), asm.Byte))
		}
	}
	return slices.Concat(
		key,
		mapAndKey(a.neighbours, stackKey), asm.Instructions{asm.FnMapLookupElem.Call(), asm.JNE.Imm(asm.R0, 0, found)},
		mapAndKey(a.neighbours, stackKey),
		asm.Instructions{
			asm.LoadMapValue(asm.R3, int(a.cursors), blankEntry), asm.Mov.Imm(asm.R4, unix.BPF_NOEXIST), asm.FnMapUpdateElem.Call(),
		},
		mapAndKey(a.neighbours, stackKey), asm.Instructions{asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, quiet)},
		asm.Instructions{
			asm.Mov.Reg(entry, asm.R0).WithSymbol(found), asm.FnKtimeGetNs.Call(), asm.StoreMem(asm.RFP, stackNow, asm.R0, asm.DWord),
		})
}

// record copies the packet into a ring, and leaves record pointing at it. offset becomes its length there.
func (a assembly) record(r *ring, largest int32) asm.Instructions {
	const length = offset
	cut := a.name("cut")
	sized := a.name("sized")
	long := a.name("long")
	padded := a.name("padded")
	code := asm.Instructions{
		asm.LoadMem(length, skb, skbLength, asm.Word),
		asm.Sub.Imm32(length, a.header()),
		asm.JLE.Imm(length, tally.Snap, sized),
		asm.LoadMem(asm.R2, skb, skbSegment, asm.Word),
		asm.JNE.Imm(asm.R2, 0, cut),
		asm.JLE.Imm(length, largest, sized),
		asm.Mov.Imm(length, tally.Snap).WithSymbol(cut),
		asm.JLT.Imm(length, 1, quiet).WithSymbol(sized),

		// Take room: several processors may be here at once.
		asm.Mov.Reg(record, length),
		asm.JGE.Imm(record, tally.Snap, long),
		asm.Mov.Imm(record, tally.Snap),
		asm.Add.Imm(record, tally.RecordHeader+7).WithSymbol(long),
		asm.And.Imm(record, ^7),
		asm.LoadMapValue(asm.R2, int(a.cursors), r.cursorAt),
		fetchAndAdd(asm.R2, record),
		asm.StoreMem(asm.RFP, stackStamp, record, asm.DWord),
		asm.Mov.Reg32(asm.R2, record),
		asm.RSh.Imm(asm.R2, chunkBits),
		asm.And.Imm(asm.R2, int32(r.size/chunkSize-1)),
		asm.StoreMem(asm.RFP, stackIndex, asm.R2, asm.Word),
	}
	code = append(append(code, mapAndKey(r.chunks, stackIndex)...),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, quiet),
		asm.And.Imm(record, chunkSize-8),
		asm.Add.Reg(asm.R0, record),
		asm.Mov.Reg(record, asm.R0),
		asm.JGE.Imm(length, tally.Snap, padded),
		asm.Mov.Imm(asm.R2, 0))
	for lane := int16(tally.SumFromBatman); lane < tally.Snap; lane += 8 {
		code = append(code, asm.StoreMem(record, tally.RecordHeader+lane, asm.R2, asm.DWord))
	}
	return append(code,
		asm.Mov.Reg(asm.R1, skb).WithSymbol(padded), asm.Mov.Imm(asm.R2, a.header()), asm.Mov.Reg(asm.R3, record),
		asm.Add.Imm(asm.R3, tally.RecordHeader), asm.Mov.Reg(asm.R4, length),
		asm.FnSkbLoadBytes.Call(),
		asm.StoreMem(record, recordLength, length, asm.Half),
		asm.LoadMem(asm.R2, skb, skbSegment, asm.Word),
		asm.StoreMem(record, recordSegment, asm.R2, asm.Half),
		asm.LoadMem(asm.R2, asm.RFP, stackNow, asm.DWord),
		asm.StoreMem(record, recordTime, asm.R2, asm.DWord),
		asm.LoadMem(asm.R2, asm.RFP, stackKey, asm.DWord),
		asm.StoreMem(record, recordNeighbour, asm.R2, asm.DWord),
		asm.LoadMem(asm.R2, skb, skbLength, asm.Word),
		asm.Sub.Imm(asm.R2, a.header()),
		asm.JEq.Reg(asm.R2, length, a.name("stamp")),
		asm.StoreImm(record, recordCut, 1, asm.Byte),
		asm.LoadMem(asm.R2, asm.RFP, stackStamp, asm.DWord).WithSymbol(a.name("stamp")),
		asm.Xor.Imm32(asm.R2, int32(r.secret)),
		asm.StoreMem(record, recordStamp, asm.R2, asm.Word))
}

// fetchAndAdd sets the flag itself, which the assembler leaves out of the code that it writes.
func fetchAndAdd(address, value asm.Register) asm.Instruction {
	instruction := asm.FetchAdd.Mem(address, value, asm.Word, 0)
	instruction.Constant = unix.BPF_ADD | unix.BPF_FETCH
	return instruction
}

// addSum adds that of the record to a field of the entry. The exclusive or of words keeps each byte in its place, in either byte order.
func (a assembly) addSum(field int16) asm.Instructions {
	const sum = asm.R2
	var code asm.Instructions
	add := func(from int16, size asm.Size) {
		code = append(code, asm.LoadMem(asm.R3, record, tally.RecordHeader+from, size), asm.Xor.Reg(sum, asm.R3))
	}
	addLanes := func(from, to int16) {
		for ; from < to; from += 8 {
			add(from, asm.DWord)
		}
	}
	code = append(code, asm.LoadMem(sum, entry, field, asm.Word))
	addLanes(tally.SumFromIPv6, tally.Snap)
	if a.Batman {
		addLanes(tally.SumFromBatman, tally.SumFromIPv6)
	} else {
		code = append(code, asm.LoadMem(asm.R3, skb, skbProtocol, asm.Word), asm.JEq.Imm(asm.R3, bpfload.OnWire(dot11.IPv6), a.name("fold")))
		add(tally.IPv4ID, asm.Word)
		add(tally.SumFromIPv4, asm.Word)
		addLanes(tally.SumFromIPv4+4, tally.SumFromIPv6)
	}
	return append(code, asm.Mov.Reg(asm.R3, sum).WithSymbol(a.name("fold")), asm.RSh.Imm(asm.R3, 32),
		asm.Xor.Reg(sum, asm.R3), asm.StoreMem(entry, field, sum, asm.Word))
}

// increment is not atomic. A count that two processors have spoiled costs one needless receipt.
func increment(field int16) asm.Instructions {
	return asm.Instructions{asm.LoadMem(asm.R2, entry, field, asm.Word), asm.Add.Imm(asm.R2, 1), asm.StoreMem(entry, field, asm.R2, asm.Word)}
}

func storeNow(field int16) asm.Instructions {
	return asm.Instructions{asm.LoadMem(asm.R2, asm.RFP, stackNow, asm.DWord), asm.StoreMem(entry, field, asm.R2, asm.DWord)}
}
