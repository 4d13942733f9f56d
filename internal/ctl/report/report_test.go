package report

import (
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/internal/ctl/doctor"
	"github.com/ulfra/ulfra/internal/lab/labtest"
)

func sample() Report {
	now, r := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC), flight.New(0, func(mesh.Hop) bool { return true })
	r.Resolved(now, mesh.Hop{Interface: 1, Address: netip.MustParseAddr("fd77::77")}, mesh.MAC{2, 0x77, 0, 0, 0, 1}, true)
	r.Step(now)
	r.Start(now)
	r.Feedback(feedback.Event{Interface: 1, Neighbour: mesh.MAC{2, 0x77, 0, 0, 0, 1}, Kind: feedback.Failed, Time: now})
	r.Step(now)
	return Report{
		Format: Format, Taken: now, Kernel: "6.1.0-9-amd64", Recording: r.Stretches(),
		Status:   &control.Status{Settings: "prefix = [\"10.77.0.0/16\"]\nmetrics = \"[fd77:0:1::]:9654\"\n10.77.0.1:9654", Prefixes: []netip.Prefix{netip.MustParsePrefix("10.77.0.0/16")}},
		Findings: []doctor.Finding{{Text: "the station 02:77:00:00:00:01 has fd77:1:2:3:4:5:6:7, ::ffff:10.77.0.9 and fe80::77%w0: cause:02:77:00:00:00:01: },{"}},
	}
}

func TestEveryAddressIsReplacedWhereverItStands(t *testing.T) {
	text, err := sample().Disguised([]byte("a"))
	again, _ := sample().Disguised([]byte("a"))
	other, _ := sample().Disguised([]byte("b"))
	r, err2 := Parse(text)
	labtest.Check(t, err, err2)
	if found := regexp.MustCompile(`10\.77\.|fd77|02:77:|::77`).FindAll(text, -1); found != nil || string(text) != string(again) || string(text) == string(other) {
		t.Errorf("%q in %s", found, text)
	}
	if events := flight.Replay(r.Recording, nil)[0]; len(events) != 1 || events[0] != r.Recording[0].Events[0] || !r.Taken.Equal(sample().Taken) || r.Kernel != sample().Kernel {
		t.Errorf("%v from %s", events, text)
	}
}

func TestAFileThatIsNoWholeReportIsRefusedWithItsCause(t *testing.T) {
	whole, err := sample().Marshal()
	labtest.Check(t, err)
	change := func(old, with string) string { return strings.Replace(string(whole), old, with, 1) }
	for text, want := range map[string]string{
		"": "not a report", "{}": "not a report", string(whole[:len(whole)/2]): "cut short", change(`_report":1`, `_report":2`): "format 2",
		change(`"step"`, `"jump"`): "no kind of input", change(`"state":0`, `"state":9`): "no monitor could have had",
		change(`"recording":[`, `"recording":[`+strings.Repeat("{},", MaxStretches)): "longer than any",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q: %v", want, err)
		}
	}
	path := filepath.Join(t.TempDir(), "large")
	labtest.Check(t, os.WriteFile(path, nil, 0o600), os.Truncate(path, MaxBytes+1))
	if _, err := ReadFile(path); err == nil || !strings.Contains(err.Error(), "16 MiB") {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	text, _ := sample().Marshal()
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		if r, err := Parse(text); err == nil && len(flight.Replay(r.Recording, nil)) != len(r.Recording) {
			t.Error("a stretch was not replayed")
		}
	})
}
