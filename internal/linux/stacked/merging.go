package stacked

import (
	"bytes"
	"fmt"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// MergeFeature is the one of ethtool by which a device merges the UDP that it receives. OpenWrt turns it on from 24.10.
const MergeFeature = "rx-gro-list"

// MergesUDP reports whether a device has it on.
func MergesUDP(index int) bool {
	// A kernel that cannot say is too old to have it.
	replies, _ := askEthtool(index, unix.ETHTOOL_MSG_FEATURES_GET, func(*netlink.AttributeEncoder) {})
	for _, reply := range replies {
		attributes, _ := netlink.UnmarshalAttributes(reply.Data)
		for _, a := range attributes {
			if a.Type&^netlink.Nested == unix.ETHTOOL_A_FEATURES_ACTIVE { // it lists the names of those that are on
				return bytes.Contains(a.Data, []byte(MergeFeature+"\x00"))
			}
		}
	}
	return false
}

// SetMergesUDP turns it on or off.
func SetMergesUDP(index int, on bool) error {
	_, err := askEthtool(index, unix.ETHTOOL_MSG_FEATURES_SET, func(e *netlink.AttributeEncoder) {
		nest(e, []uint16{unix.ETHTOOL_A_FEATURES_WANTED, unix.ETHTOOL_A_BITSET_BITS, unix.ETHTOOL_A_BITSET_BITS_BIT},
			func(bit *netlink.AttributeEncoder) {
				bit.String(unix.ETHTOOL_A_BITSET_BIT_NAME, MergeFeature)
				bit.Flag(unix.ETHTOOL_A_BITSET_BIT_VALUE, on)
			})
	})
	if err != nil {
		return fmt.Errorf("cannot change %s: %w", MergeFeature, err)
	}
	return nil
}

func nest(e *netlink.AttributeEncoder, path []uint16, fill func(*netlink.AttributeEncoder)) {
	if len(path) == 0 {
		fill(e)
		return
	}
	e.Nested(path[0], func(inner *netlink.AttributeEncoder) error {
		nest(inner, path[1:], fill)
		return nil
	})
}

func askEthtool(index int, command uint8, fill func(*netlink.AttributeEncoder)) ([]genetlink.Message, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	family, err := conn.GetFamily(unix.ETHTOOL_GENL_NAME)
	if err != nil {
		return nil, err
	}
	e := netlink.NewAttributeEncoder()
	nest(e, []uint16{unix.ETHTOOL_A_FEATURES_HEADER},
		func(header *netlink.AttributeEncoder) { header.Uint32(unix.ETHTOOL_A_HEADER_DEV_INDEX, uint32(index)) })
	fill(e)
	data, _ := e.Encode() // its attributes are short
	return conn.Execute(genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data},
		family.ID, netlink.Request)
}
