package main

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type files map[string]string

func write(t *testing.T, sources files) string {
	directory := t.TempDir()
	sources = maps.Clone(sources)
	sources["go.mod"] = "module example.org/m\ngo 1.26\n"
	for name, text := range sources {
		path := filepath.Join(directory, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return directory
}

func TestEachKindOfBreakIsFoundAndNoOtherChange(t *testing.T) {
	sources := files{
		manual:                  "Call `plugin.Find`, and then `peer.Next()`.",
		"plugin/p.go":           "package plugin\ntype Peer struct{}\nfunc (*Peer) Next() {}\nfunc Find(n int) {}\nfunc Unshown() {}\n",
		"salvage/s.go":          "package salvage\nfunc Find() {}\n",
		"internal/control/c.go": "package control\ntype Kind string\nconst Bypass Kind = \"bridge\"\ntype Reply struct{ Kind Kind `json:\"event,omitempty\"` }\n",
	}
	released := write(t, sources)
	for _, c := range []struct{ file, old, now, want string }{
		{"plugin/p.go", "Unshown", "Other", ""},
		{"salvage/s.go", "Find", "Seek", ""},
		{"internal/control/c.go", "Bypass", "Detour", ""},
		{"plugin/p.go", "func Find", "func Seek", "plugin.Find: removed"},
		{"plugin/p.go", "n int", "n uint", "plugin.Find: changed"},
		{"plugin/p.go", "Next", "Last", "Next: removed"},
		{"internal/control/c.go", "event", "kind", "JSON no longer has Reply.event as string"},
		{"internal/control/c.go", `"bridge"`, `"bypass"`, `JSON no longer has Reply.event = "bridge"`},
	} {
		today := maps.Clone(sources)
		today[c.file] = strings.Replace(today[c.file], c.old, c.now, 1)
		breaks, err := compare(released, write(t, today))
		if got := strings.Join(breaks, "\n"); err != nil || !strings.Contains(got, c.want) || (c.want == "") != (got == "") {
			t.Errorf("with %q for %q: %v\n%s", c.now, c.old, err, got)
		}
	}
}
