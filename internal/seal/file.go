package seal

import (
	"log/slog"
	"os"
	"time"
)

// keyCheck is the least pause between two looks at the key file.
const keyCheck = 2 * time.Second

// File is a key file that is read again when it changes. One goroutine must own it.
type File struct {
	path    string
	log     *slog.Logger
	keys    Keys
	checked time.Time
	version fileVersion
}

type fileVersion struct{ modified, size int64 }

// OpenFile reads the keys. With no path there are none.
func OpenFile(path string, log *slog.Logger) (f *File, err error) {
	f = &File{path: path, log: log}
	if path != "" {
		f.keys, err = LoadKeys(path)
	}
	return f, err
}

// Keys returns those in force. It looks at the file as messages come and go, so that an idle node does not wake for it.
func (f *File) Keys(now time.Time) Keys {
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
	if keys, err := LoadKeys(f.path); err != nil {
		f.log.Warn("the old keys stay in force", "error", err)
	} else {
		f.keys = keys
		f.log.Info("keys read", "count", len(keys), "takes_unsigned", keys.TakeUnsealed())
	}
	return f.keys
}
