// Package air is the lab's tier of network namespaces. A node's radio is a tap
// device, and a tun of radiotap link type on which the medium reports each
// frame's fate as a monitor interface would.
package air

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/netns"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Tun is the device that makes taps and tuns. The tier needs to open it.
const Tun = "/dev/net/tun"

const (
	monitor        = "mon0"
	ethernetHeader = 14
)

type radio struct {
	tap, status   *os.File
	replaced      bool
	showsPriority bool
}

// generation is the byte of a hardware address that a replaced radio has set.
const generation = 3

// Radios are the devices of all nodes. The zero value has hwsim's, in an open IBSS.
type Radios struct {
	Driver          scene.Driver
	Mesh, Encrypted bool

	mu      sync.RWMutex
	radios  map[int]radio
	readers sync.WaitGroup
}

// Attach implements testbed.Radios.
func (r *Radios) Attach(node int, ns *netns.Namespace, air *medium.Live) error {
	var devices radio
	err := ns.Do(func() (err error) {
		if devices.tap, err = OpenTun(testbed.Interface, unix.IFF_TAP|unix.IFF_NO_PI, unix.ARPHRD_ETHER); err != nil {
			return err
		}
		devices.showsPriority = showPriority()
		devices.status, err = OpenTun(monitor, unix.IFF_TUN, unix.ARPHRD_IEEE80211_RADIOTAP)
		return err
	})
	r.mu.Lock()
	if r.radios == nil {
		r.radios = map[int]radio{}
	}
	r.radios[node] = devices
	r.mu.Unlock()
	if err != nil {
		return err
	}
	r.readers.Go(func() { r.transmit(node, devices.tap, air) })
	mac := scene.MAC(node)
	tap := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: testbed.Interface}}
	// The segments of a large packet would get new checksums, and so not show its priority.
	return errors.Join(ns.Netlink.LinkSetHardwareAddr(tap, mac[:]),
		ns.Netlink.LinkSetGSOMaxSegs(tap, 1), ns.Up(monitor), ns.Up(testbed.Interface))
}

// OpenTun makes a tap or a tun, in the caller's namespace.
func OpenTun(name string, flags uint16, linkType int) (*os.File, error) {
	fd, err := unix.Open(Tun, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", Tun, err)
	}
	request, err := unix.NewIfreq(name)
	if err == nil {
		request.SetUint16(flags)
		err = errors.Join(unix.IoctlIfreq(fd, unix.TUNSETIFF, request), unix.IoctlSetInt(fd, unix.TUNSETLINK, linkType))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot make %s: %w", name, err), unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), name), nil
}

// Replace gives a node's interface another hardware address. Frames for the old one then fail.
func (r *Radios) Replace(node int, ns *netns.Namespace) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	devices, mac := r.radios[node], scene.MAC(node)
	devices.replaced, mac[generation] = true, 1
	r.radios[node] = devices
	return ns.Netlink.LinkSetHardwareAddr(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: testbed.Interface}}, mac[:])
}

func (r *Radios) receiver(mac [6]byte) int {
	first := mac
	first[generation] = 0
	if node := scene.NodeOf(first); node != 0 && r.radio(node).replaced {
		mac[generation] ^= 1
	}
	return medium.Receiver(mac)
}

func (r *Radios) transmit(node int, tap *os.File, air *medium.Live) {
	buffer := make([]byte, 1<<16)
	for {
		n, err := tap.Read(buffer)
		if err != nil {
			return
		}
		if n >= ethernetHeader {
			data := bytes.Clone(buffer[:n])
			sent, _ := dot11.ParseEthernet(data) // it is long enough
			sent.Untag()
			frame := medium.Frame{From: node, To: r.receiver(sent.Receiver), Size: n - ethernetHeader, Data: data}
			frame.Describe(sent.EtherType, sent.Payload)
			if r.radio(node).showsPriority {
				frame.Access = takeAccess(data, sent, frame.Access)
			}
			air.Send(frame)
		}
	}
}

func (r *Radios) radio(node int) radio {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.radios[node]
}

// Deliver implements medium.Radios. A device that is down hears nothing.
func (r *Radios) Deliver(to int, f medium.Frame) { _, _ = r.radio(to).tap.Write(f.Data) }

// Report implements medium.Radios.
func (r *Radios) Report(f medium.Frame, status medium.Status) {
	if status.Returned {
		r.Monitor(f.From, dot11.NewReport(r.returned(f.Data), status.Failed, status.Retries))
	}
}

// Monitor shows bytes on a node's monitor interface.
func (r *Radios) Monitor(node int, report []byte) {
	packetInfo := []byte{0, 0, 0, unix.ETH_P_802_2}
	_, _ = r.radio(node).status.Write(slices.Concat(packetInfo, report))
}

// Ready implements testbed.Radios. Taps need not find each other.
func (*Radios) Ready(context.Context, scene.Scene) error { return nil }

// DaemonFlags implements testbed.Radios.
func (r *Radios) DaemonFlags() []string {
	if r.Driver == scene.Ethernet {
		return nil
	}
	return []string{"--monitor-interface", testbed.Interface + "=" + monitor}
}

// HaveDrivers implements testbed.Radios.
func (*Radios) HaveDrivers() bool { return false }

// Close removes the devices.
func (r *Radios) Close() {
	for _, devices := range r.radios {
		_, _ = devices.tap.Close(), devices.status.Close()
	}
	r.readers.Wait()
}
