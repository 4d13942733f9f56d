// Command ulfrad detects failed links in a wireless mesh, tells the routing
// protocol, and salvages the packets caught in between.
package main

import "github.com/ulfra/ulfra/internal/daemon"

func main() { daemon.Main() }
