package nl80211

import (
	"errors"

	"github.com/mdlayher/genetlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// EventKind is what happened to a station.
type EventKind uint8

// The kinds of event.
const (
	StationAdded EventKind = iota + 1
	StationDeleted
	PacketLoss // connection quality monitoring saw a run of lost frames
	ProbeAcked
	ProbeFailed
)

// Event is news of one station.
type Event struct {
	Kind      EventKind
	Interface int
	MAC       [6]byte
}

// Subscribe makes this a socket for Events.
func (c *Conn) Subscribe() error {
	for _, group := range c.family.Groups {
		if group.Name == unix.NL80211_MULTICAST_GROUP_MLME {
			return c.conn.JoinGroup(group.ID)
		}
	}
	return errors.New("nl80211 has no mlme group")
}

// Events waits for news. It may return none. News lost to an overflow is not
// made up for: the counters and the next probe tell the same.
func (c *Conn) Events() ([]Event, error) {
	messages, _, err := c.conn.Receive()
	if errors.Is(err, unix.ENOBUFS) {
		return nil, nil
	}
	var events []Event
	for _, m := range messages {
		if e, ok := parseEvent(m); ok {
			events = append(events, e)
		}
	}
	return events, err
}

func parseEvent(m genetlink.Message) (e Event, ok bool) {
	a := parse(m.Data)
	iface, _ := a.uint32(unix.NL80211_ATTR_IFINDEX)
	e.Interface = int(iface)
	e.MAC, ok = a.mac()
	switch m.Header.Command {
	case unix.NL80211_CMD_NEW_STATION:
		e.Kind = StationAdded
	case unix.NL80211_CMD_DEL_STATION:
		e.Kind = StationDeleted
	case unix.NL80211_CMD_NOTIFY_CQM:
		if _, lost := parse(a[unix.NL80211_ATTR_CQM])[unix.NL80211_ATTR_CQM_PKT_LOSS_EVENT]; lost {
			e.Kind = PacketLoss
		}
	case unix.NL80211_CMD_FRAME_TX_STATUS:
		frame, _ := dot11.ParseFrame(a[unix.NL80211_ATTR_FRAME])
		e.Kind, e.MAC, ok = ProbeFailed, frame.Receiver, frame.IsProbe
		if _, acked := a[unix.NL80211_ATTR_ACK]; acked {
			e.Kind = ProbeAcked
		}
	}
	return e, ok && e.Kind != 0
}
