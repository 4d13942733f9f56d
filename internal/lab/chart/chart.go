// Package chart draws the lab's plots, as PNG files.
package chart

import (
	"bytes"
	"image/color"
	"os"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

const (
	width, height = 12 * vg.Centimeter, 8 * vg.Centimeter // of a panel
	margin        = 6.5 * vg.Centimeter                   // for a legend
	gap           = vg.Centimeter / 2
)

// Panel is one pair of axes.
type Panel struct {
	X, Y     string
	Lines    []Line
	FromZero bool // of Y
}

// Line is points with their confidence intervals.
type Line struct {
	Name string
	plotter.XYs
	plotter.YErrors
}

// Add appends a point.
func (l *Line) Add(x, mean, margin float64) {
	l.XYs = append(l.XYs, plotter.XY{X: x, Y: mean})
	l.YErrors = append(l.YErrors, struct{ Low, High float64 }{margin, margin})
}

// palette is Okabe and Ito's, which the colour-blind can tell apart.
var palette = []color.RGBA{
	{230, 159, 0, 255}, {0, 114, 178, 255}, {213, 94, 0, 255}, {86, 180, 233, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {0, 0, 0, 255},
}

func (p Panel) plot(legend *plot.Legend) (*plot.Plot, error) {
	axes := plot.New()
	axes.X.Label.Text, axes.Y.Label.Text = p.X, p.Y
	axes.Add(plotter.NewGrid())
	for i, l := range p.Lines {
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
		legend.Add(l.Name, stroke, marks)
	}
	if p.FromZero {
		axes.Y.Min = 0
	}
	return axes, nil
}

// Curves draws the panels two abreast, beside their one legend.
func Curves(path string, panels ...Panel) error {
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
	legend.Top, legend.XOffs, legend.YOffs, legend.Padding = true, -gap, -gap, gap/4
	legend.Draw(canvas)
	return save(path, image)
}

// Bar is one quantity of each of several things.
type Bar struct {
	Label  string
	Values []float64
}

// Bars draws the quantities two abreast, with a bar for each name.
func Bars(path string, names []string, quantities ...Bar) error {
	tiles := draw.Tiles{Rows: len(quantities) / 2, Cols: 2, PadX: gap, PadY: gap, PadTop: gap, PadLeft: gap, PadBottom: gap, PadRight: gap}
	image := vgimg.New(2*width, vg.Length(tiles.Rows)*height)
	for i, q := range quantities {
		bars, err := plotter.NewBarChart(plotter.Values(q.Values), gap*2/3)
		if err != nil {
			return err
		}
		bars.Horizontal, bars.Color, bars.LineStyle.Width = true, palette[1], 0
		axes := plot.New()
		axes.Add(bars)
		axes.NominalY(names...)
		axes.X.Label.Text, axes.X.Min, axes.X.Max = q.Label, 0, max(axes.X.Max, 1)
		axes.Draw(tiles.At(draw.New(image), i%2, i/2))
	}
	return save(path, image)
}

func save(path string, image *vgimg.Canvas) error {
	var b bytes.Buffer
	if _, err := (vgimg.PngCanvas{Canvas: image}).WriteTo(&b); err != nil {
		return err
	}
	return os.WriteFile(path, b.Bytes(), 0o644)
}
