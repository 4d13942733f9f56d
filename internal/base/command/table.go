package command

import (
	"io"
	"strings"
	"text/tabwriter"
)

// Table is rows of cells. A column ends at a row that is too short for it, so an empty row starts new columns.
type Table [][]string

// Add appends a row.
func (t *Table) Add(cells ...string) { *t = append(*t, cells) }

// Print writes the table. No cell can break a line or steer the terminal.
func (t Table) Print(w io.Writer) error {
	const gap = 2
	var aligned, trimmed strings.Builder
	columns := tabwriter.NewWriter(&aligned, 0, 0, gap, ' ', 0)
	for _, row := range t {
		for _, cell := range row {
			_, _ = io.WriteString(columns, OneLine(cell)+"\t") // a Builder takes all
		}
		_, _ = io.WriteString(columns, "\n")
	}
	_ = columns.Flush()
	for line := range strings.Lines(aligned.String()) {
		trimmed.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	_, err := io.WriteString(w, trimmed.String())
	return err
}
