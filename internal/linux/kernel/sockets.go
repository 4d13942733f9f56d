package kernel

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
)

// This file reads which sockets the programs of this network namespace have.

// rowsOf returns the words of each line. A kernel with no IPv6 lacks some of the tables.
func rowsOf(table string) (rows [][]string) {
	text, _ := os.ReadFile("/proc/self/net/" + table)
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) > 1 {
			rows = append(rows, words)
		}
	}
	return rows
}

// addressIn reads one that the kernel has printed as words of 32 bits, in the processor's order.
func addressIn(text string) netip.Addr {
	b, err := hex.DecodeString(text)
	if err != nil || len(b)%4 != 0 {
		return netip.Addr{}
	}
	for word := range slices.Chunk(b, 4) {
		binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
	}
	address, _ := netip.AddrFromSlice(b)
	return address
}

// BoundTo returns the addresses at which a UDP port is bound. The unspecified address stands for all.
func BoundTo(port uint16) (addresses []netip.Addr) {
	for _, words := range slices.Concat(rowsOf("udp"), rowsOf("udp6")) {
		if address, is := strings.CutSuffix(words[1], fmt.Sprintf(":%04X", port)); is {
			addresses = append(addresses, addressIn(address))
		}
	}
	return addresses
}

// HasUDPPort reports whether any program has bound the port.
func HasUDPPort(port uint16) bool { return len(BoundTo(port)) > 0 }

// HasUnixSocket reports whether any program has bound the path.
func HasUnixSocket(path string) bool {
	return slices.ContainsFunc(rowsOf("unix"), func(words []string) bool { return words[len(words)-1] == path })
}

// Members returns the names of the interfaces that have joined a multicast group.
func Members(group netip.Addr) (names []string) {
	if group.Is6() {
		for _, words := range rowsOf("igmp6") {
			if len(words) > 2 && words[2] == hex.EncodeToString(group.AsSlice()) {
				names = append(names, words[1])
			}
		}
		return names
	}
	var name string
	for _, words := range rowsOf("igmp") { // a line for each interface, and under it one for each of its groups
		if address := addressIn(words[0]); !address.IsValid() {
			name = strings.TrimSuffix(words[1], ":")
		} else if address == group {
			names = append(names, name)
		}
	}
	return names
}
