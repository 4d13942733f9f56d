package kernel

import (
	"fmt"
	"os"
	"strings"
)

// HasUDPPort reports whether any program in this network namespace has bound the port. It says so too if it cannot tell.
func HasUDPPort(port uint16) bool {
	four, err := os.ReadFile("/proc/self/net/udp")
	six, _ := os.ReadFile("/proc/self/net/udp6") // a kernel may have no IPv6
	for line := range strings.Lines(string(four) + string(six)) {
		if words := strings.Fields(line); len(words) > 1 && strings.HasSuffix(words[1], fmt.Sprintf(":%04X", port)) {
			return true
		}
	}
	return err != nil
}
