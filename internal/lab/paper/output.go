package paper

import (
	"bytes"
	"encoding/csv"
	"image/color"
	"os"
	"path/filepath"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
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

// panel is one pair of axes.
type panel struct {
	x, y  string
	lines []line
}

// line is points with their confidence intervals.
type line struct {
	name string
	plotter.XYs
	plotter.YErrors
}

func (l *line) add(x, mean, margin float64) {
	l.XYs = append(l.XYs, plotter.XY{X: x, Y: mean})
	l.YErrors = append(l.YErrors, struct{ Low, High float64 }{margin, margin})
}

func (w sweep) panel(m metric) panel {
	p := panel{x: w.label, y: m.label}
	for _, c := range w.curves {
		l := line{name: c.name}
		for i, r := range c.points {
			mean, margin := r.estimate(m)
			l.add(w.xs[i], mean, margin)
		}
		p.lines = append(p.lines, l)
	}
	return p
}

// palette is Okabe and Ito's, which the colour-blind can tell apart.
var palette = []color.RGBA{
	{230, 159, 0, 255}, {0, 114, 178, 255}, {213, 94, 0, 255}, {86, 180, 233, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {0, 0, 0, 255},
}

func (p panel) plot(legend *plot.Legend) (*plot.Plot, error) {
	axes := plot.New()
	axes.X.Label.Text, axes.Y.Label.Text = p.x, p.y
	axes.Add(plotter.NewGrid())
	for i, l := range p.lines {
		stroke, marks, err := plotter.NewLinePoints(l.XYs)
		if err != nil {
			return nil, err
		}
		bars, err := plotter.NewYErrorBars(l)
		if err != nil {
			return nil, err
		}
		stroke.Color, marks.Color, bars.Color, marks.Shape = palette[i], palette[i], palette[i], plotutil.Shape(i)
		axes.Add(stroke, marks, bars)
		legend.Add(l.name, stroke, marks)
	}
	return axes, nil
}

// writePlot draws the panels two abreast, beside their one legend.
func writePlot(directory, name string, panels ...panel) error {
	const width, height, margin, gap = 12 * vg.Centimeter, 8 * vg.Centimeter, 6.5 * vg.Centimeter, vg.Centimeter / 2
	tiles := draw.Tiles{Rows: len(panels) / 2, Cols: 2, PadX: gap, PadY: gap, PadTop: gap, PadLeft: gap, PadBottom: gap, PadRight: margin}
	image := vgimg.New(2*width+margin, vg.Length(tiles.Rows)*height)
	canvas := draw.New(image)
	var legend plot.Legend
	for i, p := range panels {
		legend = plot.NewLegend()
		axes, err := p.plot(&legend)
		if err != nil {
			return err
		}
		axes.Draw(tiles.At(canvas, i%2, i/2))
	}
	legend.Top, legend.XOffs, legend.YOffs = true, -gap, -gap
	legend.Draw(canvas)
	var b bytes.Buffer
	if _, err := (vgimg.PngCanvas{Canvas: image}).WriteTo(&b); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(directory, name+".png"), b.Bytes(), 0o644)
}
