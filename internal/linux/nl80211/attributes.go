package nl80211

import (
	"encoding/binary"

	"github.com/mdlayher/genetlink"
	"golang.org/x/sys/unix"
)

// attributes are read one by one, so that a driver's malformed field costs only
// that field. netlink.AttributeDecoder would refuse the whole message.
type attributes map[uint16][]byte

func parse(b []byte) attributes {
	found := attributes{}
	for len(b) >= unix.NLA_HDRLEN {
		length := int(binary.NativeEndian.Uint16(b))
		if length < unix.NLA_HDRLEN || length > len(b) {
			break
		}
		found[binary.NativeEndian.Uint16(b[2:])&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER)] = b[unix.NLA_HDRLEN:length]
		b = b[min((length+3)&^3, len(b)):]
	}
	return found
}

func first(replies []genetlink.Message) attributes {
	if len(replies) == 0 {
		return nil
	}
	return parse(replies[0].Data)
}

func (a attributes) uint32(kind uint16) (uint32, bool) {
	if len(a[kind]) != 4 {
		return 0, false
	}
	return binary.NativeEndian.Uint32(a[kind]), true
}

func (a attributes) mac() ([6]byte, bool) {
	if len(a[unix.NL80211_ATTR_MAC]) != 6 {
		return [6]byte{}, false
	}
	return [6]byte(a[unix.NL80211_ATTR_MAC]), true
}

// uint8 returns zero for one that is missing.
func (a attributes) uint8(kind uint16) uint8 {
	if len(a[kind]) != 1 {
		return 0
	}
	return a[kind][0]
}
