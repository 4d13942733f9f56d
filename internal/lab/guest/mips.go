package guest

import (
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

// MIPSKernel stands for Debian's kernel for 32-bit little-endian MIPS.
// Its guest runs by the host's clock, and so shows that things work, and not how fast.
const MIPSKernel = "mips"

const mipsEmulator = "qemu-system-mipsel"

// mipsPrograms are the packages whose programs such a guest can be given.
var mipsPrograms = []string{"iw", "batctl", "iproute2", "nftables", "babeld"}

var mipsKernelPackage = regexp.MustCompile(`Depends: (linux-image-\S+-4kc-malta)`)

// unpackMIPS unpacks the kernel and those programs, with their libraries.
// apt is given a state of its own, so that this machine's stays as it is.
func unpackMIPS(ctx context.Context, root string) error {
	return fill(ctx, root, func(work string) error {
		if err := errors.Join(os.MkdirAll(filepath.Join(work, "lists/partial"), 0o755),
			os.WriteFile(filepath.Join(work, "status"), nil, 0o644)); err != nil {
			return err
		}
		var own []string
		for _, option := range []string{
			"APT::Architecture=mipsel", "APT::Architectures=mipsel", "Dir::State::lists=" + work + "/lists",
			"Dir::State::status=" + work + "/status", "Dir::Cache=" + work,
			"Dir::Cache::archives=" + work, "Debug::NoLocking=1",
		} {
			own = append(own, "-o", option)
		}
		apt := func(program string, args ...string) ([]byte, error) {
			return output(ctx, work, program, slices.Concat(own, args)...)
		}
		if _, err := apt("apt-get", "update"); err != nil {
			return err
		}
		depends, _ := apt("apt-cache", "depends", "linux-image-4kc-malta")
		found := mipsKernelPackage.FindSubmatch(depends)
		if found == nil {
			return errors.New("apt offers no kernel for mipsel; Debian 12 is the last to have one")
		}
		if _, err := apt("apt-get", "download", string(found[1])); err != nil {
			return err
		}
		_, err := apt("apt-get", append([]string{"install", "--yes", "--download-only", "--no-install-recommends"}, mipsPrograms...)...)
		return err
	})
}

// addMIPSProgram takes one of ulfra's from the directory mipsle beside this program, and any other from Debian's packages.
func (a *archive) addMIPSProgram(k kernel, name, program string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	directories := []string{filepath.Join(filepath.Dir(self), "mipsle")}
	for _, directory := range []string{"sbin", "bin", "usr/sbin", "usr/bin"} {
		directories = append(directories, filepath.Join(k.root, directory))
	}
	return a.addMIPSFile(k, name, filepath.Base(program), directories)
}

func (a *archive) addMIPSFile(k kernel, name, base string, directories []string) error {
	for _, directory := range directories {
		path := filepath.Join(directory, base)
		file, err := elf.Open(path)
		if err != nil || file.Machine != elf.EM_MIPS {
			continue
		}
		libraries, err := file.ImportedLibraries()
		code, err2 := os.ReadFile(path)
		err = errors.Join(err, err2, file.Close())
		a.addFile(name, code)
		for _, library := range libraries {
			if !a.has["lib/"+library] {
				err = errors.Join(err,
					a.addMIPSFile(k, "/lib/"+library, library, []string{k.root + "/lib/mipsel-linux-gnu", k.root + "/usr/lib/mipsel-linux-gnu"}))
			}
		}
		return err
	}
	return fmt.Errorf("there is no %s for MIPS; ./run hwsim --kernel mips builds ulfra's programs, and the guest has those of %v",
		base, mipsPrograms)
}
