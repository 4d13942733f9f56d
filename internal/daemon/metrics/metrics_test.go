package metrics

import (
	"bufio"
	"bytes"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/lab/labtest"
)

func sample(neighbours int) []byte {
	const name = "w\"0\\"
	links := slices.Repeat([]control.Link{{Neighbour: control.Neighbour{Interface: name}, State: "up"}}, neighbours)
	status := &control.Status{Interfaces: []control.Interface{{Name: name}}}
	return Text(status, links, &control.Stats{DroppedBy: map[string]uint64{"expired": 2}})
}

func TestPrometheusTakesThePageAndTheAlerts(t *testing.T) {
	labtest.NeedPrograms(t, "promtool")
	const alerts = "../../../packaging/alerts.yml"
	page := sample(1000)
	for _, args := range [][]string{{"check", "metrics"}, {"check", "rules", alerts}} {
		cmd := exec.Command("promtool", args...)
		cmd.Stdin = bytes.NewReader(slices.Concat(page, Links(neighbours(2), nil)))
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	}
	rules, err := os.ReadFile(alerts)
	labtest.Check(t, err)
	for _, name := range regexp.MustCompile(`ulfra_\w+`).FindAll(rules, -1) {
		if !bytes.Contains(page, slices.Concat([]byte("# TYPE "), name, []byte(" "))) {
			t.Errorf("an alert names %s", name)
		}
	}
	if !bytes.Contains(page, []byte(`ulfra_links{interface="w\"0\\",state="up"} 1000`)) || bytes.Count(page, []byte("\n")) != bytes.Count(sample(1), []byte("\n")) {
		t.Errorf("%s", page)
	}
}

func FuzzRequest(f *testing.F) {
	for _, line := range []string{"GET /metrics?x HTTP/1.1\r\nHost: a\r\n\r\n", "POST /metrics HTTP/1.0\n\n", "GET /metrics HTTP/1.1\r\n" + strings.Repeat("a", maxRequest)} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, request string) {
		s := &Server{page: func() []byte { return []byte("page") }}
		response, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(s.respond(strings.NewReader(request)))), nil)
		if err != nil || (response.StatusCode == http.StatusOK && (!strings.Contains(request, "/metrics") || strings.Count(request[:min(len(request), maxRequest)], "\n") < 2)) {
			t.Fatalf("%+v, %v", response, err)
		}
	})
}

func TestOnlyTheWorstLinksHaveSeries(t *testing.T) {
	page := string(Links(neighbours(1000), nil))
	if strings.Count(page, "\nulfra_link_fades{") != MaxLinks || !strings.Contains(page, `mac="999",neighbour="999"} 999`) || !strings.Contains(page, "left_out 936") {
		t.Error(page)
	}
}

func neighbours(count int) (links []control.Link) {
	for i := range count {
		links = append(links, control.Link{Neighbour: control.Neighbour{MAC: strconv.Itoa(i)}, State: "up", Outcome: control.Outcome{Fades: uint64(i)}})
	}
	return links
}
