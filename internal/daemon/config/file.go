package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ulfra/ulfra/internal/base/files"
)

// Load applies a file.
func (c *Config) Load(path string) error {
	data, err := files.Read(path)
	if err != nil {
		return fmt.Errorf("cannot read the config: %w", err)
	}
	if err := c.Parse(data); err != nil {
		return fmt.Errorf("%s, %w", path, err)
	}
	return nil
}

// Parse applies the text of one.
func (c *Config) Parse(data []byte) error {
	sections, err := files.ParseTOML(data)
	if err != nil {
		return err
	}
	names := make([]string, len(Settings))
	for i, s := range Settings {
		names[i] = s.Name
	}
	for _, e := range sections[0].Entries {
		i := slices.Index(names, e.Key)
		if i < 0 {
			return fmt.Errorf("line %d: %w", e.Line, files.Unknown("key", e.Key, names))
		}
		if err := Settings[i].Set(c, e.Values); err != nil {
			return fmt.Errorf("line %d: %s: %w", e.Line, e.Key, err)
		}
	}
	if len(sections) > 1 {
		return fmt.Errorf("line %d: unknown section %q; all keys stand at the top", sections[1].Line, sections[1].Name)
	}
	return nil
}

// TOML returns a file that Load reads back as these settings.
func (c *Config) TOML() string {
	var b strings.Builder
	for _, s := range Settings {
		values := slices.Clone(s.Get(c))
		for i, v := range values {
			if s.Kind != Switch {
				values[i] = quote(v)
			}
		}
		text := strings.Join(values, ", ")
		if s.Kind == List || len(values) > 1 {
			text = "[" + text + "]"
		}
		fmt.Fprintf(&b, "%s = %s\n", s.Name, text)
	}
	return b.String()
}

func quote(text string) string {
	var b strings.Builder
	for _, r := range text {
		if r < ' ' || r == 0x7f || r == 0xa0 || r == '"' || r == '\\' {
			fmt.Fprintf(&b, `\u%04x`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return `"` + b.String() + `"`
}
