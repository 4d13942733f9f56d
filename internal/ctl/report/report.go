// Package report is the file in which an operator sends what a node has seen. docs/reference/observing.md describes it.
package report

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/ulfra/ulfra/internal/base/files"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/internal/ctl/doctor"
)

// Format is the version of the file.
const Format = 1

// Limits of a file that is read.
const (
	MaxBytes     = 16 << 20
	MaxStretches = 64
	MaxInputs    = 1 << 16
)

// Report has no packet's contents and no key. The daemon's parts are missing if none was running.
type Report struct {
	Format  int               `json:"ulfra_report"`
	Taken   time.Time         `json:"taken"`
	Version string            `json:"version"`
	Kernel  string            `json:"kernel"`
	Machine string            `json:"machine"`
	Drivers map[string]string `json:"drivers"` // by interface
	// Disguise is the same in reports whose addresses were replaced alike, and empty if they are the real ones.
	Disguise  string            `json:"disguise,omitempty"`
	Findings  []doctor.Finding  `json:"findings"`
	Status    *control.Status   `json:"status,omitempty"`
	Links     []control.Link    `json:"links,omitempty"`
	PastLinks []control.Link    `json:"past_links,omitempty"`
	Stats     *control.Stats    `json:"stats,omitempty"`
	History   []control.Failure `json:"history,omitempty"`
	Recording []flight.Stretch  `json:"recording,omitempty"`
}

// Marshal gives each part a line, so that the file can be read before it is sent.
func (r Report) Marshal() ([]byte, error) {
	text, err := json.Marshal(r)
	// Inside a string, the quote would have a backslash before it.
	for _, start := range []string{`{"at_ns":`, `{"level":`, `{"time":`, `{"interface":`, `{"start":`} {
		text = bytes.ReplaceAll(text, []byte(start), []byte("\n"+start))
	}
	return append(text, '\n'), err
}

// ErrNotReport marks JSON of another kind.
var ErrNotReport = errors.New("it is not a report of ulfractl")

// Read returns a file's JSON, unless it is past the limits of a report. Its error does not name the file.
func Read(file io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(file, MaxBytes+1))
	if len(data) > MaxBytes {
		return nil, fmt.Errorf("it has more than %d MiB, which no report has", MaxBytes>>20)
	} else if err != nil {
		return nil, err
	}
	return files.JSON(data)
}

// ReadFile is Read for a path.
func ReadFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	text, err := Read(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Parse takes what Read has returned.
func Parse(text []byte) (r Report, err error) {
	var start struct {
		Format int `json:"ulfra_report"`
	}
	switch err := json.Unmarshal(text, &start); {
	case err != nil && bytes.Contains(text, []byte(`"ulfra_report"`)):
		return r, fmt.Errorf("the report is damaged or cut short: %w", err)
	case err != nil || start.Format < 1:
		return r, ErrNotReport
	case start.Format > Format:
		return r, fmt.Errorf("the report has format %d, and this release reads up to %d", start.Format, Format)
	}
	if err := json.Unmarshal(text, &r); err != nil {
		return r, fmt.Errorf("the report is damaged: %w", err)
	}
	inputs := 0
	for _, s := range r.Recording {
		inputs += len(s.NextHops) + len(s.Inputs)
	}
	if len(r.Recording) > MaxStretches || inputs > MaxInputs {
		return r, errors.New("the report is damaged: its recording is longer than any that ulfrad keeps")
	}
	return r, nil
}
