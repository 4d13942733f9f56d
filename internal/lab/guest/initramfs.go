package guest

import (
	"bytes"
	"context"
	"debug/elf"
	"fmt"
	"os"
	"path"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// archive is an initramfs: cpio, in the "newc" format.
type archive struct {
	bytes.Buffer
	has map[string]bool
}

func (a *archive) add(name string, mode uint32, data []byte) {
	name = strings.TrimPrefix(path.Clean(name), "/")
	if a.has[name] || name == "." {
		return
	}
	a.add(path.Dir(name), unix.S_IFDIR|0o755, nil)
	a.has[name] = true
	fmt.Fprintf(&a.Buffer, "070701%08x%08x%016x%08x%08x%08x%032x%08x%08x%s\x00", len(a.has), mode, 0, 1, 0, len(data), 0, len(name)+1, 0, name)
	a.pad()
	a.Write(data)
	a.pad()
}

func (a *archive) pad() { a.Write(make([]byte, -a.Len()&3)) }

func (a *archive) addFile(name string, data []byte) { a.add(name, unix.S_IFREG|0o755, data) }

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// addProgram adds a program of this machine, with the libraries that it needs.
func (a *archive) addProgram(ctx context.Context, name, source string) error {
	code, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	file, err := elf.NewFile(bytes.NewReader(code))
	if err != nil || file.Machine != elf.EM_X86_64 {
		return fmt.Errorf("%s is not an amd64 program, and the guest runs no others", source)
	}
	a.addFile(name, code)
	if file.Section(".interp") == nil {
		return nil
	}
	libraries, err := output(ctx, "", "ldd", source)
	if err != nil {
		return err
	}
	for _, found := range libraryPath.FindAllSubmatch(libraries, -1) {
		library, err := os.ReadFile(string(found[1]))
		if err != nil {
			return err
		}
		a.addFile(string(found[1]), library)
	}
	return nil
}

func (a *archive) finish() []byte {
	a.add("TRAILER!!!", 0, nil)
	return a.Bytes()
}
