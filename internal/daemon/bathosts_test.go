package daemon

import (
	"maps"
	"strings"
	"testing"
	"unicode"
)

const sample = "\ufeff# roofs\r02:AB:00:00:00:01 town-hall\r\n02:ab:00:00:00:02\n02:ab:00:00:00:03 a\x1b[2J\n02:ab:00:00:00:04 old\n02:ab:00:00:00:04\tmill extra"

func TestOnlyWholeLinesGiveNames(t *testing.T) {
	if got := parseBatHosts([]byte(sample)); !maps.Equal(got, map[string]string{"02:ab:00:00:00:01": "town-hall", "02:ab:00:00:00:04": "mill"}) {
		t.Errorf("%q", got)
	}
}

func FuzzBatHosts(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		for address, name := range parseBatHosts([]byte(text)) {
			if len(address) != 17 || len(name) > maxHostName || strings.ContainsFunc(name, unicode.IsControl) {
				t.Errorf("%q is %q", address, name)
			}
		}
	})
}
