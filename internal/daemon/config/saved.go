package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/files"
	"github.com/ulfra/ulfra/veto"
)

// A saved lfn stands over the one of the settings, until that is changed. It is a file
// of its own because a config may be read-only, or be made afresh at each start.
const savedFormat = "# Written by ulfractl. It counts while the settings' own lfn is the one named here.\nformat = 1\nlfn = %q\nconfigured = %q\n"

// SavedFile returns where a saved lfn is kept.
func (c *Config) SavedFile() string { return c.StateFile() + ".lfn" }

// SaveLFN keeps an lfn for later starts.
func (c *Config) SaveLFN(lfn veto.Timeout) error {
	return files.Replace(c.SavedFile(), fmt.Appendf(nil, savedFormat, lfn, c.LFN))
}

// ForgetLFN undoes SaveLFN.
func (c *Config) ForgetLFN() error {
	if err := os.Remove(c.SavedFile()); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// StartingLFN returns the saved lfn if one counts, and else that of the settings, even with an error.
func (c *Config) StartingLFN() (veto.Timeout, error) {
	data, err := files.Read(c.SavedFile())
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return c.LFN, nil
	}
	var saved, configured veto.Timeout
	if err == nil {
		saved, configured, err = parseSaved(data)
	}
	if err != nil {
		return c.LFN, fmt.Errorf("cannot use the saved lfn in %s: %w", c.SavedFile(), err)
	}
	if configured != c.LFN {
		return c.LFN, nil
	}
	return saved, nil
}

func parseSaved(data []byte) (saved, configured veto.Timeout, err error) {
	sections, err := files.ParseTOML(data)
	if err != nil {
		return 0, 0, err
	}
	values := map[string]string{}
	for _, e := range sections[0].Entries {
		values[e.Key] = strings.Join(e.Values, ",")
	}
	if values["format"] != "1" {
		return 0, 0, errors.New("it is damaged, or of a later version")
	}
	saved, err = ParseLFN(values["lfn"])
	configured, err2 := ParseLFN(values["configured"])
	return saved, configured, cmp.Or(err, err2)
}
