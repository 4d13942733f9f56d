package command

import (
	"io"
	"strings"
	"unicode/utf8"
)

// Table is rows of cells. An empty row is a blank line, and starts new columns.
type Table [][]string

// Add appends a row.
func (t *Table) Add(cells ...string) { *t = append(*t, cells) }

// Print writes the table. No cell can break a line or steer the terminal.
func (t Table) Print(w io.Writer) error {
	var b strings.Builder
	var widths map[int]int
	for i, row := range t {
		if i == 0 || len(t[i-1]) == 0 {
			widths = t[i:].widths()
		}
		var line string
		for column, cell := range row {
			cell = OneLine(cell)
			line += cell + strings.Repeat(" ", widths[column]+2-utf8.RuneCountInString(cell))
		}
		b.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func (t Table) widths() map[int]int {
	widths := map[int]int{}
	for _, row := range t {
		if len(row) == 0 {
			break
		}
		for column, cell := range row {
			widths[column] = max(widths[column], utf8.RuneCountInString(OneLine(cell)))
		}
	}
	return widths
}
