package drill

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/linux/ctlsock"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// The pings begin before the cut, and go on after it.
const (
	PingInterval  = 20 * time.Millisecond
	before, after = time.Second, 2 * time.Second
	lastAnswer    = 500 * time.Millisecond
)

// Outcome is what became of the pings across a cut.
type Outcome struct {
	Target     netip.Addr           `json:"target"`
	For        control.Milliseconds `json:"for_ms"`
	Sent       int                  `json:"sent"`
	Lost       int                  `json:"lost"`
	LongestGap control.Milliseconds `json:"longest_gap_ms"`
}

// Cut has the daemon cut a link while a target is pinged. It cuts nothing unless the pings cross that link, and are answered.
func Cut(ctx context.Context, socket string, cut control.Cut, target netip.Addr) (Outcome, error) {
	o := Outcome{Target: target, For: cut.For}
	network := "ip6:58"
	if target.Is4() {
		network = "ip4:1"
	}
	conn, err := net.ListenIP(network, nil)
	if err != nil {
		return o, err
	}
	count := int((before + cut.For.Duration() + after) / PingInterval)
	id, arrivals := uint16(rand.Uint32()), make(chan time.Time, count)
	go listen(conn, target, id, arrivals)
	mark := binary.BigEndian.AppendUint64(nil, rand.Uint64())
	crossed, err := watchFor(mark, cut)
	began := time.Now()
	for ; o.Sent < count && err == nil; o.Sent++ {
		time.Sleep(time.Until(began.Add(time.Duration(o.Sent) * PingInterval)))
		switch {
		case o.Sent != int(before/PingInterval):
			err = ctx.Err()
		case len(arrivals) == 0:
			err = fmt.Errorf("%v answers no ping, so nothing was cut", target)
		case !crossed():
			err = fmt.Errorf("the pings to %v do not cross this link, so nothing was cut; ping an address that is routed over it", target)
		default:
			_, err = ctlsock.Ask(ctx, socket, control.Request{Command: control.CutLink, Cut: &cut})
		}
		_ = conn.SetWriteDeadline(time.Now().Add(PingInterval))
		_, _ = conn.WriteToIP(ping(target, id, uint16(o.Sent), mark), &net.IPAddr{IP: target.AsSlice(), Zone: target.Zone()}) // then it is lost
	}
	ended := time.Now()
	if err == nil {
		time.Sleep(lastAnswer)
	}
	_ = conn.Close()
	o.Lost = o.Sent
	var last time.Time
	for at := range arrivals {
		if !last.IsZero() {
			o.LongestGap = max(o.LongestGap, control.InMilliseconds(at.Sub(last)))
		}
		o.Lost, last = o.Lost-1, at
	}
	o.LongestGap = max(o.LongestGap, control.InMilliseconds(ended.Sub(last)))
	return o, err
}

// watchFor looks at the frames for the neighbour until the cut is due. The function that it returns reports whether one had the mark.
// It goes by the frames, since no table shows the way under every kind of routing.
func watchFor(mark []byte, cut control.Cut) (seen func() bool, err error) {
	iface, err := net.InterfaceByName(cut.Interface)
	if err != nil {
		return nil, err
	}
	frames, err := packet.Listen(iface, packet.Raw, unix.ETH_P_ALL, nil)
	if err != nil {
		return nil, err
	}
	_ = frames.SetReadDeadline(time.Now().Add(before))
	neighbour, _ := net.ParseMAC(cut.MAC) // the daemon will refuse a link that has none
	var found atomic.Bool
	go func() {
		defer func() { _ = frames.Close() }()
		for b := make([]byte, 256); !found.Load(); {
			n, _, err := frames.ReadFrom(b)
			if err != nil {
				return
			}
			found.Store(bytes.HasPrefix(b[:n], neighbour) && bytes.Contains(b[:n], mark))
		}
	}()
	return found.Load, nil
}

// ping leaves the checksum of ICMPv6 to the kernel.
func ping(target netip.Addr, id, number uint16, data []byte) []byte {
	const request4, request6 = 8, 128
	b := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16([]byte{request6, 0, 0, 0}, id), number)
	b = append(b, data...)
	if target.Is4() {
		b[0] = request4
		binary.BigEndian.PutUint16(b[2:], ippacket.Checksum(b))
	}
	return b
}

// listen passes on the time of each ping's first answer.
func listen(conn *net.IPConn, target netip.Addr, id uint16, arrivals chan<- time.Time) {
	defer close(arrivals)
	reply := byte(129) // the type of an echo's reply
	if target.Is4() {
		reply = 0
	}
	answered := make([]bool, cap(arrivals))
	for b := make([]byte, 128); ; {
		n, _, err := conn.ReadFromIP(b)
		if err != nil {
			return
		}
		if number := int(binary.BigEndian.Uint16(b[6:])); n >= 8 && b[0] == reply &&
			binary.BigEndian.Uint16(b[4:]) == id && number < len(answered) && !answered[number] {
			answered[number] = true
			arrivals <- time.Now()
		}
	}
}
