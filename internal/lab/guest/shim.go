package guest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/ulfra/ulfra/internal/base/files"
)

// Shim is a module of the lab's own, which takes some of the calls of one of Debian's. It is compiled against the guest's kernel, once.
type Shim struct {
	Source     []byte
	Parameters string
	Caller     string      // the module whose calls it takes
	Calls      [][2]string // each a function of the kernel's, and the shim's in its place
}

const shimName = "shim"

var headerPackages = regexp.MustCompile(`Depends: (linux-(?:headers|kbuild)-\S+)`)

// insert puts the shim before its caller, and points that at it.
func (s *Shim) insert(ctx context.Context, k kernel, modules []module, note func(string)) ([]module, error) {
	at := slices.IndexFunc(modules, func(m module) bool { return m.name == s.Caller })
	if at < 0 {
		return nil, fmt.Errorf("the guest does not load %s", s.Caller)
	}
	work, err := os.MkdirTemp("", "ulfralab")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(work) }()
	code, err := s.compile(ctx, k, work, note)
	if err != nil {
		return nil, err
	}
	// The caller's list of symbol versions would no longer fit. objcopy leaves its signature out too.
	args := []string{"--rename-section", "__versions=.unused", "caller.ko"}
	for _, call := range s.Calls {
		args = append(args, "--redefine-sym", call[0]+"="+call[1])
	}
	if err := os.WriteFile(filepath.Join(work, "caller.ko"), modules[at].code, 0o600); err != nil {
		return nil, err
	}
	if _, err := output(ctx, work, "objcopy", args...); err != nil {
		return nil, err
	}
	modules[at].code, err = os.ReadFile(filepath.Join(work, "caller.ko"))
	return slices.Insert(modules, at, module{shimName, code}), err
}

func (s *Shim) compile(ctx context.Context, k kernel, work string, note func(string)) ([]byte, error) {
	name := strings.Replace(filepath.Base(k.root), "image", "headers", 1)
	root := filepath.Join(filepath.Dir(k.root), name)
	compiled := filepath.Join(root, fmt.Sprintf("%x.ko", sha256.Sum256(s.Source)))
	if code, err := os.ReadFile(compiled); err == nil {
		return code, nil
	}
	for _, program := range []string{"make", "gcc", "objcopy"} {
		if _, err := findProgram(program); err != nil {
			return nil, err
		}
	}
	if _, err := os.Stat(root); err != nil {
		note("fetching " + name + " into " + filepath.Dir(root))
		depends, _ := output(ctx, "", "apt-cache", "depends", name)
		names := []string{name}
		for _, found := range headerPackages.FindAllSubmatch(depends, -1) {
			names = append(names, string(found[1]))
		}
		if err := unpack(ctx, root, names...); err != nil {
			return nil, err
		}
	}
	err := errors.Join(os.WriteFile(filepath.Join(work, shimName+".c"), s.Source, 0o600),
		os.WriteFile(filepath.Join(work, "Kbuild"), []byte("obj-m := "+shimName+".o\n"), 0o600))
	if err != nil {
		return nil, err
	}
	// The package's own Makefile expects to be installed.
	headers := filepath.Join(root, "usr/src", name)
	if _, err := output(ctx, "", "make", "-C", strings.TrimSuffix(headers, "amd64")+"common",
		"O="+headers, "M="+work, "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules"); err != nil {
		return nil, err
	}
	code, err := os.ReadFile(filepath.Join(work, shimName+".ko"))
	if err != nil {
		return nil, err
	}
	return code, files.Replace(compiled, code)
}
