package chart

import (
	"bytes"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"math"
	"os"

	"golang.org/x/image/font"
	"golang.org/x/image/font/inconsolata"
	"golang.org/x/image/math/fixed"
	"golang.org/x/image/vector"
)

// The size of a letter, in pixels.
const letterWidth, letterHeight = 8, 16

// alignment is the part of a text that lies left of its point.
type alignment float64

const (
	starting alignment = 0
	centred  alignment = 0.5
	ending   alignment = 1
)

type point struct{ x, y float64 }

type canvas struct{ *image.RGBA }

func newCanvas(width, height int) canvas {
	c := canvas{image.NewRGBA(image.Rect(0, 0, width, height))}
	draw.Draw(c, c.Rect, image.White, image.Point{}, draw.Src)
	return c
}

func (c canvas) fill(colour color.Color, corners ...point) {
	var box image.Rectangle
	for _, p := range corners {
		box = box.Union(image.Rect(int(p.x)-1, int(p.y)-1, int(p.x)+2, int(p.y)+2))
	}
	box = box.Intersect(c.Rect)
	shape := vector.NewRasterizer(box.Dx(), box.Dy())
	for i, p := range corners {
		x, y := float32(p.x)-float32(box.Min.X), float32(p.y)-float32(box.Min.Y)
		if i == 0 {
			shape.MoveTo(x, y)
		}
		shape.LineTo(x, y)
	}
	shape.ClosePath()
	shape.Draw(c.RGBA, box, image.NewUniform(colour), image.Point{})
}

func (c canvas) line(colour color.Color, width float64, from, to point) {
	length := math.Hypot(to.x-from.x, to.y-from.y)
	if length == 0 {
		return
	}
	dx, dy := (from.y-to.y)/length*width/2, (to.x-from.x)/length*width/2
	c.fill(colour, point{from.x + dx, from.y + dy}, point{to.x + dx, to.y + dy}, point{to.x - dx, to.y - dy}, point{from.x - dx, from.y - dy})
}

// marker draws a shape that differs with the number, so that lines can be told apart in grey too.
func (c canvas) marker(number int, at point) {
	const radius = 4.5
	sides := []int{12, 4, 3}[number%3]
	var corners []point
	for i := range sides {
		angle := math.Pi * float64(2*i+number/3) / float64(sides)
		corners = append(corners, point{at.x + radius*math.Sin(angle), at.y - radius*math.Cos(angle)})
	}
	c.fill(colourOf(number), corners...)
}

// text has its point at half its height.
func (c canvas) text(text string, at point, align alignment) {
	pen := font.Drawer{Dst: c, Src: image.Black, Face: inconsolata.Regular8x16}
	pen.Dot = fixed.P(int(at.x-float64(align)*float64(pen.MeasureString(text).Ceil())), int(at.y)+letterHeight/4)
	pen.DrawString(text)
}

func (c canvas) save(path string) error {
	var b bytes.Buffer
	if err := png.Encode(&b, c.RGBA); err != nil {
		return err
	}
	return os.WriteFile(path, b.Bytes(), 0o644)
}
