package aodv

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"strconv"
	"strings"

	"github.com/ulfra/ulfra/internal/base/files"
)

const stateHeading = "ulfra aodv state 1\n"

var errDamaged = errors.New("it is damaged")

func (m Memory) marshal() []byte {
	b := fmt.Appendf(nil, "%ssequence %d\nstopped %t\n", stateHeading, m.Sequence, !m.Lost)
	for _, known := range m.Routes {
		b = fmt.Appendf(b, "%v %d\n", known.Destination, known.Sequence)
	}
	return fmt.Appendf(b, "crc32 %08x\n", crc32.ChecksumIEEE(b))
}

func parseMemory(data []byte) (m Memory, err error) {
	if !bytes.HasPrefix(data, []byte(stateHeading)) {
		return Memory{}, errors.New("it is damaged, or of a later version")
	}
	for line := range strings.Lines(string(data)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		number, _ := strconv.ParseUint(value, 10, 32)
		switch prefix, _ := netip.ParsePrefix(key); {
		case key == "sequence":
			m.Sequence = uint32(number)
		case key == "stopped":
			m.Lost = value != "true"
		case prefix.Addr().Is4() && prefix == prefix.Masked():
			m.Routes = append(m.Routes, Remembered{prefix, uint32(number)})
		}
	}
	// One comparison checks the syntax and the sum.
	if !bytes.Equal(m.marshal(), data) {
		return Memory{}, errDamaged
	}
	return m, nil
}

// LoadMemory reads a state file.
func LoadMemory(path string) (Memory, error) {
	data, err := files.Read(path)
	if err != nil {
		return Memory{}, err
	}
	return parseMemory(data)
}

// Save replaces a state file. After a power cut it is the old one or the new, whole.
func (m Memory) Save(path string) error { return files.Replace(path, m.marshal()) }
