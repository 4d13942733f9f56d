package air

import (
	"encoding/binary"
	"testing"

	"github.com/ulfra/ulfra/internal/proto/dot11"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// The filter that flags a numbered packet runs after the rule that shows its priority.
func TestThePriorityIsTakenWhateverAFilterHasAddedToTheChecksum(t *testing.T) {
	const flag = 0x8000
	be := binary.BigEndian
	for id := range 1 << 16 {
		for _, flip := range []byte{0, flipped, 4} {
			header := []byte{0x45, 0, 0, 20, byte(id >> 8), byte(id), 0, 0, 64, 253, 0, 0, 10, 0, 0, 1, 10, 0, 0, 4}
			be.PutUint16(header[checksumAt:], ippacket.Checksum(header))
			header[checksumAt] ^= flip
			be.PutUint16(header[6:], flag)
			be.PutUint16(header[checksumAt:], ippacket.Checksum(be.AppendUint16(be.AppendUint16(nil, ^be.Uint16(header[checksumAt:])), flag)))

			video := takePriority(dot11.Frame{EtherType: dot11.IPv4, Payload: header})
			if isRight := ippacket.Checksum(header) == 0; video != (flip == flipped) || isRight != (flip <= flipped) {
				t.Fatalf("ID %d, flipped by %d: video %v, and the header is %x", id, flip, video, header)
			}
		}
	}
}
