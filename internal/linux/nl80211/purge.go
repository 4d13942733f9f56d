package nl80211

import (
	"errors"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/driverhooks/feedback"
)

// Purge drops the frames that wait in mac80211 for a station, as far as that drops no others. They are of so many flows.
// It returns how many it has meant to drop. Those that the driver has taken stay.
func (c *Conn) Purge(iface int, station [6]byte, flows int) (dropped int, err error) {
	own, err := c.stationBacklog(iface, station)
	if err != nil || own.Frames == 0 {
		return 0, err
	}
	radio, usual, err := c.radioBacklog(iface)
	if err != nil || usual == 0 {
		return 0, err
	}
	// The driver may have taken some meanwhile, and the others' frames must not be counted as the station's.
	if own, err = c.stationBacklog(iface, station); err != nil {
		return 0, err
	}
	limit, purges := feedback.PurgeLimit(radio, own, flows)
	if !purges {
		return 0, nil
	}
	return radio.Frames - limit, c.squeeze(iface, station, uint32(limit), usual)
}

func (c *Conn) stationBacklog(iface int, station [6]byte) (b feedback.Backlog, err error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_STATION, iface, 0,
		func(e *netlink.AttributeEncoder) { e.Bytes(unix.NL80211_ATTR_MAC, station[:]) })
	for _, tid := range parse(parse(first(replies)[unix.NL80211_ATTR_STA_INFO])[unix.NL80211_STA_INFO_TID_STATS]) {
		stats := parse(parse(tid)[unix.NL80211_TID_STATS_TXQ_STATS])
		frames, _ := stats.uint32(unix.NL80211_TXQ_STATS_BACKLOG_PACKETS)
		bytes, _ := stats.uint32(unix.NL80211_TXQ_STATS_BACKLOG_BYTES)
		b.Frames, b.Bytes = b.Frames+int(frames), b.Bytes+int(bytes)
	}
	return b, err
}

// radioBacklog returns that of all the radio's interfaces, and its limit. The limit is zero if the driver has no queues in mac80211.
func (c *Conn) radioBacklog(iface int) (b feedback.Backlog, limit uint32, err error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_WIPHY, iface, netlink.Dump, func(e *netlink.AttributeEncoder) {
		e.Flag(unix.NL80211_ATTR_SPLIT_WIPHY_DUMP, true)
	})
	for _, reply := range replies {
		a := parse(reply.Data)
		if value, has := a.uint32(unix.NL80211_ATTR_TXQ_LIMIT); has {
			stats := parse(a[unix.NL80211_ATTR_TXQ_STATS])
			frames, _ := stats.uint32(unix.NL80211_TXQ_STATS_BACKLOG_PACKETS)
			bytes, _ := stats.uint32(unix.NL80211_TXQ_STATS_BACKLOG_BYTES)
			b, limit = feedback.Backlog{Frames: int(frames), Bytes: int(bytes)}, value
		}
	}
	return b, limit, err
}

// idleEAPOL is of no type that a supplicant knows.
var idleEAPOL = []byte{2, 0xff, 0, 0}

// squeeze lowers the radio's limit, queues one frame, which makes mac80211 enforce that, and puts the limit back. The three
// commands go in one system call. The kernel carries out all of them even if this process is killed, so no crash can leave the limit low.
func (c *Conn) squeeze(iface int, station [6]byte, limit, usual uint32) error {
	setLimit := func(frames uint32) func(*netlink.AttributeEncoder) {
		return func(e *netlink.AttributeEncoder) { e.Uint32(unix.NL80211_ATTR_TXQ_LIMIT, frames) }
	}
	frame := func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.NL80211_ATTR_MAC, station[:])
		e.Uint16(unix.NL80211_ATTR_CONTROL_PORT_ETHERTYPE, unix.ETH_P_PAE)
		e.Bytes(unix.NL80211_ATTR_FRAME, idleEAPOL)
		e.Flag(unix.NL80211_ATTR_DONT_WAIT_FOR_ACK, true)
	}
	var batch []netlink.Message
	for _, step := range []struct {
		command    uint8
		attributes func(*netlink.AttributeEncoder)
	}{
		{unix.NL80211_CMD_SET_WIPHY, setLimit(limit)},
		{unix.NL80211_CMD_CONTROL_PORT_FRAME, frame},
		{unix.NL80211_CMD_SET_WIPHY, setLimit(usual)},
	} {
		request, err := c.request(step.command, iface, step.attributes)
		if err != nil {
			return err
		}
		data, _ := request.MarshalBinary() // it cannot fail
		header := netlink.Header{Type: netlink.HeaderType(c.family.ID), Flags: netlink.Request | netlink.Acknowledge}
		batch = append(batch, netlink.Message{Header: header, Data: data})
	}
	_, err := c.socket.SendMessages(batch)
	for i, sent := 0, err == nil; sent && i < len(batch); i++ {
		_, refusal := c.socket.Receive()
		err = errors.Join(err, refusal)
	}
	return err
}
