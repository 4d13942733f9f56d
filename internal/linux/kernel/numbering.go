package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/bpf/airflag"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A packet that may be copied is numbered in its IP ID, and has the reserved bit
// set to say so. At NumberRate, no number comes round while it is remembered,
// and that outlasts the time for which AODV holds a packet.
const (
	NumberRate = 1000
	remembered = 15 * time.Second
)

// numberFlag is where a packet says, inside this node, that it is numbered.
type numberFlag int

const (
	unchosen numberFlag = iota
	inHeader
	// inMark is for kernels that skip, with no error, a rule that writes the header's
	// flags. Package airflag keeps the bit on the air the same.
	inMark
)

func (f numberFlag) isSet() []expr.Any {
	if f == inMark {
		return hasMark(numberedMask, markNumbered)
	}
	// A whole word, which nftables masks and compares inline.
	return field(offsetID, []byte{0, 0, 0x80, 0}, expr.CmpOpNeq, 0, 0, 0, 0)
}

func (f numberFlag) set(numbered bool) []expr.Any {
	var on uint32
	if numbered {
		on = 1
	}
	if f == inMark {
		return setMark(markNumbered, on*markNumbered)
	}
	return []expr.Any{load(1, offsetFragment, 2), bitwise([]byte{0x7f, 0xff}, []byte{byte(on << 7), 0}), store(1, offsetFragment, 2)}
}

// KeepNumbered returns the bytes, and the bit of the mark, with which a packet that is sent again stays numbered.
func (t *Table) KeepNumbered(data []byte, oldMark uint32) ([]byte, uint32) {
	switch {
	case t.flag != inMark:
		return data, 0
	case ippacket.IsNumbered(data):
		data = slices.Clone(data)
		data[offsetFragment] &^= 0x80 // a raw socket makes the checksum anew
		return data, markNumbered
	case oldMark&numberedMask == markNumbered:
		return data, markNumbered
	}
	return data, 0
}

// chooseFlag prefers the header, which needs no more rights, and which no firewall overwrites.
func (t *Table) chooseFlag() (err error) {
	if t.flag != unchosen {
		return nil
	}
	refusal := t.tryHeaderFlag()
	if refusal == nil {
		t.flag = inHeader
		return nil
	}
	if t.links, err = airflag.Attach(t.interfaces, markNumbered, numberedMask); err != nil {
		return fmt.Errorf("this kernel's nftables cannot flag a copy (%w), so copies need eBPF: %w", refusal, err)
	}
	t.flag = inMark
	return nil
}

// forgetFlag undoes chooseFlag.
func (t *Table) forgetFlag() {
	t.links.Close()
	t.flag, t.links = unchosen, nil
}

// tryHeaderFlag sends one datagram to itself over loopback, which is dropped unless a rule could write its flags.
func (t *Table) tryHeaderFlag() error {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	self := conn.LocalAddr().(*net.UDPAddr)
	port := binary.BigEndian.AppendUint16(nil, uint16(self.Port))
	ours := append(isProtocol(unix.IPPROTO_UDP),
		load(1, offsetDestination, 4), compare(expr.CmpOpEq, self.IP.To4()...),
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Len: 4}, compare(expr.CmpOpEq, slices.Concat(port, port)...),
	)
	chain := t.families[0].hook(t.conn, "try_flag", nftables.ChainTypeFilter, nftables.ChainHookOutput, 0)
	rule(t.conn, chain, ours, inHeader.set(true), verdict(expr.VerdictAccept))
	rule(t.conn, chain, ours, verdict(expr.VerdictDrop))
	if err := t.conn.commit(); err != nil {
		return err
	}
	if _, err = conn.WriteToUDP(nil, self); errors.Is(err, unix.EPERM) {
		err = errors.New("it skips the rule")
	}
	t.conn.FlushChain(chain)
	t.conn.DelChain(chain)
	return errors.Join(err, t.conn.commit())
}

// buildNumbering leaves out fragments and what is yet to be fragmented, whose ID
// holds them together, and IPsec's AH, which signs the ID.
func (k *copying) buildNumbering(c *batch) {
	rule(c, k.number, k.flag.isSet(), back)
	rule(c, k.number, field(offsetFragment, []byte{0x3f, 0xff}, expr.CmpOpNeq, 0, 0), back)
	rule(c, k.number, []expr.Any{load(1, offsetLength, 2), compare(expr.CmpOpGt, binary.BigEndian.AppendUint16(nil, uint16(k.MTU))...)}, back)
	rule(c, k.number, []expr.Any{load(1, offsetDestination, 1), compare(expr.CmpOpGte, 224)}, back)
	rule(c, k.number, isProtocol(unix.IPPROTO_AH), back)
	rule(c, k.number, marked(mesh.PassMark), back)
	if k.flag == inMark {
		rule(c, k.number,
			[]expr.Any{&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, mask(numberedMask), compare(expr.CmpOpNeq, 0, 0, 0, 0)}, back)
	}
	// The number is the low half of a word. With no shift to be had, the word
	// takes the source's place, its half is read from there, and the source is put back.
	rule(c, k.number, []expr.Any{
		&expr.Limit{Type: expr.LimitTypePkts, Rate: NumberRate, Unit: expr.LimitTimeSecond, Burst: NumberRate},
		load(2, offsetSource, 4), &expr.Numgen{Register: 1, Type: unix.NFT_NG_INCREMENTAL, Modulus: 1 << 16, Offset: rand.Uint32N(1 << 16)},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
		store(1, offsetSource, 4), load(1, offsetSource+2, 2), store(2, offsetSource, 4), store(1, offsetID, 2),
	}, k.flag.set(true))
}
