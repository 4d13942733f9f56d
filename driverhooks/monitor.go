package driverhooks

import (
	"fmt"
	"net"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// maxReport fits the longest 802.11 frame and a radiotap header.
const maxReport = 12 << 10

// monitorReader reads the fate of each sent frame from a monitor interface.
type monitorReader struct{ *packet.Conn }

// openMonitor makes a monitor interface, unless it is given the name of one.
func (d *Device) openMonitor(name string) (reason string, err error) {
	ours := name == ""
	if ours {
		name = fmt.Sprintf("ulfra%d", d.iface.Index)
		if err := d.radio.commands.AddMonitor(d.stack.Radio.Index, name); err != nil {
			return "", fmt.Errorf("cannot add a monitor interface: %w", err)
		}
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return "", fmt.Errorf("monitor interface %s: no such interface", name)
	}
	if ours {
		d.radio.monitor = link.Attrs().Index
		if err := netlink.LinkSetUp(link); err != nil {
			return "", fmt.Errorf("cannot bring up monitor interface %s: %w", name, err)
		}
	}
	if kind := link.Attrs().EncapType; kind != "ieee802.11/radiotap" {
		return "", fmt.Errorf("%s is not a monitor interface: its link type is %s, not radiotap", name, kind)
	}
	conn, err := packet.Listen(&net.Interface{Index: link.Attrs().Index}, packet.Raw, unix.ETH_P_ALL, nil)
	if err != nil {
		return "", fmt.Errorf("cannot read monitor interface %s: %w", name, err)
	}
	// What is sent into the interface has not been on the air, and has no status.
	wire.Prefer(conn, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	d.status, d.readers = monitorReader{conn}, append(d.readers, conn)
	return "reports each frame on " + name, nil
}

func (m monitorReader) filter(watched []mesh.MAC, all bool) error {
	program, err := bpf.Assemble(statusFilter(watched, all))
	if err != nil {
		return err
	}
	return m.SetBPF(program)
}

func (m monitorReader) read(handle func(fate)) error {
	return wire.Read(m.Conn, maxReport, func(_ mesh.MAC, b []byte) { handle(monitorFate(b)) })
}

// monitorFate is empty for a frame that was received.
func monitorFate(b []byte) fate {
	report, err := dot11.ParseReport(b)
	if err != nil {
		return fate{malformed: true}
	}
	frame, err := dot11.ParseFrame(report.Frame)
	if err != nil || !report.Sent {
		return fate{malformed: err != nil}
	}
	return fate{Frame: frame, failed: report.Failed}
}
