package scene

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestTheLadderAlwaysHasAPath(t *testing.T) {
	for _, failures := range []int{1, 4, 30} {
		s, counts := Ladder(25, float64(failures), 2*time.Minute+2*time.Second, 7), map[int]int{}
		for i, o := range s.Outages {
			if o.At < 2*time.Minute+time.Second {
				counts[o.Node]++
			}
			if i > 0 && s.Silent(s.Outages[i-1].Node, o.At) {
				t.Errorf("two relays are silent at %v", o.At)
			}
		}
		for relay := 2; relay <= 5; relay++ {
			if counts[relay] != 2*failures {
				t.Errorf("at %d a minute, the relays fail %v times in two", failures, counts)
			}
		}
	}
}

const sample = `nodes = 3
[[links]]
between = ["1-2", "2>3"]
ack-loss = 0.5
[fades]
every = "2 s"
[[flow]]
from = 1
to = 3
`

func TestADrawnSceneIsReadBackFromItsFile(t *testing.T) {
	for seed := range uint64(500) {
		drawn := Draw(seed, []Routing{AODV, Babeld, BIRD, FRR})
		path := filepath.Join(t.TempDir(), drawn.Name+".toml")
		if err := os.WriteFile(path, []byte(drawn.TOML()), 0o600); err != nil {
			t.Fatal(err)
		}
		if read, err := Load(path); err != nil || !reflect.DeepEqual(read, drawn) {
			t.Fatalf("%v\ndrawn %+v\nread  %+v", err, drawn, read)
		}
	}
}

func TestAFileIsRead(t *testing.T) {
	s, err := parse([]byte(sample))
	if err != nil || s.Links[1] != (Link{A: 2, B: 3, OneWay: true, AckLoss: 0.5}) || s.Fades.Every != 2*time.Second || s.Flows[0] != (Flow{From: 1, To: 3, Rate: 25, Size: 1400}) {
		t.Errorf("%+v, %v", s, err)
	}
}

func TestAWrongFileGetsItsLineAndCause(t *testing.T) {
	for change, want := range map[[2]string]string{
		{"nodes = 3\n", ""}:        "line 1: nodes is missing",
		{"2>3", "2-4"}:             `line 3: between: "2-4" is not two of the nodes 1 to 3`,
		{"2>3", "2>1"}:             "line 3: between: nodes 2 and 1 are already linked",
		{"0.5", "50"}:              `line 4: ack-loss: "50" is not a number from 0 to 1`,
		{"0.5", "nan"}:             `line 4: ack-loss: "nan" is not a number`,
		{"[fades]", "[fade]"}:      `line 5: unknown section "fade"; did you mean "fades"?`,
		{`"2 s"`, "2"}:             "line 6: every: 2 has no unit",
		{"from = 1", "from = 1.5"}: `line 8: from: "1.5" is not a number`,
		{"from = 1", "from = 3"}:   "line 7: the flow ends where it starts",
		{"to = 3", "too = 3"}:      `line 9: unknown key "too"`,
	} {
		if _, err := parse([]byte(strings.Replace(sample, change[0], change[1], 1))); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q gives %v, want %s", change, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		s, err := parse([]byte(text))
		if err != nil && !strings.HasPrefix(err.Error(), "line ") {
			t.Fatalf("error %q", err)
		}
		for _, flow := range s.Flows {
			if err == nil && (flow.Interval() <= 0 || min(flow.From, flow.To) < 1 || max(flow.From, flow.To) > s.Nodes) {
				t.Fatalf("flow %+v", flow)
			}
		}
	})
}
