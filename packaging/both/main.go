// Command both is ulfrad and ulfractl in one file, for a router with little flash. It is the second if it is run by that name.
package main

import (
	"os"
	"path/filepath"

	"github.com/ulfra/ulfra/internal/ctl"
	"github.com/ulfra/ulfra/internal/daemon"
)

func main() {
	if filepath.Base(os.Args[0]) == "ulfractl" {
		ctl.Main()
	} else {
		daemon.Main()
	}
}
