package files

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// MaxKeys is how many a section may have, which is more than any file has a use for.
const MaxKeys = 256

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

// ParseTOML reads the sections. An error starts with its line number.
// It takes the library's parser and not its decoder, which does not say on which line a key stands.
func ParseTOML(data []byte) ([]Section, error) {
	text, err := Text(data)
	if err != nil {
		return nil, err
	}
	var p unstable.Parser
	p.Reset(text)
	sections := []Section{{}}
	line, counted := 1, uint32(0)
	for p.NextExpression() {
		node := p.Expression()
		name, offset := keyOf(node)
		line, counted = line+bytes.Count(text[counted:offset], []byte("\n")), offset
		if node.Kind != unstable.KeyValue {
			sections = append(sections, Section{Name: name, Line: line})
			continue
		}
		section := &sections[len(sections)-1]
		if len(section.Entries) == MaxKeys {
			return nil, fmt.Errorf("line %d: a section has at most %d keys", line, MaxKeys)
		}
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
		cause := strings.Join(strings.Fields(syntax.Message), " ")
		return nil, fmt.Errorf("line %d: not TOML: %s (text goes in quotes: key = \"value\")", line, cause)
	}
	return sections, p.Error()
}

func keyOf(node *unstable.Node) (name string, offset uint32) {
	var parts []string
	for keys := node.Key(); keys.Next(); {
		parts, offset = append(parts, string(keys.Node().Data)), keys.Node().Raw.Offset
	}
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(strings.Join(parts, "."))), "_", "-"), offset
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
