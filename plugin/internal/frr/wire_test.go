package frr

import (
	"bytes"
	"testing"
)

func FuzzReadMessage(f *testing.F) {
	f.Add(message{typeAdd, 0, bytes.Repeat([]byte{1}, 132)}.marshal())
	f.Add(countersMessage(1, 2, 3, 4).marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := readMessage(bytes.NewReader(b))
		if err != nil {
			return
		}
		if again := m.marshal(); !bytes.HasPrefix(b[2:], again[2:]) {
			t.Fatalf("%x came back as %x", b, again)
		}
		if o, ok := parseOrder(m.body); ok && (!o.peer.Address.IsValid() || o.peer.Interface < 0) {
			t.Fatalf("%+v", o)
		}
	})
}
