package nl80211

import (
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Paths lists those of a mesh point.
func (c *Conn) Paths(iface int) ([]dot11.MeshPath, error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_MPATH, iface, netlink.Dump, nil)
	var paths []dot11.MeshPath
	for _, reply := range replies {
		if p, ok := parsePath(reply.Data); ok {
			paths = append(paths, p)
		}
	}
	return paths, err
}

// Path returns the one to a destination, or else the zero path.
func (c *Conn) Path(iface int, destination [6]byte) (p dot11.MeshPath) {
	replies, _ := c.Do(unix.NL80211_CMD_GET_MPATH, iface, 0,
		func(e *netlink.AttributeEncoder) { e.Bytes(unix.NL80211_ATTR_MAC, destination[:]) })
	if len(replies) > 0 {
		p, _ = parsePath(replies[0].Data)
	}
	return p
}

func parsePath(b []byte) (p dot11.MeshPath, ok bool) {
	a := parse(b)
	info := parse(a[unix.NL80211_ATTR_MPATH_INFO])
	copy(p.NextHop[:], a[unix.NL80211_ATTR_MPATH_NEXT_HOP])
	p.Sequence, _ = info.uint32(unix.NL80211_MPATH_INFO_SN)
	p.Metric, _ = info.uint32(unix.NL80211_MPATH_INFO_METRIC)
	milliseconds, _ := info.uint32(unix.NL80211_MPATH_INFO_EXPTIME)
	flags := info.uint8(unix.NL80211_MPATH_INFO_FLAGS)
	p.Hops = int(info.uint8(unix.NL80211_MPATH_INFO_HOP_COUNT))
	p.Expires = time.Duration(milliseconds) * time.Millisecond
	p.Active, p.Fixed = flags&unix.NL80211_MPATH_FLAG_ACTIVE != 0, flags&unix.NL80211_MPATH_FLAG_FIXED != 0
	p.Destination, ok = a.mac()
	return p, ok
}
