// Package chart draws the lab's plots, as PNG files. It uses no plotting library,
// which would enter the go.mod of every plugin that imports this module.
package chart

import (
	"fmt"
	"image/color"
	"math"
	"slices"
)

// The size of a panel, and the room between its edges and its axes, in pixels.
const (
	width, height = 480, 360
	above, below  = 36, 48
	beside        = 24
)

// palette is Okabe and Ito's, which the colour-blind can tell apart.
var palette = []color.RGBA{
	{230, 159, 0, 255}, {0, 114, 178, 255}, {213, 94, 0, 255}, {86, 180, 233, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {0, 0, 0, 255},
}

var grid = color.Gray{Y: 220}

func colourOf(number int) color.Color { return palette[number%len(palette)] }

// axis maps values to pixels. It begins and ends on a tick.
type axis struct {
	low, high, step float64
	from, to        float64
}

func newAxis(values []float64, from, to float64) axis {
	low, high := 0.0, 0.0
	if len(values) > 0 {
		low, high = slices.Min(values), slices.Max(values)
	}
	if low == high {
		high++
	}
	const mostTicks = 6
	decade := math.Pow(10, math.Floor(math.Log10((high-low)/mostTicks)))
	multiples := []float64{1, 2, 5, 10}
	step := decade * multiples[slices.IndexFunc(multiples, func(m float64) bool { return m == 10 || m*decade*mostTicks >= high-low })]
	return axis{math.Floor(low/step) * step, math.Ceil(high/step) * step, step, from, to}
}

func (a axis) at(value float64) float64 { return a.from + (a.to-a.from)*(value-a.low)/(a.high-a.low) }

func (a axis) eachTick(do func(pixel float64, label string)) {
	decimals := max(0, -int(math.Floor(math.Log10(a.step))))
	for i := math.Round(a.low / a.step); i <= math.Round(a.high/a.step); i++ {
		do(a.at(i*a.step), fmt.Sprintf("%.*f", decimals, i*a.step))
	}
}

// frame is where a panel's axes lie.
type frame struct{ left, right, top, bottom float64 }

// frameOf places panels two abreast, each with room for some letters on its left.
func frameOf(number, letters int) frame {
	x, y := float64(number%2*width), float64(number/2*height)
	return frame{x + float64(letters+2)*letterWidth, x + width - beside, y + above, y + height - below}
}

func (c canvas) xAxis(f frame, label string, values []float64) axis {
	a := newAxis(values, f.left, f.right)
	a.eachTick(func(x float64, text string) {
		c.line(grid, 1, point{x, f.top}, point{x, f.bottom})
		c.text(text, point{x, f.bottom + 12}, centred)
	})
	c.text(label, point{(f.left + f.right) / 2, f.bottom + 32}, centred)
	return a
}

func (c canvas) yAxis(f frame, label string, values []float64) axis {
	a := newAxis(values, f.bottom, f.top)
	a.eachTick(func(y float64, text string) {
		c.line(grid, 1, point{f.left, y}, point{f.right, y})
		c.text(text, point{f.left - letterWidth, y}, ending)
	})
	c.text(label, point{f.left, f.top - letterHeight}, starting)
	return a
}

// Panel is one pair of axes.
type Panel struct {
	X, Y     string
	Lines    []Line
	FromZero bool // of Y
}

// Line is points with their confidence intervals.
type Line struct {
	Name    string
	samples []sample
}

type sample struct{ x, mean, margin float64 }

// Add appends a point, unless it is not a finite one.
func (l *Line) Add(x, mean, margin float64) {
	if sum := x + mean + margin; !math.IsNaN(sum) && !math.IsInf(sum, 0) {
		l.samples = append(l.samples, sample{x, mean, margin})
	}
}

func (p Panel) draw(c canvas, f frame) {
	var xs, ys []float64
	if p.FromZero {
		ys = append(ys, 0)
	}
	for _, l := range p.Lines {
		for _, s := range l.samples {
			xs, ys = append(xs, s.x), append(ys, s.mean-s.margin, s.mean+s.margin)
		}
	}
	x, y := c.xAxis(f, p.X, xs), c.yAxis(f, p.Y, ys)
	for number, l := range p.Lines {
		var last point
		for i, s := range l.samples {
			at := point{x.at(s.x), y.at(s.mean)}
			if i > 0 {
				c.line(colourOf(number), 1.5, last, at)
			}
			c.line(colourOf(number), 1, point{at.x, y.at(s.mean - s.margin)}, point{at.x, y.at(s.mean + s.margin)})
			c.marker(number, at)
			last = at
		}
	}
}

// Curves draws the panels two abreast, beside one legend: that of the last.
func Curves(path string, panels ...Panel) error {
	legend, letters := panels[len(panels)-1].Lines, 0
	for _, l := range legend {
		letters = max(letters, len(l.Name))
	}
	right := min(len(panels), 2) * width
	c := newCanvas(right+2*beside+letters*letterWidth, (len(panels)+1)/2*height)
	for i, p := range panels {
		p.draw(c, frameOf(i, 6))
	}
	for number, l := range legend {
		y := float64(above + number*letterHeight*3/2)
		c.marker(number, point{float64(right) + letterWidth, y})
		c.text(l.Name, point{float64(right) + beside, y}, starting)
	}
	return c.save(path)
}

// Bar is one quantity of each of several things.
type Bar struct {
	Label  string
	Values []float64
}

// Bars draws the quantities two abreast, with a bar for each name, from the top down.
func Bars(path string, names []string, quantities ...Bar) error {
	letters := 0
	for _, name := range names {
		letters = max(letters, len(name))
	}
	c := newCanvas(2*width, (len(quantities)+1)/2*height)
	for i, q := range quantities {
		f := frameOf(i, letters)
		f.top -= above - letterHeight/2
		x := c.xAxis(f, q.Label, append([]float64{0}, q.Values...))
		pitch := (f.bottom - f.top) / float64(len(names))
		for row, value := range q.Values {
			y := f.top + pitch*(float64(row)+0.5)
			c.text(names[row], point{f.left - letterWidth, y}, ending)
			c.line(colourOf(1), min(pitch*2/3, letterHeight), point{f.left, y}, point{x.at(value), y})
		}
	}
	return c.save(path)
}
