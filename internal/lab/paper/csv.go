package paper

import (
	"bytes"
	"encoding/csv"
	"os"
	"path/filepath"
	"strconv"

	"github.com/ulfra/ulfra/internal/lab/chart"
)

func cell(value float64) string { return strconv.FormatFloat(value, 'g', 6, 64) }

func writeCSV(directory, name string, rows [][]string) error {
	var b bytes.Buffer
	if err := csv.NewWriter(&b).WriteAll(rows); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(directory, name+".csv"), b.Bytes(), 0o644)
}

func (w sweep) writeCSV(directory, name string) error {
	rows := [][]string{{"scheme", w.axis}}
	for _, m := range metrics {
		rows[0] = append(rows[0], m.column, m.column+"_ci95")
	}
	for _, c := range w.curves {
		for i, r := range c.points {
			row := []string{c.name, cell(w.xs[i])}
			for _, m := range metrics {
				mean, margin := r.estimate(m)
				row = append(row, cell(mean), cell(margin))
			}
			rows = append(rows, row)
		}
	}
	return writeCSV(directory, name, rows)
}

func (w sweep) panel(m metric) chart.Panel {
	p := chart.Panel{X: w.label, Y: m.label}
	for _, c := range w.curves {
		l := chart.Line{Name: c.name}
		for i, r := range c.points {
			mean, margin := r.estimate(m)
			l.Add(w.xs[i], mean, margin)
		}
		p.Lines = append(p.Lines, l)
	}
	return p
}
