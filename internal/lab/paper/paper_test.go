package paper

import (
	"encoding/csv"
	"image/png"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/labtest"
)

func TestConfidenceInterval(t *testing.T) {
	r := runs{{FalseAlarms: 1}, {FalseAlarms: 2}, {FalseAlarms: 3}}
	if mean, margin := r.estimate(alarms); mean != 2 || math.Abs(margin-2.484) > 0.001 || math.Abs(student(13)-2.160) > 0.001 {
		t.Errorf("%v ± %v; t for 14 seeds is %v", mean, margin, student(13))
	}
}

func TestEveryFigureIsWritten(t *testing.T) {
	study, directory := Study{Duration: 3 * time.Second, Seeds: 2}, t.TempDir()
	labtest.Check(t, study.Figure4(t.Context(), directory), study.Figure5(t.Context(), directory), study.Figure6(t.Context(), directory))
	open := func(name string) *os.File {
		f, err := os.Open(filepath.Join(directory, name))
		labtest.Check(t, err)
		t.Cleanup(func() { _ = f.Close() })
		return f
	}
	for name, points := range map[string]int{"figure4": 38, "figure5": 28, "figure6-failures": 35, "figure6-rate": 35} {
		if rows, err := csv.NewReader(open(name + ".csv")).ReadAll(); err != nil || len(rows) != points+1 {
			t.Errorf("%s has %d rows: %v", name, len(rows), err)
		}
	}
	for _, name := range []string{"figure4", "figure5", "figure6"} {
		_, err := png.Decode(open(name + ".png"))
		labtest.Check(t, err)
	}
}
