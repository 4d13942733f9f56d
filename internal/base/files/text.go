// Package files reads text, TOML and JSON as people save them, and replaces files safely.
package files

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxSize is the size of the largest file.
const MaxSize = 1 << 20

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

// plain undoes the other line ends that editors write, and the no-break spaces of pasted text.
var plain = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ")

// Decode returns a file's text with plain line ends. The file is UTF-8, unless a byte-order mark says that it is UTF-16.
func Decode(data []byte) (string, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	return plain.Replace(string(data)), err
}

// Text is Decode for a file in which every byte counts, and so refuses one in another encoding.
func Text(data []byte) ([]byte, error) {
	text, err := Decode(data)
	if err != nil {
		return nil, err
	}
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return nil, fmt.Errorf("line %d: not UTF-8; save the file in that encoding", number)
		}
	}
	return []byte(text), nil
}
