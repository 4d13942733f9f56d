package dot11

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

var (
	to, from = [6]byte{2, 0, 0, 0, 0, 2}, [6]byte{2, 0, 0, 0, 0, 1}
	far      = [6]byte{2, 0, 0, 0, 0, 6}
	llc      = []byte{0xaa, 0xaa, 3, 0, 0, 0, 8, 0, 'i', 'p'}
)

func frame(control0, control1 byte, rest ...[]byte) []byte {
	return slices.Concat([]byte{control0, control1, 0, 0}, to[:], from[:], far[:], make([]byte, 2), slices.Concat(rest...))
}

func TestParseFrame(t *testing.T) {
	fourth := make([]byte, 6)
	for name, c := range map[string]struct {
		bytes        []byte
		clear, noAck bool
	}{
		"IBSS":                     {bytes: FromEthernet(slices.Concat(to[:], from[:], llc[6:]), [6]byte{}), clear: true},
		"QoS":                      {bytes: frame(0x88, 0, []byte{0, 0}, llc), clear: true},
		"QoS with HT control":      {bytes: frame(0x88, 0x80, make([]byte, 6), llc), clear: true},
		"no ACK":                   {bytes: frame(0x88, 0, []byte{0x20, 0}, llc), clear: true, noAck: true},
		"mesh":                     {bytes: frame(0x88, 3, fourth, []byte{0, 1}, make([]byte, 6), llc), clear: true},
		"mesh, two more MACs":      {bytes: frame(0x88, 3, fourth, []byte{0, 1, 2}, make([]byte, 17), llc), clear: true},
		"mesh, relayed by Linux":   {bytes: frame(0x88, 3, fourth, []byte{0, 0}, make([]byte, 6), llc), clear: true},
		"encrypted":                {bytes: frame(0x08, 0x40, make([]byte, 30))},
		"for the radio to encrypt": {bytes: frame(0x08, 0x40, llc), clear: true},
		"fragment":                 {bytes: frame(0x08, 0x04, llc)},
		"aggregate":                {bytes: frame(0x88, 0, []byte{0x80, 0}, llc)},
		"null":                     {bytes: frame(0x48, 0)},
		"mesh with no payload":     {bytes: frame(0x88, 3, fourth, []byte{0, 1})},
	} {
		f, err := ParseFrame(c.bytes)
		if err != nil || f.Receiver != to || f.Transmitter != from || !f.IsData || f.NoAck != c.noAck ||
			c.clear != (f.EtherType == IPv4 && string(f.Payload) == "ip") {
			t.Errorf("%s: %+v, %v", name, f, err)
		}
	}
	behind := [6]byte{2, 0, 0, 0, 9, 9}
	if f, _ := ParseFrame(frame(0x88, 3, fourth, []byte{0, 1, 2, 0, 0, 0, 0, 0}, behind[:], fourth, llc)); f.MeshDestination != far || f.Destination != behind {
		t.Errorf("for a station behind a portal: %+v", f)
	}
	if f, err := ParseFrame(NewProbe(from, to)); err != nil || !f.IsProbe || f.Receiver != to {
		t.Errorf("probe: %+v, %v", f, err)
	}
	for _, short := range [][]byte{nil, frame(0x08, 0)[:23], frame(0x88, 3, fourth)} {
		if _, err := ParseFrame(short); !errors.Is(err, ErrMalformed) {
			t.Errorf("%x gives %v", short, err)
		}
	}
}

func TestParseReport(t *testing.T) {
	for name, c := range map[string]struct {
		bytes        []byte
		sent, failed bool
	}{
		"acknowledged": {NewReport([]byte("x"), false, 0), true, false},
		"failed":       {NewReport([]byte("x"), true, 7), true, true},
		"no rate":      {[]byte{0, 0, 10, 0, 0, 0x80, 0, 0, 1, 0, 'x'}, true, true},
		"received":     {[]byte{0, 0, 9, 0, 2, 0, 0, 0, flagFCS, 'x', 1, 2, 3, 4}, false, false},
		"a second bitmap, and an aligned timestamp": {
			slices.Concat([]byte{0, 0, 26, 0, 1, 0x80, 0, 0x80}, make([]byte, 16), []byte{1, 0, 'x'}), true, true,
		},
	} {
		if r, err := ParseReport(c.bytes); err != nil || r.Sent != c.sent || r.Failed != c.failed || string(r.Frame) != "x" {
			t.Errorf("%s: %+v, %v", name, r, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(NewReport(frame(0x88, 3, make([]byte, 6), []byte{0, 1}, make([]byte, 6), llc), true, 7))
	f.Fuzz(func(t *testing.T, data []byte) {
		report, _ := ParseReport(data)
		if frame, _ := ParseFrame(report.Frame); !bytes.Contains(data, frame.Payload) {
			t.Fatalf("a payload from nowhere: %x", frame.Payload)
		}
	})
}
