// Package files reads text and TOML as people save them, and replaces files safely.
package files

import (
	"bytes"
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

// Text returns a file's text. The file is UTF-8, unless a byte-order mark says that it is UTF-16.
func Text(data []byte) ([]byte, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return nil, err
	}
	data = []byte(plain.Replace(string(data)))
	for i, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d: not UTF-8; save the file in that encoding", i+1)
		}
	}
	return data, nil
}
