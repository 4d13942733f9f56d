package txhook

import "testing"

func FuzzReport(f *testing.F) {
	f.Add([]byte{2, 0, 0, 0, 0, 1, 1, 0, 9, 0, 0, 0, 2, 0, 0, 0, 'a', 'b', 'c'})
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := parseReport(data); err == nil && (len(r.Frame) > len(data)-16 || r.Length < 0) {
			t.Fatalf("%+v", r)
		}
	})
}
