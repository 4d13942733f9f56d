// Package internal has no code of its own. Its test holds each room of docs/architecture.md to what it may touch.
package internal

import (
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/ulfra/ulfra/"

// These are patterns of packages, by their path in the module.
const (
	base    = `internal/base/.*`
	proto   = `internal/proto/.*`
	core    = `internal/core/.*|monitor|veto|salvage.*|driverhooks/feedback`
	linux   = `internal/linux.*|driverhooks`
	routing = `aodv|plugin.*`
	daemon  = `internal/daemon.*`
	ctl     = `internal/ctl.*`
	lab     = `internal/lab.*|internal/e2e|cmd/ulfralab`
	// pure is the part of base that touches nothing.
	pure = `internal/base/(mesh|deadline|rate|timing)`
)

// rooms has the packages of each, and those of other rooms that they may import.
var rooms = map[string][]string{
	base:    nil,
	proto:   {pure},
	core:    {pure, proto, `plugin`}, // for the messages of the bus
	linux:   {base, proto, core},
	routing: {base, proto, `internal/linux/(wire|routes|keyfile)`},
	daemon:  {base, proto, core, linux, routing},
	ctl:     {base, proto, core, linux, routing, `internal/daemon/(config|survey)`},
	lab:     {`.*`},

	`cmd/ulfrad`:              {daemon},
	`cmd/ulfractl`:            {ctl},
	`packaging/both|internal`: {daemon, ctl},
	`packaging/apk`:           nil,
}

type goPackage struct {
	ImportPath, Dir        string
	GoFiles, Imports, Deps []string
}

func (p goPackage) path() string { return strings.TrimPrefix(p.ImportPath, module) }

func matches(path string, patterns ...string) bool {
	return regexp.MustCompile(`^(` + strings.Join(patterns, "|") + `)$`).MatchString(path)
}

func listPackages(t *testing.T) (packages []goPackage) {
	listing, err := exec.Command("go", "list", "-json=ImportPath,Dir,GoFiles,Imports,Deps", module+"...").Output()
	if err != nil {
		t.Fatal(err)
	}
	for decoder := json.NewDecoder(strings.NewReader(string(listing))); decoder.More(); {
		var p goPackage
		if err := decoder.Decode(&p); err != nil {
			t.Fatal(err)
		}
		packages = append(packages, p)
	}
	return packages
}

func TestImportsLeadOnlyInwards(t *testing.T) {
	for _, p := range listPackages(t) {
		var allowed []string
		for room, others := range rooms {
			if matches(p.path(), room) {
				allowed = append(slices.Clone(others), room)
			}
		}
		if allowed == nil {
			t.Errorf("%s is in no room", p.path())
		}
		for _, imported := range p.Imports {
			if path, isOurs := strings.CutPrefix(imported, module); isOurs && !matches(path, allowed...) {
				t.Errorf("%s imports %s", p.path(), path)
			}
		}
	}
}

func TestDecisionsAndFormatsReadNoClockAndOpenNothing(t *testing.T) {
	const (
		outside = `os.*|syscall|unsafe|[^/]*\.[^/]*/.*` // the last is any other module
		calls   = `time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTimer|NewTicker)|net\.(Dial|Listen|Interface|Lookup).*`
	)
	for _, p := range listPackages(t) {
		if !matches(p.path(), core, proto) {
			continue
		}
		for _, imported := range p.Imports {
			if !strings.HasPrefix(imported, module) && matches(imported, outside) {
				t.Errorf("%s imports %s", p.path(), imported)
			}
		}
		for _, name := range p.GoFiles {
			for _, used := range qualifiedNames(t, filepath.Join(p.Dir, name)) {
				if matches(used, calls) {
					t.Errorf("%s/%s uses %s", p.path(), name, used)
				}
			}
		}
	}
}

// qualifiedNames returns those of the packages time and net that a file uses.
func qualifiedNames(t *testing.T, path string) (names []string) {
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	for node := range ast.Preorder(file) {
		if selector, ok := node.(*ast.SelectorExpr); ok {
			if from, ok := selector.X.(*ast.Ident); ok && (from.Name == "time" || from.Name == "net") {
				names = append(names, from.Name+"."+selector.Sel.Name)
			}
		}
	}
	return names
}

func TestEachPackageDependsOnlyOnWhatItsJobNeeds(t *testing.T) {
	const kernelLibraries = `.*(cilium/ebpf|google/nftables|go-nfqueue).*`
	forbidden := map[string][]string{
		"aodv":                  {kernelLibraries},
		"plugin":                {kernelLibraries, `.*(vishvananda|x/image).*`},
		"monitor":               {kernelLibraries, `.*netlink.*`},
		"salvage":               {kernelLibraries, `.*netlink.*`},
		"internal/linux/kernel": {`aodv|salvage|monitor|plugin|internal/core/(balance|bypass|multipath|layer2.*|node)`},
		"cmd/ulfractl":          {`internal/core/node`},
	}
	for _, p := range listPackages(t) {
		for _, dependency := range p.Deps {
			if patterns := forbidden[p.path()]; patterns != nil && matches(strings.TrimPrefix(dependency, module), patterns...) {
				t.Errorf("%s depends on %s", p.path(), dependency)
			}
		}
		delete(forbidden, p.path())
	}
	if len(forbidden) > 0 {
		t.Errorf("there are no such packages: %v", forbidden)
	}
}
