package hail

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"testing"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

func FuzzParse(f *testing.F) {
	frame := Answer{Node: 7, Abilities: Salvages | Keyed, Address: netip.MustParseAddr("10.0.0.2"), Routing: "aodv"}.Marshal()
	if text := hex.EncodeToString(frame); text != "756c6672020609000000070a00000204616f6476" {
		f.Errorf("the frame is %s", text)
	}
	f.Add(frame)
	f.Fuzz(func(t *testing.T, frame []byte) {
		if a, ok := Parse(mesh.MAC{}, frame); ok && !bytes.HasPrefix(frame, a.Marshal()) {
			t.Errorf("%+v", a)
		}
	})
}
