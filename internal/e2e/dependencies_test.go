package e2e

import (
	"os/exec"
	"regexp"
	"testing"
)

func TestEachPackageDependsOnlyOnWhatItsJobNeeds(t *testing.T) {
	const kernelLibraries = "cilium/ebpf|google/nftables|go-nfqueue"
	for path, forbidden := range map[string]string{
		"aodv":            kernelLibraries,
		"plugin":          kernelLibraries + "|vishvananda|x/image",
		"monitor":         kernelLibraries + "|netlink",
		"salvage":         kernelLibraries + "|netlink",
		"internal/node":   kernelLibraries + "|internal/(kernel|linux|daemon)",
		"internal/kernel": "ulfra/(aodv|salvage|monitor|plugin|internal/(balance|bypass|multipath|hwmp|node))",
		"cmd/ulfrad":      "internal/lab",
		"cmd/ulfractl":    "internal/(lab|daemon|node)",
	} {
		output, err := exec.Command("go", "list", "-deps", "github.com/ulfra/ulfra/"+path).CombinedOutput()
		check(t, err)
		if found := regexp.MustCompile(`(?m)^.*(`+forbidden+`).*$`).FindAll(output, -1); found != nil {
			t.Errorf("%s depends on %s", path, found)
		}
	}
}
