// Command apicheck compares a released source tree with today's, and fails if a JSON key is gone,
// or a name of package plugin that the manual shows. It is a module of its own, so that its
// dependencies stay out of the go.mod that plugin authors import.
package main

import (
	"errors"
	"fmt"
	"go/types"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/tools/go/packages"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: apicheck RELEASED-TREE TODAYS-TREE")
		os.Exit(2)
	}
	breaks, err := compare(os.Args[1], os.Args[2])
	if err != nil {
		breaks = []string{err.Error()}
	}
	for _, text := range breaks {
		fmt.Fprintln(os.Stderr, text)
	}
	if len(breaks) > 0 {
		os.Exit(1)
	}
}

// tree is the packages of a module, by their path inside it.
type tree map[string]*types.Package

func load(directory string) (tree, error) {
	loaded, err := packages.Load(&packages.Config{Dir: directory, Mode: packages.NeedName | packages.NeedTypes | packages.NeedModule}, "./...")
	if err != nil {
		return nil, err
	}
	t := tree{}
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			return nil, p.Errors[0]
		}
		t[strings.TrimPrefix(p.PkgPath, p.Module.Path+"/")] = p.Types
	}
	if len(t) == 0 {
		return nil, fmt.Errorf("%s has no Go packages", directory)
	}
	return t, nil
}

func compare(releasedDirectory, todaysDirectory string) ([]string, error) {
	released, err := load(releasedDirectory)
	today, err2 := load(todaysDirectory)
	page, err3 := os.ReadFile(filepath.Join(releasedDirectory, manual))
	if err := errors.Join(err, err2, err3); err != nil {
		return nil, err
	}
	return append(pluginBreaks(released, today, string(page)), jsonBreaks(released, today)...), nil
}
