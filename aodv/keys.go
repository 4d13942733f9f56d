package aodv

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ulfra/ulfra/internal/tomlfile"
)

// Limits of a key file.
const (
	MaxKeys   = 4
	MinKeyLen = 16
)

// Keys are the secrets of a mesh. The first seals what is sent, and any may
// have sealed what is taken. A nil key stands for no seal, and so does having none.
type Keys [][]byte

func (k Keys) takeUnsigned() bool {
	return len(k) == 0 || slices.ContainsFunc(k, func(key []byte) bool { return key == nil })
}

// LoadKeys reads a file with a key on each line, or the word "none".
func LoadKeys(path string) (Keys, error) {
	data, err := tomlfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the keys: %w", err)
	}
	keys, err := parseKeys(data)
	if err != nil {
		return nil, fmt.Errorf("%s, %w", path, err)
	}
	return keys, nil
}

// parseKeys never quotes a line: it may be a key.
func parseKeys(data []byte) (keys Keys, err error) {
	if data, err = tomlfile.Text(data); err != nil {
		return nil, err
	}
	for i, line := range strings.Split(string(data), "\n") {
		line = strings.TrimSpace(line)
		switch {
		case line == "" || line[0] == '#':
		case len(keys) >= MaxKeys:
			return nil, fmt.Errorf("line %d: the limit is %d keys", i+1, MaxKeys)
		case strings.EqualFold(line, "none"):
			keys = append(keys, nil)
		case len(line) < MinKeyLen:
			return nil, fmt.Errorf("line %d: a key has at least %d characters; make one with: head -c 24 /dev/urandom | base64", i+1, MinKeyLen)
		default:
			keys = append(keys, []byte(line))
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("line 1: there is no key")
	}
	return keys, nil
}
