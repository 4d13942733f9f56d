package tally

import (
	"bytes"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/proto/batadv"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

func FuzzParse(f *testing.F) {
	f.Add(Tally{7, Sum{1, 2, 3, 4}, Final}.Poll())
	f.Fuzz(func(t *testing.T, payload []byte) {
		if tally, ok := Parse(payload); ok && !bytes.HasPrefix(payload, tally.Poll()) {
			t.Fatalf("%x is read as %+v", payload, tally)
		}
		for _, c := range []Config{{}, {Batman: true}, {Bridged: true}} {
			log := Log{Config: c}
			for _, etherType := range []uint16{dot11.Ulfra, dot11.IPv4, dot11.IPv6, batadv.EtherType} {
				log.Sent(time.Time{}, Frame{EtherType: etherType, Payload: payload})
				log.Heard(time.Time{}, Frame{EtherType: etherType, Payload: payload})
			}
		}
	})
}
