// Package files reads text and TOML as people save them, and replaces files safely.
package files

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2/unstable"
)

// MaxSize is the size of the largest file.
const MaxSize = 1 << 20

// Entry is a key with its values: one, or those of an array.
type Entry struct {
	Key    string // in lower case, with hyphens for underscores
	Values []string
	Line   int
}

// Section is the entries under one heading. The first of a file has no name.
type Section struct {
	Name    string
	Line    int
	Entries []Entry
}

// Read returns a file's bytes.
func Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, MaxSize+1))
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%s is larger than %d bytes", path, MaxSize)
	}
	return data, err
}

// Text returns a file's text in UTF-8, however it was saved.
func Text(data []byte) ([]byte, error) {
	data = toUTF8(data)
	for i, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("line %d: not UTF-8; save the file in that encoding", i+1)
		}
	}
	return data, nil
}

// ParseTOML reads the sections. An error starts with its line number.
func ParseTOML(data []byte) ([]Section, error) {
	text, err := Text(data)
	if err != nil {
		return nil, err
	}
	var p unstable.Parser
	p.Reset(text)
	sections := []Section{{}}
	for p.NextExpression() {
		node := p.Expression()
		name, line := keyOf(&p, node)
		if node.Kind != unstable.KeyValue {
			sections = append(sections, Section{Name: name, Line: line})
			continue
		}
		section := &sections[len(sections)-1]
		for _, e := range section.Entries {
			if e.Key == name {
				return nil, fmt.Errorf("line %d: %q was already set on line %d", line, name, e.Line)
			}
		}
		values, ok := valuesOf(node.Value(), true)
		if !ok {
			return nil, fmt.Errorf("line %d: %q takes a value or a list of values", line, name)
		}
		section.Entries = append(section.Entries, Entry{name, values, line})
	}
	if syntax, ok := errors.AsType[*unstable.ParserError](p.Error()); ok {
		line := 1 + bytes.Count(p.Data()[:max(0, min(cap(p.Data())-cap(syntax.Highlight), len(p.Data())))], []byte("\n"))
		return nil, fmt.Errorf("line %d: not TOML: %s (text goes in quotes: key = \"value\")", line, strings.Join(strings.Fields(syntax.Message), " "))
	}
	return sections, p.Error()
}

func keyOf(p *unstable.Parser, node *unstable.Node) (name string, line int) {
	var parts []string
	for keys := node.Key(); keys.Next(); {
		parts, line = append(parts, string(keys.Node().Data)), p.Shape(keys.Node().Raw).Start.Line
	}
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(strings.Join(parts, "."))), "_", "-"), line
}

func valuesOf(node *unstable.Node, outermost bool) (values []string, ok bool) {
	if node.Kind != unstable.Array {
		return []string{string(node.Data)}, node.Kind != unstable.InlineTable
	}
	for items := node.Children(); items.Next(); {
		item, ok := valuesOf(items.Node(), false)
		if !ok {
			return nil, false
		}
		values = append(values, item...)
	}
	return values, outermost
}

// toUTF8 undoes what editors add: UTF-16, a byte-order mark, other line
// ends, and the no-break spaces of pasted text.
func toUTF8(data []byte) []byte {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
	case (data[0] == 0xff && data[1] == 0xfe) || (data[0] != 0 && data[1] == 0):
		order = binary.LittleEndian
	case (data[0] == 0xfe && data[1] == 0xff) || (data[0] == 0 && data[1] != 0):
		order = binary.BigEndian
	}
	text := string(data)
	if order != nil && len(data)%2 == 0 {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(strings.TrimPrefix(text, "\ufeff")))
}

// Unknown returns the error for a name that is none of the known ones.
func Unknown(what, name string, known []string) error {
	best, least := "", 3
	for _, candidate := range known {
		if d := distance(name, candidate); d < least {
			best, least = candidate, d
		}
	}
	if best == "" {
		return fmt.Errorf("unknown %s %q; the %ss are %s", what, name, what, strings.Join(known, ", "))
	}
	return fmt.Errorf("unknown %s %q; did you mean %q?", what, name, best)
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
