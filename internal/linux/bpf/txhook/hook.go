//go:build amd64 || arm64

package txhook

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/driverhooks/feedback"
)

//go:embed hook.o
var object []byte

const (
	function   = "ieee80211_tx_status_ext"
	maxWatched = feedback.MaxWatched // as in hook.c
)

// secondArgument is where struct pt_regs has it: in rsi, or in x1.
var secondArgument = map[string]uint32{"amd64": 104, "arm64": 8}

// Hook is the programs of one interface. The kernel removes them with the process.
type Hook struct {
	Attached Attachment // empty if only drops are reported

	reader  *ringbuf.Reader
	watched *ebpf.Variable
	closers []io.Closer
	once    sync.Once
}

// Open attaches to the drop tracepoints, and to mac80211 in the first of the
// ways that works. For a wired device, give none.
func Open(iface *net.Interface, ways ...Attachment) (h *Hook, err error) {
	// The kernel's types take several megabytes, and only loading needs them.
	defer debug.FreeOSMemory()
	types := btf.NewCache()
	if len(ways) == 0 {
		ways = []Attachment{""}
	}
	for _, way := range ways {
		h = &Hook{Attached: way}
		if err = h.attach(iface, types); err == nil {
			return h, nil
		}
		_ = h.Close()
	}
	if errors.Is(err, unix.EPERM) {
		return nil, errors.New("no right to load eBPF: it takes root, or CAP_BPF, CAP_PERFMON and CAP_SYS_ADMIN")
	}
	return nil, fmt.Errorf("cannot attach eBPF: %w", err)
}

func (h *Hook) attach(iface *net.Interface, types *btf.Cache) error {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return err
	}
	for _, way := range []Attachment{Fentry, Kprobe} {
		if way != h.Attached {
			delete(spec.Programs, "status_"+string(way))
		}
	}
	var namespace unix.Stat_t
	err = errors.Join(unix.Stat("/proc/thread-self/ns/net", &namespace),
		spec.Variables["our_interface"].Set(int32(iface.Index)), spec.Variables["our_namespace"].Set(uint32(namespace.Ino)),
		spec.Variables["our_address"].Set(number([6]byte(iface.HardwareAddr))), spec.Variables["second_argument"].Set(secondArgument[runtime.GOARCH]))
	if err != nil {
		return err
	}
	loaded, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Cache: types})
	if err != nil {
		return err
	}
	for _, m := range loaded.Maps {
		h.closers = append(h.closers, m)
	}
	for _, program := range loaded.Programs {
		h.closers = append(h.closers, program)
	}
	h.watched = loaded.Variables["watched"]
	if h.reader, err = ringbuf.NewReader(loaded.Maps["reports"]); err != nil {
		return err
	}
	h.closers = append(h.closers, h.reader)
	for _, program := range loaded.Programs {
		var attached link.Link
		if program.Type() == ebpf.Kprobe {
			attached, err = link.Kprobe(function, program, nil)
		} else {
			attached, err = link.AttachTracing(link.TracingOptions{Program: program})
		}
		if err != nil {
			return err
		}
		h.closers = append(h.closers, attached)
	}
	return nil
}

func number(mac [6]byte) uint64 { return binary.LittleEndian.Uint64(append(mac[:], 0, 0)) }

// Filter says whose successes are reported. At first nobody's are.
func (h *Hook) Filter(stations [][6]byte, all bool) error {
	var table [1 + maxWatched]uint64
	table[0] = uint64(len(stations))
	if all || len(stations) > maxWatched {
		table[0], stations = maxWatched+1, nil
	}
	for i, mac := range stations {
		table[1+i] = number(mac)
	}
	return h.watched.Set(table[:])
}

// Read passes on each report, until the hook is closed.
func (h *Hook) Read(handle func(Report)) error {
	var record ringbuf.Record
	for {
		if err := h.reader.ReadInto(&record); err != nil {
			return err
		}
		report, err := parseReport(record.RawSample)
		if err != nil {
			return err
		}
		handle(report)
	}
}

// Close detaches the programs.
func (h *Hook) Close() (err error) {
	h.once.Do(func() {
		for _, c := range slices.Backward(h.closers) {
			err = errors.Join(err, c.Close())
		}
	})
	return err
}
