package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/plugin/adapter"
)

var fence = regexp.MustCompile("(?ms)^```(\\w*)\\n(.*?)^```")

// The lab starts each routing daemon with its sample, so every test that runs the daemon runs that.
func TestEachSampleInTheDocsIsOneThatRuns(t *testing.T) {
	t.Parallel()
	samples := map[string][]string{
		"bird.md": {peers.BIRDSample}, "babeld.md": {peers.BIRDBabelSample}, "olsrd.md": {peers.OlsrdSample},
		"frr.md": {peers.FRRFlag + adapter.DefaultFRRSocket + "\n", peers.FRRSample},
	}
	pages, err := filepath.Glob("../../docs/*.md")
	check(t, err)
	for _, page := range pages {
		text, err := os.ReadFile(page)
		check(t, err)
		var shown []string
		for _, block := range fence.FindAllStringSubmatch(string(text), -1) {
			switch language, code := block[1], block[2]; {
			case language == "":
				shown = append(shown, code)
			case language == "toml":
				file := filepath.Join(t.TempDir(), "ulfra.toml")
				check(t, os.WriteFile(file, []byte(code), 0o600))
				printed(t, binary("ulfrad"), "--check", "--config", file, map[bool]string{true: "--verbose", false: "--interface=w0"}[strings.Contains(code, "interface")])
			case strings.HasPrefix(code, "ulfrad "):
				printed(t, binary("ulfrad"), append(strings.Fields(code)[1:], "--check")...)
			}
		}
		if want, configures := samples[filepath.Base(page)]; configures && !slices.Equal(shown, want) {
			t.Errorf("%s shows %q, and the lab runs %q", page, shown, want)
		}
	}
}
