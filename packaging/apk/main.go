// Command apk writes a package in the format of apk-tools 3, which OpenWrt has from 25.12. Debian has no program that does.
// Its argument is a directory with the package's tree in files, and its scripts in scripts. The package is not signed.
package main

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"flag"
	"io/fs"
	"log"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

var (
	version      = flag.String("version", "", "the package's version")
	architecture = flag.String("architecture", "", "OpenWrt's name for its processor")
	description  = flag.String("description", "", "one line")
	modified     = flag.Int("time", 0, "the time of every file, in seconds since 1970")
)

func main() {
	flag.Parse()
	var p pack
	err := p.describe(flag.Arg(0))
	if err == nil {
		err = p.write(os.Stdout)
	}
	if err != nil {
		log.Fatal(err)
	}
}

// describe fills the package. The numbers are those of the fields in apk's schemas.
func (p *pack) describe(directory string) error {
	tree := os.DirFS(filepath.Join(directory, "files"))
	entries := map[string][]fs.DirEntry{}
	err := fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			entries[name] = nil
		} else if err == nil {
			entries[path.Dir(name)] = append(entries[path.Dir(name)], entry)
		}
		return err
	})
	if err != nil {
		return err
	}
	var directories []value
	for i, name := range slices.Sorted(maps.Keys(entries)) {
		var files []value
		for j, entry := range entries[name] {
			file, err := p.file(tree, path.Join(name, entry.Name()), i+1, j+1)
			if err != nil {
				return err
			}
			files = append(files, file)
		}
		directories = append(directories, p.object(fields{1: p.text(path.Join("/", name)[1:]), 2: p.access(0o755), 3: p.array(files)}))
	}
	scripts := fields{}
	for field, name := range []string{3: "post-install", 4: "pre-deinstall", 7: "post-upgrade"} {
		if text, failure := os.ReadFile(filepath.Join(directory, "scripts", name)); name != "" {
			scripts[field], err = p.text(string(text)), errors.Join(err, failure)
		}
	}
	identity := sha256.Sum256(slices.Concat(p.tree, []byte(*version+" "+*architecture)))
	about := p.object(fields{
		1: p.text("ulfra"), 2: p.text(*version), 3: p.text(string(identity[:20])), 4: p.text(*description),
		5: p.text(*architecture), 6: p.text("Apache-2.0"), 12: p.number(p.installedSize),
	})
	p.root = p.object(fields{1: about, 2: p.array(directories), 3: p.object(scripts)})
	return err
}

func (p *pack) access(mode fs.FileMode) value {
	return p.object(fields{1: p.number(int(mode.Perm())), 2: p.text("root"), 3: p.text("root")})
}

// file takes the places, from 1, of a file's directory in the package and of the file in that.
func (p *pack) file(tree fs.FS, name string, directory, place int) (value, error) {
	info, err := fs.Lstat(tree, name)
	if err != nil {
		return 0, err
	}
	f := fields{1: p.text(info.Name()), 2: p.access(info.Mode()), 3: p.number(int(info.Size())), 4: p.number(*modified)}
	if info.Mode()&fs.ModeSymlink != 0 {
		target, err := fs.ReadLink(tree, name)
		f[6] = p.text(string(binary.LittleEndian.AppendUint16(nil, unix.S_IFLNK)) + target)
		return p.object(f), err
	}
	data, err := fs.ReadFile(tree, name)
	sum := sha256.Sum256(data)
	f[5] = p.text(string(sum[:]))
	p.addContents(directory, place, data)
	return p.object(f), err
}
