package doctor

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/hail"
)

func newVisit() *visit { return &visit{config: config.Default()} }

// want checks that there is one finding, which begins with a level and has some text, or with no text that there is none.
func (v *visit) want(t *testing.T, level Level, text string) {
	t.Helper()
	if text == "" && len(v.findings) == 0 {
		return
	}
	if len(v.findings) != 1 {
		t.Fatalf("want %q, got %+v", text, v.findings)
	}
	if f := v.findings[0]; f.Level != level || !strings.Contains(f.Text, text) || (f.Fix == "") != (level == Well) {
		t.Errorf("want %s %q, got %+v", level, text, f)
	}
}

func TestADaemonsStatusIsExplained(t *testing.T) {
	for _, c := range []struct {
		status control.Status
		level  Level
		text   string
	}{
		{control.Status{}, Well, ""},
		{control.Status{Observing: true}, Note, "protects no packet"},
		{control.Status{ReloadError: "line 3"}, Problem, "refused: line 3"},
		{control.Status{Lacks: []control.Lack{{Feature: control.Salvage, Cause: "no queue"}}}, Problem, "without salvage: no queue"},
		{control.Status{Adapter: &control.Adapter{}}, Note, "no neighbour"},
		{control.Status{Adapter: &control.Adapter{Neighbours: 2}}, Well, "2 neighbours"},
		{control.Status{Adapter: &control.Adapter{Neighbours: 2, Problem: "babeld is not running"}}, Problem, "not running"},
	} {
		v := newVisit()
		v.status = &c.status
		v.judgeStatus()
		v.want(t, c.level, c.text)
	}
}

func TestANeighboursSettingsAreComparedWithOurs(t *testing.T) {
	for _, c := range []struct {
		ours, theirs config.Routing
		keyFile      string
		keyed        bool
		level        Level
		text         string
	}{
		{config.AODV, config.AODV, "", false, Well, ""},
		{config.AODV, config.AODV, "key", true, Well, ""},
		{config.Babeld, config.BFD, "", false, Well, ""},
		{config.AODV, config.Babeld, "", false, Note, "has routing babeld"},
		{config.AODV, config.AODV, "", true, Problem, "takes no route from here"},
		{config.AODV, config.AODV, "key", false, Problem, "no route leads through it"},
		{config.Babeld, config.Babeld, "key", false, Problem, "no receipts and no bypasses"},
	} {
		v := newVisit()
		v.config.Routing, v.config.KeyFile = c.ours, c.keyFile
		var a hail.Answer
		a.Routing = string(c.theirs)
		if c.keyed {
			a.Abilities = hail.Keyed
		}
		v.compare("w0", a)
		v.want(t, c.level, c.text)
	}
}

func TestAODVsCountersShowWhyItFindsNoRoute(t *testing.T) {
	var wrongKey, wrongPrefix, alone, working control.Stats
	wrongKey.AODV.Unauthentic = 7
	wrongPrefix.AODV.Foreign, wrongPrefix.AODV.RREQReceived = 3, 3
	alone.AODV.Discoveries, alone.AODV.FailedDiscoveries = 2, 2
	working.AODV.Unauthentic, working.AODV.Foreign, working.AODV.FailedDiscoveries, working.AODV.RREPReceived = 7, 3, 2, 1
	for _, c := range []struct {
		stats *control.Stats
		level Level
		text  string
	}{{&wrongKey, Problem, "none of the 7"}, {&wrongPrefix, Problem, "outside its prefixes"}, {&alone, Note, "its 2 searches"}, {&working, Well, ""}} {
		v := newVisit()
		v.judgeAODV(c.stats)
		v.want(t, c.level, c.text)
	}
}

func TestSlowFeedbackIsANoteOnlyOnARadio(t *testing.T) {
	hellos := feedback.Choice{Source: feedback.Hello, Reason: "no status", Proven: true}
	for wireless, level := range map[bool]Level{true: Note, false: Well} {
		v := newVisit()
		v.feedback("w0", wireless, hellos)
		v.want(t, level, "hello: no status")
	}
}

func TestAConfigFileIsCheckedWithNoDaemon(t *testing.T) {
	for text, want := range map[string]Finding{
		`interface = "w0"`:                 {Level: Well, Text: "is valid"},
		`lfn = "100ms"`:                    {Level: Problem, Text: "no interface is named"},
		"interface = \"w0\"\nlnf = \"1s\"": {Level: Problem, Text: "line 2"},
	} {
		file := filepath.Join(t.TempDir(), "ulfra.toml")
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		v := newVisit()
		v.settings(Patient{ConfigFile: file})
		v.want(t, want.Level, want.Text)
	}
}
