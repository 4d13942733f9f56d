package driverhooks

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/dot11"
)

// maxReport fits the longest 802.11 frame and a radiotap header.
const maxReport = 12 << 10

// statusReader reads the fate of each sent frame from a monitor interface.
type statusReader struct {
	conn *packet.Conn

	mu      sync.Mutex
	watched []MAC
	proven  bool // a report of one of our frames has come
}

func openStatus(name string, bringUp bool) (*statusReader, error) {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("monitor interface %s: no such interface", name)
	}
	if kind := link.Attrs().EncapType; kind != "ieee802.11/radiotap" {
		return nil, fmt.Errorf("%s is not a monitor interface: its link type is %s, not radiotap", name, kind)
	}
	if bringUp {
		if err := netlink.LinkSetUp(link); err != nil {
			return nil, fmt.Errorf("cannot bring up monitor interface %s: %w", name, err)
		}
	}
	filter, err := bpf.Assemble(statusFilter(nil, true))
	if err != nil {
		return nil, err
	}
	conn, err := packet.Listen(&net.Interface{Index: link.Attrs().Index}, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: filter})
	if err != nil {
		return nil, fmt.Errorf("cannot read monitor interface %s: %w", name, err)
	}
	// What is sent into the interface has not been on the air, and has no status.
	prefer(conn, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	return &statusReader{conn: conn}, nil
}

func (s *statusReader) isProven() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.proven
}

func (s *statusReader) watch(neighbours []MAC) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Equal(neighbours, s.watched) {
		return nil
	}
	s.watched = neighbours
	return s.refilter()
}

func (s *statusReader) prove() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.proven {
		return nil
	}
	s.proven = true
	return s.refilter()
}

func (s *statusReader) refilter() error {
	filter, err := bpf.Assemble(statusFilter(s.watched, !s.proven))
	if err != nil {
		return err
	}
	return s.conn.SetBPF(filter)
}

func (d *Device) readStatus(emit func(Event)) error {
	return readFrames(d.status.conn, maxReport, func(_ MAC, b []byte) {
		e, err := statusEvent(b, d.mac)
		switch {
		case errors.Is(err, errNotOurs):
		case err != nil:
			d.malformed.Add(1)
		default:
			if err := d.status.prove(); err != nil {
				d.log.Warn("cannot filter transmit status", "error", err)
			}
			if e.Neighbour.IsUnicast() {
				emit(e)
			}
		}
	})
}

// errNotOurs marks a report of a received frame, of another interface on the
// radio, or of a frame whose failure would mean nothing.
var errNotOurs = errors.New("not the status of one of our data frames")

func statusEvent(b []byte, own MAC) (Event, error) {
	report, err := dot11.ParseReport(b)
	if err != nil {
		return Event{}, err
	}
	frame, err := dot11.ParseFrame(report.Frame)
	if err != nil {
		return Event{}, err
	}
	// mac80211 calls a frame failed even if it asked for no ACK, as many
	// management frames do not.
	if !report.Sent || !frame.IsData || frame.NoAck || frame.Transmitter != own {
		return Event{}, errNotOurs
	}
	e := Event{Neighbour: frame.Receiver, Kind: Acked}
	if report.Failed {
		e.Kind, e.Probe = Failed, frame.EtherType == dot11.Ulfra
		if frame.EtherType == dot11.IPv4 || frame.EtherType == dot11.IPv6 {
			e.Packet = bytes.Clone(frame.Payload)
		}
	}
	return e, nil
}
