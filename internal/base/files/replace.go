package files

import (
	"errors"
	"os"
	"path/filepath"
)

// Replace writes a file so that after a power cut it is the old one or the new, whole.
// It makes the file's directory too. Only its owner can read the file.
func Replace(path string, data []byte) error {
	directory := filepath.Dir(path)
	if err := os.MkdirAll(directory, 0o755); err != nil {
		return err
	}
	_ = os.Remove(path + ".new") // left by a power cut, if it is there
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	parent, err := os.Open(directory)
	if err != nil {
		return err
	}
	_ = parent.Sync() // some file systems cannot
	return parent.Close()
}
