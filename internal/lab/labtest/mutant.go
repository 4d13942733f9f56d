package labtest

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Mutant runs tests of the caller's package against a copy of a source file in which one
// piece of text is replaced, and returns their output. It shows that they can fail.
func Mutant(t testing.TB, file, old, replacement, tests string) string {
	t.Helper()
	Long(t)
	path, err := filepath.Abs(file)
	Check(t, err)
	source, err := os.ReadFile(path)
	Check(t, err)
	if strings.Count(string(source), old) != 1 {
		t.Fatalf("%s no longer has %q once", file, old)
	}
	mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
	replace, err := json.Marshal(map[string]map[string]string{"Replace": {path: mutant}})
	Check(t, err, os.WriteFile(overlay, replace, 0o600),
		os.WriteFile(mutant, []byte(strings.Replace(string(source), old, replacement, 1)), 0o600))
	output, _ := exec.Command("go", "test", "-vet", "off", "-overlay", overlay, "-run", tests).CombinedOutput()
	t.Log(strings.ReplaceAll(string(output), "FAIL", "as it should, fails"))
	return string(output)
}
