package air

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

var bssid = [6]byte{2, 0x11, 0x22, 0x33, 0x44, 0x55}

// returned gives an Ethernet frame the form in which the driver would hand it back to mac80211.
func (r *Radios) returned(ethernet []byte) []byte {
	const (
		ibssHeader, cipherOverhead        = 24, 16
		qosData, fourAddresses, protected = 0x88, 3, 0x40
	)
	if r.Driver == scene.Ath10k {
		ethernet = unfinishChecksum(ethernet)
	}
	frame := dot11.FromEthernet(ethernet, bssid)
	header, body := slices.Clone(frame[:ibssHeader]), frame[ibssHeader:]
	if to := ethernet[:6]; r.Mesh && to[0]&1 == 0 {
		copy(header[16:], to)
		header = append(header, ethernet[6:12]...)
		header[1] = fourAddresses
		if r.Driver != scene.Ath10k {
			header = append(header, 0, 1) // it has a mesh control field
			header[0] = qosData
		}
		body = append([]byte{0, 31, 0, 0, 0, 0}, body...)
	}
	if r.Encrypted {
		header[1] |= protected
	}
	if r.Encrypted && r.Driver == scene.Hwsim {
		body = bytes.Repeat([]byte{0x5a}, len(body)+cipherOverhead)
	}
	return append(header, body...)
}

// unfinishChecksum leaves the sum of the pseudo-header in a packet of the node's own, as the kernel
// does for a device that offloads checksums.
func unfinishChecksum(ethernet []byte) []byte {
	h, err := ippacket.Parse(ethernet[ethernetHeader:])
	if err != nil || h.Source != scene.Address(scene.NodeOf([6]byte(ethernet[6:]))) {
		return ethernet
	}
	ethernet = slices.Clone(ethernet)
	if at, pseudo := ippacket.Offloaded(h, ethernet[ethernetHeader:]); at > 0 {
		binary.BigEndian.PutUint16(ethernet[ethernetHeader+at:], pseudo)
	}
	return ethernet
}
