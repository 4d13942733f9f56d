// Command ulfractl shows and sets the state of a running ulfrad.
package main

import "github.com/ulfra/ulfra/internal/ctl"

func main() { ctl.Main() }
