package command

import (
	"cmp"
	"runtime/debug"
	"strings"
)

// version is set by the linker, for a package.
var version string

// Version returns that of the package, or else the one that Go has made from the commit.
func Version() string {
	info, ok := debug.ReadBuildInfo()
	if version != "" || !ok {
		return cmp.Or(version, "unknown")
	}
	return strings.Trim(strings.TrimPrefix(info.Main.Version, "v"), "()")
}
