// Package seal authenticates the messages between neighbours that share a key: AODV's, and ulfrad's own frames.
package seal

import (
	"crypto/hmac"
	"crypto/sha256"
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

// Seals reports whether what is sent gets a seal.
func (k Keys) Seals() bool { return len(k) > 0 && k[0] != nil }

// TagSize is how much of an HMAC-SHA-256 is sent.
const TagSize = 16

// Tag returns the first key's for a message, and for what else the seal is to cover.
func (k Keys) Tag(context, message []byte) []byte {
	mac := hmac.New(sha256.New, k[0])
	mac.Write(context)
	mac.Write(message)
	return mac.Sum(nil)[:TagSize]
}

// Verify reports whether a message ends in the tag of any key.
func (k Keys) Verify(context, tagged []byte) bool {
	at := len(tagged) - TagSize
	return at >= 0 && slices.ContainsFunc(k, func(key []byte) bool {
		return key != nil && hmac.Equal(tagged[at:], Keys{key}.Tag(context, tagged[:at]))
	})
}

// TakeUnsealed reports whether a message needs no seal.
func (k Keys) TakeUnsealed() bool {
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
