package atlas

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

const (
	// The first two are of the first release, whose links have only their verdicts.
	hall = `{"ulfra_report":1,"status":{"routing":"babeld","interfaces":[{"mac":"02:00:00:00:00:01"}]},"links":[{"mac":"02:00:00:00:00:02","addresses":["10.0.0.2"],"vetoed":3,"declared_down":2}],
		"history":[{"time":"2026-01-01T00:00:00Z","mac":"02:00:00:00:00:02","verdict":"veto","verdict_after_ms":40}]}`
	mill = `{"ulfra_report":1,"status":{"interfaces":[{"mac":"02:00:00:00:00:02"},{"mac":"02:00:00:00:01:02"}]},
		"links":[{"mac":"02:00:00:00:00:01","vetoed":1,"declared_down":2},{"mac":"02:00:00:00:00:04","packets":70},{"mac":"02:00:00:00:00:05"}]}`
	netJSON    = `{"type":"NetworkGraph","nodes":[{"id":"10.0.0.3","label":"<script>\"&"}],"links":[{"source":"10.0.0.2","target":"10.0.0.3","properties":{"state":7}}]}`
	collection = `{"type":"NetworkCollection","collection":[{"type":"DeviceConfiguration"},` + netJSON + `]}`
	meshviewer = `{"timestamp":"2026-01-01T00:00:00+0000","nodes":[{"node_id":"c4","hostname":"Alte Mühle","mac":"c4:00:00:00:00:02","is_online":true},
		{"node_id":"c5","hostname":"school","is_online":true},{"node_id":"c6","hostname":"gone","is_online":false}],
		"links":[{"type":"wifi","source":"c4","target":"c5","source_tq":0.9,"source_addr":"02:00:00:00:01:02","target_addr":"02:00:00:00:00:04"}]}`
)

func meshOf(t *testing.T, texts ...string) *Mesh {
	var m Mesh
	for _, text := range texts {
		labtest.Check(t, m.Add(map[string]string{hall: "hall", mill: "mill"}[text], []byte(text)))
	}
	return &m
}

func TestReportsAndPublishedMapsAreJoinedInAnyOrderAndNamesStayText(t *testing.T) {
	files := []string{hall, mill, collection, meshviewer}
	for range 2 {
		m := meshOf(t, files...)
		page, err := m.Page()
		labtest.Check(t, err)
		for _, want := range []string{
			"5 nodes and 4 links. Links that have been measured: 2. Those that have had fades or failures: 1.", ": 3 fades, 2 failures", ": 0 fades, 0 failures", ": not measured",
			"Alte Mühle", "school", `<line class="failing"`, "&lt;script&gt;&#34;&amp;", "a fade of 40ms",
		} {
			if !strings.Contains(string(page), want) {
				t.Errorf("no %q in %s", want, page)
			}
		}
		if strings.Contains(string(page), "<script") || strings.Contains(string(page), "gone") || len(m.Warnings()) > 0 {
			t.Errorf("%s", page)
		}
		slices.Reverse(files)
	}
	m := meshOf(t, hall, `{"ulfra_report":1,"disguise":"01"}`)
	if len(m.Warnings()) == 0 || m.Add("", []byte(`{"type":"DeviceConfiguration"}`)) == nil {
		t.Error("a report with another secret, or a file of another kind, has passed unremarked")
	}
}

// reread returns a mesh's scene as its file has it.
func reread(t *testing.T, s scene.Scene) scene.Scene {
	path := filepath.Join(t.TempDir(), "mesh.toml")
	labtest.Check(t, os.WriteFile(path, []byte(s.TOML()), 0o600))
	s, err := scene.Load(path)
	labtest.Check(t, err)
	return s
}

func TestTheSceneHasTheWholeMeshWithItsNames(t *testing.T) {
	s, err := meshOf(t, hall, mill, netJSON, meshviewer).Scene()
	labtest.Check(t, err)
	s = reread(t, s)
	if want := []string{"02:00:00:00:00:05", `<script>"&`, "Alte Mühle", "hall", "school"}; !slices.Equal(slices.Sorted(slices.Values(s.Names)), want) ||
		len(s.Links) != 4 || len(s.Outages) != 1 || len(s.Flows) != 5 || s.Routing != scene.Babeld {
		t.Errorf("%+v", s)
	}
}

func FuzzAdd(f *testing.F) {
	for _, text := range []string{hall, collection, meshviewer} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var m Mesh
		if m.Add("<b>", []byte(text)) != nil {
			return
		}
		if page, err := m.Page(); err != nil || strings.Contains(string(page), "<script") || strings.Contains(string(page), `="NaN"`) {
			t.Errorf("%v: %s", err, page)
		}
		if s, err := m.Scene(); err == nil && !slices.Equal(reread(t, s).Names, s.Names) {
			t.Errorf("%s", s.TOML())
		}
	})
}

func FuzzHosts(f *testing.F) {
	f.Add("# roofs\r\nroot@hall\r\n\r\n mill # by the river")
	f.Add("-oProxyCommand=x")
	f.Fuzz(func(t *testing.T, text string) {
		hosts, err := parseHosts([]byte(text))
		if slices.ContainsFunc(hosts, func(h string) bool { return h[0] == '-' || strings.ContainsAny(h, " \r\n#") }) || (err == nil) != (len(hosts) > 0) {
			t.Errorf("%q, %v", hosts, err)
		}
	})
}
