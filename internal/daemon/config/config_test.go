package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/veto"
)

const sample = `# a roof
interface = ["w0", "w1"]
prefix = "10.0.0.7/24"
lfn = "120ms"
salvage = false
monitor-interface = "w0=mon0"
group = "0"
announce = "10.0.0.128/25"
internet = "share"
multipath = "redundant"
redundant-class = ["EF", "af41", "CS5", 46, 9]
key-file = "/etc/ulfra/keys"
`

func parsed(t *testing.T, text string) Config {
	t.Helper()
	c := Default()
	if err := c.Parse([]byte(text)); err != nil {
		t.Fatal(err)
	}
	return c
}

func TestAFileReadsTheSameHoweverItIsSaved(t *testing.T) {
	want := parsed(t, sample)
	if want.LFN.String() != "120ms" || want.Salvage || len(want.Interfaces) != 2 || want.Prefixes[0].String() != "10.0.0.0/24" || string(want.RedundantClasses) != string([]byte{46, 34, 40, 9}) || want.Validate() != nil {
		t.Fatalf("%+v", want)
	}
	var little, big []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + sample)) {
		little, big = append(little, byte(unit), byte(unit>>8)), append(big, byte(unit>>8), byte(unit))
	}
	for _, text := range []string{
		want.TOML(), "\ufeff" + sample, strings.ReplaceAll(sample, "\n", "\r\n"), string(little), string(big),
		strings.ReplaceAll(sample, " = ", "\u00a0=\u00a0"),
		strings.NewReplacer("lfn", "LFN", "120ms", " 120 MS", "monitor-", "Monitor_", "false", `"Off"`).Replace(sample),
	} {
		if got := parsed(t, text); got.TOML() != want.TOML() {
			t.Errorf("%q reads as\n%s", text, got.TOML())
		}
	}
	if err := new(Config).Parse(little[2:]); err == nil || !strings.Contains(err.Error(), "line 1: not UTF-8") {
		t.Errorf("UTF-16 with no byte-order mark: %v", err)
	}
}

func TestMaxAgeIsForAllPacketsOrForOneClass(t *testing.T) {
	c := parsed(t, "max-age = [\"5s\", \"ef = 150ms\"]\ntransit = false")
	for _, c := range []Config{c, parsed(t, c.TOML())} {
		if c.MaxAge.All.String() != "5s" || len(c.MaxAge.ByClass) != 1 || c.MaxAge.ByClass[46].String() != "150ms" || c.Transit {
			t.Errorf("%+v", c)
		}
	}
}

func TestAMistakeGetsItsLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		`lfm = "1s"`:                `line 2: unknown key "lfm"; did you mean "lfn"?`,
		`routing = "bird"`:          `beside bird, write bfd for its OSPF`,
		`routing = "babel"`:         `did you mean "babeld"?`,
		`lfn = 2`:                   `write "2ms" for milliseconds, or "2s" for seconds`,
		`max-age = 2`:               `2 has no unit; write "2s" for seconds`,
		`colour = 1`:                `line 2: unknown key "colour"; the keys are interface,`,
		`lfn = 200`:                 `line 2: lfn: 200 has no unit; write "200ms"`,
		`lfn = 200ms`:               `line 2: not TOML`,
		"# caf\xe9":                 `line 2: not UTF-8`,
		`lfn = "2 0ms"`:             `is not a duration`,
		`lfn = "-1s"`:               `not between 0s and 10s`,
		`lfn = ["1s", "2s"]`:        `it takes one value`,
		`lfn = {a = 1}`:             `takes a value or a list`,
		"lfn = 0\nLFN = 0":          `line 3: "lfn" was already set on line 2`,
		`feedback = "psychic"`:      `"psychic" is not one of auto,`,
		`interface = "../x"`:        `is not the name of an interface`,
		`prefix = "fd00::/8"`:       `is not an IPv4 prefix`,
		`prefix = "0.0.0.0/0"`:      `set internet`,
		`announce = "10.0.0.1"`:     `is not an IPv4 prefix`,
		`redundant-class = 64`:      `is not a DSCP`,
		`max-age = "2m"`:            `not between 10ms and 1m`,
		`max-age = ["XX=1s"]`:       `is not a DSCP`,
		`transit = "never"`:         `is neither`,
		`salvage = "some"`:          `on, off, upstream`,
		`internet = "on"`:           `is not one of off, use, share`,
		`group = "no such group"`:   `there is no group`,
		`monitor-interface = "w0"`:  `is not a pair`,
		"[daemon]\nlfn = 0":         `line 2: unknown section "daemon"`,
		`socket = "@abstract"`:      `the path of a file`,
		`hello-interval = "1ms"`:    `not between 20ms`,
		"verbose = \"\\u001b[31m\"": `"\x1b[31m" is neither`,
	} {
		c := Default()
		if err := c.Parse([]byte("# first\n" + text + "\n")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		c := Default()
		if err := c.Parse([]byte(text)); err != nil {
			if !strings.HasPrefix(err.Error(), "line ") || strings.Contains(err.Error(), "\n") {
				t.Fatalf("error %q", err)
			}
		} else if again := parsed(t, c.TOML()); again.TOML() != c.TOML() || !utf8.ValidString(c.TOML()) {
			t.Fatalf("%s reads back as %s", c.TOML(), again.TOML())
		}
	})
}

func TestASavedLFNStandsUntilTheConfigsOwnChanges(t *testing.T) {
	c := Default()
	c.State = filepath.Join(t.TempDir(), "state")
	want := func(text string, fails bool) {
		t.Helper()
		if lfn, err := c.StartingLFN(); lfn.String() != text || (err != nil) != fails {
			t.Errorf("%v, %v; want %s", lfn, err, text)
		}
	}
	want("200ms", false)
	labtest.Check(t, c.SaveLFN(veto.Auto))
	want("auto", false)
	c.LFN /= 2
	want("100ms", false)
	labtest.Check(t, os.WriteFile(c.SavedFile(), []byte("format = 2"), 0o600))
	want("100ms", true)
	labtest.Check(t, c.ForgetLFN(), c.ForgetLFN())
	want("100ms", false)
}

func FuzzSaved(f *testing.F) {
	f.Add(fmt.Appendf(nil, savedFormat, "120ms", "auto"))
	f.Fuzz(func(t *testing.T, data []byte) {
		saved, configured, err := parseSaved(data)
		if a, b, err2 := parseSaved(fmt.Appendf(nil, savedFormat, saved, configured)); err == nil && (err2 != nil || a != saved || b != configured) {
			t.Fatalf("%v and %v came back as %v and %v: %v", saved, configured, a, b, err2)
		}
	})
}
