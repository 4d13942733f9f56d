// Package keyfile reads the keys of a mesh, and follows their file as it changes.
package keyfile

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/ulfra/ulfra/internal/base/files"
	"github.com/ulfra/ulfra/internal/proto/seal"
)

// keyCheck is the least pause between two looks at the key file.
const keyCheck = 2 * time.Second

// File is a key file that is read again when it changes. One goroutine must own it.
type File struct {
	path    string
	log     *slog.Logger
	keys    seal.Keys
	checked time.Time
	version fileVersion
}

type fileVersion struct{ modified, size int64 }

// Open reads the keys. With no path there are none.
func Open(path string, log *slog.Logger) (f *File, err error) {
	f = &File{path: path, log: log}
	if path != "" {
		f.keys, err = Load(path)
	}
	return f, err
}

// Keys returns those in force. It looks at the file as messages come and go, so that an idle node does not wake for it.
func (f *File) Keys(now time.Time) seal.Keys {
	if f.path == "" || now.Sub(f.checked) < keyCheck {
		return f.keys
	}
	f.checked = now
	var version fileVersion
	if info, err := os.Stat(f.path); err == nil {
		version = fileVersion{info.ModTime().UnixNano(), info.Size()}
	}
	if version == f.version {
		return f.keys
	}
	f.version = version
	if keys, err := Load(f.path); err != nil {
		f.log.Warn("the old keys stay in force", "error", err)
	} else {
		f.keys = keys
		f.log.Info("keys read", "count", len(keys), "takes_unsigned", keys.TakeUnsealed())
	}
	return f.keys
}

// Limits of a key file.
const (
	MaxKeys   = 4
	MinKeyLen = 16
)

// Load reads a file with a key on each line, or the word "none".
func Load(path string) (seal.Keys, error) {
	data, err := files.Read(path)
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
func parseKeys(data []byte) (keys seal.Keys, err error) {
	if data, err = files.Text(data); err != nil {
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
