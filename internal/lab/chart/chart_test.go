package chart

import (
	"image/png"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/labtest"
)

func TestAnAxisHoldsItsValuesBetweenRoundTicks(t *testing.T) {
	for _, c := range []struct {
		values []float64
		want   []string
	}{
		{nil, []string{"0.0", "0.2", "0.4", "0.6", "0.8", "1.0"}},
		{[]float64{3, 97}, []string{"0", "20", "40", "60", "80", "100"}},
		{[]float64{-0.04, 0.17}, []string{"-0.05", "0.00", "0.05", "0.10", "0.15", "0.20"}},
	} {
		var got []string
		newAxis(c.values, 0, 100).eachTick(func(_ float64, label string) { got = append(got, label) })
		if !slices.Equal(got, c.want) {
			t.Errorf("%v has the ticks %v", c.values, got)
		}
	}
}

func TestABarIsAsLongAsItsValue(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bars.png")
	labtest.Check(t, Bars(path, []string{"a", "b"}, Bar{"lost", []float64{10, 40}}))
	file, err := os.Open(path)
	labtest.Check(t, err)
	picture, err := png.Decode(file)
	labtest.Check(t, err, file.Close())
	var lengths []int
	for y := range height {
		length := 0
		for x := range width {
			if picture.At(x, y) == colourOf(1) {
				length++
			}
		}
		if length > 0 {
			lengths = append(lengths, length)
		}
	}
	lengths = slices.Compact(lengths)
	if len(lengths) != 2 || lengths[1]/4 != lengths[0] {
		t.Errorf("the bars have the lengths %v", lengths)
	}
}
