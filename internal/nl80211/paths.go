package nl80211

import (
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Path is an entry of 802.11s's forwarding table.
type Path struct {
	Destination, NextHop [6]byte
	Sequence, Metric     uint32
	Hops                 int // zero if the kernel does not say
	Expires              time.Duration
	Active, Fixed        bool
}

// Paths lists those of a mesh point.
func (c *Conn) Paths(iface int) ([]Path, error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_MPATH, iface, netlink.Dump, nil)
	var paths []Path
	for _, reply := range replies {
		if p, ok := parsePath(reply.Data); ok {
			paths = append(paths, p)
		}
	}
	return paths, err
}

// Path returns the one to a destination, or else the zero Path.
func (c *Conn) Path(iface int, destination [6]byte) (p Path) {
	replies, _ := c.Do(unix.NL80211_CMD_GET_MPATH, iface, 0, func(e *netlink.AttributeEncoder) { e.Bytes(unix.NL80211_ATTR_MAC, destination[:]) })
	if len(replies) > 0 {
		p, _ = parsePath(replies[0].Data)
	}
	return p
}

func parsePath(b []byte) (p Path, ok bool) {
	a := parse(b)
	info := parse(a[unix.NL80211_ATTR_MPATH_INFO])
	copy(p.NextHop[:], a[unix.NL80211_ATTR_MPATH_NEXT_HOP])
	p.Sequence, _ = info.uint32(unix.NL80211_MPATH_INFO_SN)
	p.Metric, _ = info.uint32(unix.NL80211_MPATH_INFO_METRIC)
	milliseconds, _ := info.uint32(unix.NL80211_MPATH_INFO_EXPTIME)
	flags := info.uint8(unix.NL80211_MPATH_INFO_FLAGS)
	p.Hops, p.Expires = int(info.uint8(unix.NL80211_MPATH_INFO_HOP_COUNT)), time.Duration(milliseconds)*time.Millisecond
	p.Active, p.Fixed = flags&unix.NL80211_MPATH_FLAG_ACTIVE != 0, flags&unix.NL80211_MPATH_FLAG_FIXED != 0
	p.Destination, ok = a.mac()
	return p, ok
}
