package seal

import (
	"bytes"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

var epoch = time.Unix(1000, 0)

var oldKey, newKey = []byte("the old key of this mesh"), []byte("the new key of this mesh")

type station struct {
	*Frames
	mac mesh.MAC
}

func newStation(number byte, keys ...[]byte) station {
	return station{NewFrames(epoch, func(time.Time) Keys { return keys }), mesh.MAC{2, 5: number}}
}

// hear returns the messages that a station takes, once any challenge has been answered.
func (s station) hear(now time.Time, from station, frame []byte) [][]byte {
	taken, question := s.Open(now, s.mac, mesh.Link{MAC: from.mac}, frame)
	if question == nil {
		return taken
	}
	_, proof := from.Open(now, from.mac, mesh.Link{MAC: s.mac}, question)
	taken, _ = s.Open(now, s.mac, mesh.Link{MAC: from.mac}, proof)
	return taken
}

func TestASealedFrameIsTakenOnceAndOnlyFromItsSender(t *testing.T) {
	now, a, b, c := epoch.Add(time.Second), newStation(1, newKey), newStation(2, newKey), newStation(3, newKey)
	frame := a.Close(now, a.mac, b.mac, []byte("seek"))
	if len(b.hear(now, c, frame))+len(c.hear(now, a, frame)) > 0 {
		t.Error("it is taken from another sender, or by another receiver")
	}
	for i := range frame {
		changed := bytes.Clone(frame)
		changed[i] ^= 1
		if len(b.hear(now, a, changed)) > 0 {
			t.Errorf("it is taken with byte %d changed", i)
		}
	}
	padded := append(frame, 0, 0)
	if taken := b.hear(now, a, padded); len(taken) != 1 || string(taken[0]) != "seek" || len(b.hear(now, a, frame)) > 0 {
		t.Errorf("%q is taken, or it is taken twice", taken)
	}
	if !b.Trusts(now, mesh.Link{MAC: a.mac}) || b.Trusts(now, mesh.Link{MAC: c.mac}) || b.Refused() != uint64(len(frame))+2 {
		t.Errorf("%d are refused", b.Refused())
	}
}

func TestWhoseFramesAreTaken(t *testing.T) {
	for _, c := range []struct {
		sender, receiver Keys
		taken            int
	}{{nil, nil, 1}, {nil, Keys{newKey}, 0}, {Keys{oldKey}, Keys{newKey}, 0}, {Keys{newKey}, nil, 0}, {nil, Keys{newKey, nil}, 1}, {Keys{newKey, nil}, Keys{nil, newKey}, 1}, {Keys{oldKey, newKey}, Keys{newKey, oldKey}, 1}} {
		now, a, b := epoch.Add(time.Second), newStation(1, c.sender...), newStation(2, c.receiver...)
		if taken := b.hear(now, a, a.Close(now, a.mac, mesh.Broadcast, []byte("seek"))); len(taken) != c.taken {
			t.Errorf("from %q to %q: %q", c.sender, c.receiver, taken)
		}
	}
}

func FuzzOpen(f *testing.F) {
	f.Add(newStation(1, oldKey).Close(epoch, mesh.MAC{}, mesh.Broadcast, []byte("seek")))
	f.Add([]byte{question})
	f.Fuzz(func(t *testing.T, data []byte) {
		now, a, b := epoch.Add(time.Second), newStation(1, newKey), newStation(2, newKey)
		if len(b.hear(now, a, data)) > 0 {
			t.Fatal("taken with no seal")
		}
		if frame := a.Close(now, a.mac, b.mac, data); len(b.hear(now, a, frame))+len(b.hear(now, a, frame)) > 1 {
			t.Fatal("taken twice")
		}
	})
}
