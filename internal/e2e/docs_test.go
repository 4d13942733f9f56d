package e2e

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/plugin/adapter"
)

// fence finds a block's language, the file that it is for if it names one, and its text.
var fence = regexp.MustCompile("(?ms)^```(\\w*)(?: file=(\\S+))?\\n(.*?)^```")

// The lab starts each routing daemon with its sample, so every test that runs the daemon runs that.
func TestEachSampleInTheDocsIsOneThatRuns(t *testing.T) {
	t.Parallel()
	samples := map[string][]string{
		"bird.md": {peers.BIRDSample}, "babeld.md": {peers.BIRDBabelSample}, "olsrd.md": {peers.OlsrdSample},
		"frr.md": {peers.FRRFlag + adapter.DefaultFRRSocket + "\n", peers.FRRSample},
	}
	pages, err := filepath.Glob("../../docs/*/*.md")
	check(t, err)
	for _, page := range pages {
		text, err := os.ReadFile(page)
		check(t, err)
		var shown []string
		for _, block := range fence.FindAllStringSubmatch(string(text), -1) {
			switch language, code := block[1], block[3]; {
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

func TestEveryLinkInTheDocsLeadsSomewhere(t *testing.T) {
	var pages []string
	for _, pattern := range []string{"../../*.md", "../../docs/*.md", "../../docs/*/*.md"} {
		found, err := filepath.Glob(pattern)
		check(t, err)
		pages = append(pages, found...)
	}
	link, heading, unspoken := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`), regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	for _, page := range pages {
		for _, l := range link.FindAllStringSubmatch(inProject(t, strings.TrimPrefix(page, "../../")), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(l[1], filepath.Base(page)))
			text, _ := os.ReadFile(target)
			_, err := os.Stat(target)
			isAnchor := func(h []string) bool {
				return strings.ReplaceAll(unspoken.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == l[2]
			}
			if err != nil || (l[2] != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(string(text), -1), isAnchor)) {
				t.Errorf("%s: %s", page, l[0])
			}
		}
	}
}
