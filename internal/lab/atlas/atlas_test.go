package atlas

import (
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/labtest"
)

const (
	hall = `{"ulfra_report":1,"status":{"interfaces":[{"mac":"02:00:00:00:00:01"}]},"links":[{"mac":"02:00:00:00:00:02","addresses":["10.0.0.2"],"vetoed":3}],
		"history":[{"time":"2026-01-01T00:00:00Z","mac":"02:00:00:00:00:02","verdict":"veto","verdict_after_ms":40}]}`
	mill  = `{"ulfra_report":1,"status":{"interfaces":[{"mac":"02:00:00:00:00:02"}]},"links":[{"mac":"02:00:00:00:00:01","vetoed":1,"declared_down":2}]}`
	graph = `{"type":"NetworkGraph","nodes":[{"id":"10.0.0.3","label":"<script>\"&"}],"links":[{"source":"10.0.0.2","target":"10.0.0.3","properties":{"state":7}}]}`
)

func TestReportsAndGraphsAreJoinedAndNamesStayText(t *testing.T) {
	var m Mesh
	labtest.Check(t, m.add("hall", []byte(hall)), m.add("mill", []byte(mill)), m.add("", []byte(graph)))
	page, err := m.Page()
	labtest.Check(t, err)
	for _, want := range []string{"3 nodes and 2 links, of which 1", "hall – mill: 4 fades, 2 failures", `<line class="failing"`, "mill – &lt;script&gt;&#34;&amp;", "a fade of 40ms"} {
		if !strings.Contains(string(page), want) {
			t.Errorf("no %q", want)
		}
	}
	if strings.Contains(string(page), "<script") || m.Warning() != "" {
		t.Errorf("%s", page)
	}
	labtest.Check(t, m.add("other", []byte(`{"ulfra_report":1,"disguise":"01"}`)))
	if m.Warning() == "" || m.add("", []byte(`{"type":"DeviceConfiguration"}`)) == nil {
		t.Error("a report with another secret, or a file of another kind, has passed unremarked")
	}
}

func FuzzAdd(f *testing.F) {
	f.Add(hall)
	f.Add(graph)
	f.Fuzz(func(t *testing.T, text string) {
		var m Mesh
		if m.add("<b>", []byte(text)) != nil {
			return
		}
		if page, err := m.Page(); err != nil || strings.Contains(string(page), "<script") || strings.Contains(string(page), `="NaN"`) {
			t.Errorf("%v: %s", err, page)
		}
	})
}
