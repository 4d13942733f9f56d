package linux

import (
	"os"
	"path/filepath"
	"testing"
)

func TestTheQuotaIsTheLeastOfTheGroupAndThoseAboveIt(t *testing.T) {
	root := t.TempDir()
	for group, limit := range map[string]string{"a": "5000 100000\n", "a/b": "max 100000\n", "a/c": "3000 100000\n", "free": "max 100000\n"} {
		if err := os.MkdirAll(filepath.Join(root, group), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(root, group, "cpu.max"), []byte(limit), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for groups, want := range map[string]float64{
		"0::/a/b\n": 0.05, "0::/a/c\n": 0.03, "1:name=systemd:/free\n0::/a\n": 0.05, "0::/free\n": 0, "0::/\n": 0, "0::/gone\n": 0, "3:cpu:/a\n": 0, "": 0,
	} {
		if got := quotaOf(root, groups); got != want {
			t.Errorf("in %q the quota is %v, want %v", groups, got, want)
		}
	}
}
