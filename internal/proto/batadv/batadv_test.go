package batadv

import (
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/base/mesh"
)

func bytesOf(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

func mac(n byte) mesh.MAC { return mesh.MAC{2, 0, 0, 0, 0, n} }

const (
	withTVLV = "000f3104 00000007 020000000009 020000000003 00e1 0004 01010000"
	echoed   = "000f3105 00000008 020000000001 020000000001 00f0 0000"
	ofV      = "040f3000 fffffffe 020000000009 0000 000000d7"
	data     = "400f3201 020000000009 0200000000aa 0200000000bb"
)

func TestOriginatorMessages(t *testing.T) {
	for text, want := range map[string][]Message{
		withTVLV + echoed + "0000": {{mac(9), 7, 49, 225, mac(3)}},
		ofV + ofV:                  {{mac(9), 1<<32 - 2, 48, 215, mesh.MAC{}}, {mac(9), 1<<32 - 2, 48, 215, mesh.MAC{}}},
		"000e3104":                 nil, // an older version
		data:                       nil,
	} {
		if got, err := ParseMessages(bytesOf(text)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: %+v, %v", text, got, err)
		}
	}
	whole := bytesOf(ofV + withTVLV)
	for length := 22; length < len(whole); length++ {
		if got, err := ParseMessages(whole[:length]); !errors.Is(err, ErrMalformed) || len(got) != 1 {
			t.Errorf("%d bytes: %+v, %v", length, got, err)
		}
	}
}

func TestAFramesClassIsItsClients(t *testing.T) {
	for text, want := range map[string]uint8{
		data + "0800 45b8": 5, data + "86dd 6c00": 6, data + "8100 8005 0800 45b8": 4, data + "0806 0001": 0, "410f321a 020000000009": 5, ofV: 0,
	} {
		if got := Class(bytesOf(text)); got != want {
			t.Errorf("%s has class %d", text, got)
		}
	}
}

func FuzzParseMessages(f *testing.F) {
	f.Add(bytesOf(withTVLV + echoed))
	f.Add(bytesOf(ofV))
	f.Fuzz(func(t *testing.T, frame []byte) {
		messages, _ := ParseMessages(frame)
		if len(messages) > len(frame)/20 || slices.ContainsFunc(messages, func(m Message) bool { return !m.Originator.IsUnicast() }) {
			t.Errorf("%+v", messages)
		}
	})
}

func FuzzParseUnicast(f *testing.F) {
	f.Add(bytesOf(data + "8100 8005 0800 45b8"))
	f.Add(bytesOf("420f3201 020000000009 020000000001 0100 0200000000aa 0200000000bb 86dd"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		u, _ := ParseUnicast(frame)
		if back, isOne := OriginatorAt(Address(u.Destination)); !isOne || back != u.Destination || Class(frame) > 7 || len(u.Packet()) > len(frame) {
			t.Errorf("%+v", u)
		}
	})
}
