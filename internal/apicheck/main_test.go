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

func TestEachKindOfBreakIsFound(t *testing.T) {
	const control = "package control\ntype Kind string\nconst Bridge Kind = \"bridge\"\ntype Reply struct{ Kind Kind `json:\"event,omitempty\"` }\n"
	released := write(t, files{
		"a/a.go":                "package a\ntype Peer struct{ Index int }\nfunc (Peer) Next(p Peer) {}\nfunc Find(p Peer, n int) {}\nconst Max = 4\n",
		"b/b.go":                "package b\nimport \"example.org/m/a\"\nvar Last a.Peer\n",
		"internal/control/c.go": control,
	})
	moved := files{
		"a/a.go":                "package a\nimport \"example.org/m/internal/leaf\"\ntype Peer = leaf.Hop\nfunc Find(p Peer, n int) {}\nconst Max = 4\n",
		"b/b.go":                "package b\nimport \"example.org/m/internal/leaf\"\nvar Last leaf.Hop\n",
		"internal/leaf/l.go":    "package leaf\ntype Hop struct{ Index int }\nfunc (Hop) Next(h Hop) {}\n",
		"internal/control/c.go": strings.ReplaceAll(control, "Bridge", "Bypass"),
	}
	for _, c := range []struct{ file, old, now, want string }{
		{"a/a.go", "", "", ""},
		{"a/a.go", "func Find", "func Seek", "a.Find: removed"},
		{"a/a.go", "n int", "n uint", "a.Find: changed"},
		{"b/b.go", "Last leaf", "Last *leaf", "b.Last: changed"},
		{"a/a.go", "Max = 4", "Max = 5", "a.Max: value changed"},
		{"internal/leaf/l.go", "Index int", "Index uint", "a.Peer: no longer has field Index int"},
		{"internal/leaf/l.go", "func (Hop)", "func (*Hop)", "a.Peer: no longer has method Next"},
		{"internal/control/c.go", "event", "kind", "JSON no longer has Reply.event as string"},
		{"internal/control/c.go", `"bridge"`, `"bypass"`, `JSON no longer has Reply.event = "bridge"`},
	} {
		today := maps.Clone(moved)
		today[c.file] = strings.Replace(today[c.file], c.old, c.now, 1)
		breaks, err := compare(released, write(t, today))
		if got := strings.Join(breaks, "\n"); err != nil || !strings.Contains(got, c.want) || (c.want == "") != (got == "") {
			t.Errorf("with %q for %q: %v\n%s", c.now, c.old, err, got)
		}
	}
}
