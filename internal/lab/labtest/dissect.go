package labtest

import (
	"encoding/binary"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Dissect returns tshark's reading of each IP packet: the fields that it has, as name=value.
func Dissect(t testing.TB, packets [][]byte, fields ...string) (readings []string) {
	NeedPrograms(t, "tshark")
	le := binary.LittleEndian
	const magic, version, rawIP = 0xa1b2c3d4, 4<<16 | 2, 101
	var pcap []byte
	for _, word := range []uint32{magic, version, 0, 0, 1 << 16, rawIP} {
		pcap = le.AppendUint32(pcap, word)
	}
	for _, packet := range packets {
		pcap = append(le.AppendUint32(le.AppendUint32(le.AppendUint64(pcap, 0), uint32(len(packet))), uint32(len(packet))), packet...)
	}
	path := filepath.Join(t.TempDir(), "packets.pcap")
	Check(t, os.WriteFile(path, pcap, 0o600))
	output, err := exec.Command("tshark",
		append([]string{"-n", "-r", path, "-T", "fields"}, strings.Fields("-e "+strings.Join(fields, " -e "))...)...).Output()
	Check(t, err)
	for line := range strings.Lines(strings.NewReplacer("True", "1", "False", "0").Replace(string(output))) {
		var reading []string
		for i, value := range strings.Split(strings.TrimSuffix(line, "\n"), "\t") {
			if value != "" {
				reading = append(reading, fields[i][strings.LastIndex(fields[i], ".")+1:]+"="+value)
			}
		}
		readings = append(readings, strings.Join(reading, " "))
	}
	return readings
}
