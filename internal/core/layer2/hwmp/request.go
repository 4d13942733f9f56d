package hwmp

import (
	"encoding/binary"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

// originator is the made-up station in whose name our path requests go out. This node's own address would
// need the kernel's sequence number, which it does not show; and with a higher
// one, the mesh would take the kernel's next messages for stale.
type originator struct {
	address  mesh.MAC
	sequence uint32
}

func newOriginator(seed uint64) originator {
	address := mesh.MAC(binary.BigEndian.AppendUint64(nil, seed))
	address[0] = address[0]&^1 | 2 // one station, locally administered
	return originator{address: address}
}

// request returns the PREQ element of IEEE 802.11, in the one shape that Linux
// takes. Only the target may answer: any other node's path may lead back here.
func (s *originator) request(target mesh.MAC, sequence uint32) []byte {
	const id, length, ttl, lifetimeTU, targetOnly = 130, 37, 31, 5000, 1
	s.sequence++
	le := binary.LittleEndian
	b := le.AppendUint32([]byte{id, length, 0, 0, ttl}, s.sequence)
	b = le.AppendUint32(append(b, s.address[:]...), s.sequence)
	b = append(le.AppendUint32(le.AppendUint32(b, lifetimeTU), 0), 1, targetOnly)
	return le.AppendUint32(append(b, target[:]...), sequence)
}
