package guest

import (
	"bytes"
	"context"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/ulfra/ulfra/internal/base/files"
)

// DefaultKernel is the kernel that Debian's linux-image-amd64 stands for.
const DefaultKernel = "default"

var (
	kernelSeries  = regexp.MustCompile(`^[0-9]+\.[0-9]+$`)
	kernelPackage = regexp.MustCompile(`Depends: (linux-image-[0-9][a-z0-9.+-]*-amd64)`)
)

// kernel is an unpacked Debian package.
type kernel struct {
	root, image string
	modules     map[string]string // paths, by name
}

func output(ctx context.Context, directory, program string, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = directory, append(os.Environ(), "LC_ALL=C")
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return nil, fmt.Errorf("%s %s: %s", program, strings.Join(args, " "), bytes.TrimSpace(exit.Stderr))
	}
	return out, err
}

// findPackage asks apt for the current package of a series, such as 6.12.
func findPackage(ctx context.Context, series string) (string, error) {
	if series != DefaultKernel && !kernelSeries.MatchString(series) {
		return "", fmt.Errorf("%q is not a kernel series such as 6.12", series)
	}
	for _, meta := range []string{"linux-image-amd64", "linux-image-" + series + "-amd64"} {
		depends, _ := output(ctx, "", "apt-cache", "depends", meta)
		found := kernelPackage.FindSubmatch(depends)
		if found != nil && (series == DefaultKernel || bytes.HasPrefix(found[1], []byte("linux-image-"+series+"."))) {
			return string(found[1]), nil
		}
	}
	return "", fmt.Errorf("apt offers no amd64 kernel of series %q; this tier needs Debian's packages (try apt-get update)", series)
}

// kernels are those that this process has used, by series. apt takes seconds to name a package.
var kernels = struct {
	sync.Mutex
	bySeries map[string]kernel
}{bySeries: map[string]kernel{}}

func kernelOf(ctx context.Context, series string, note func(string)) (kernel, error) {
	kernels.Lock()
	defer kernels.Unlock()
	if k, known := kernels.bySeries[series]; known {
		return k, nil
	}
	k, err := fetchKernel(ctx, series, note)
	if err == nil {
		kernels.bySeries[series] = k
	}
	return k, err
}

// fetchKernel unpacks the package into the user's cache, once. It is never installed.
func fetchKernel(ctx context.Context, series string, note func(string)) (kernel, error) {
	name, fetch := "mipsel", unpackMIPS
	if series != MIPSKernel {
		var err error
		if name, err = findPackage(ctx, series); err != nil {
			return kernel{}, err
		}
		fetch = func(ctx context.Context, root string) error { return unpack(ctx, root, name) }
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = "/var/cache"
	}
	root := filepath.Join(cache, "ulfra", name)
	if _, err := os.Stat(root); err != nil {
		note("fetching " + name + " into " + filepath.Dir(root))
		if err := fetch(ctx, root); err != nil {
			return kernel{}, err
		}
	}
	k := kernel{root: root, modules: map[string]string{}}
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if module, _, ok := strings.Cut(entry.Name(), ".ko"); ok {
			k.modules[strings.ReplaceAll(module, "-", "_")] = path
		} else if strings.HasPrefix(entry.Name(), "vmlinuz-") {
			k.image = path
		}
		return nil
	})
	if err != nil || series == MIPSKernel {
		return k, err
	}
	err = k.decompress(ctx)
	return k, err
}

// decompress spares each boot the seconds that the emulator would take for it.
// An image that this machine has no program for is left as it is.
func (k *kernel) decompress(ctx context.Context) error {
	// From the boot protocol's header.
	const setupSectors, payloadOffset, payloadLength, sector = 0x1f1, 0x248, 0x24c, 512
	plain := filepath.Join(k.root, "vmlinux")
	if _, err := os.Stat(plain); err == nil {
		k.image = plain
		return nil
	}
	image, err := os.ReadFile(k.image)
	if err != nil || len(image) < 2*sector {
		return fmt.Errorf("%s has no kernel image; remove it, and try again", k.root)
	}
	payload := image[min((int(image[setupSectors])+1)*sector+int(binary.LittleEndian.Uint32(image[payloadOffset:])), len(image)):]
	// It ends with the length that it has when decompressed.
	payload = payload[:max(min(int(binary.LittleEndian.Uint32(image[payloadLength:])), len(payload))-4, 0)]
	program, err := exec.LookPath(map[string]string{"\xfd7zX": "xz", "\x28\xb5\x2f\xfd": "zstd"}[string(payload[:min(len(payload), 4)])])
	if err != nil {
		return nil
	}
	decompressor := exec.CommandContext(ctx, program, "--decompress")
	decompressor.Stdin = bytes.NewReader(payload)
	if image, err = decompressor.Output(); err != nil {
		return fmt.Errorf("cannot decompress %s: %w", k.image, err)
	}
	k.image = plain
	return files.Replace(plain, image)
}

func unpack(ctx context.Context, root string, names ...string) error {
	return fill(ctx, root, func(work string) error {
		_, err := output(ctx, work, "apt-get", append([]string{"download"}, names...)...)
		return err
	})
}

// fill makes a directory of the packages that download leaves in its own.
func fill(ctx context.Context, root string, download func(work string) error) error {
	if err := os.MkdirAll(filepath.Dir(root), 0o755); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(root), "partial")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(work) }()
	if err := download(work); err != nil {
		return err
	}
	debs, _ := filepath.Glob(filepath.Join(work, "*.deb"))
	for _, deb := range debs {
		if _, err := output(ctx, work, "dpkg-deb", "-x", deb, "root"); err != nil {
			return err
		}
	}
	return os.Rename(filepath.Join(work, "root"), root)
}

// module is a module's code, uncompressed.
type module struct {
	name string
	code []byte
}

// load appends a module after those that it depends on. One that the package
// lacks is built in, or its absence will show in the guest.
func (k kernel) load(ctx context.Context, loaded []module, name string) ([]module, error) {
	name = strings.ReplaceAll(name, "-", "_")
	path, exists := k.modules[name]
	if !exists || slices.ContainsFunc(loaded, func(m module) bool { return m.name == name }) {
		return loaded, nil
	}
	code, err := os.ReadFile(path)
	if strings.HasSuffix(path, ".xz") {
		code, err = output(ctx, "", "xz", "-dc", path)
	}
	if err != nil {
		return nil, err
	}
	file, err := elf.NewFile(bytes.NewReader(code))
	if err != nil || file.Section(".modinfo") == nil {
		return nil, fmt.Errorf("%s is not a kernel module", path)
	}
	info, err := file.Section(".modinfo").Data()
	if err != nil {
		return nil, err
	}
	for field := range strings.SplitSeq(string(info), "\x00") {
		if list, ok := strings.CutPrefix(field, "depends="); ok {
			for dependency := range strings.SplitSeq(list, ",") {
				if loaded, err = k.load(ctx, loaded, dependency); err != nil {
					return nil, err
				}
			}
		}
	}
	return append(loaded, module{name, code}), nil
}
