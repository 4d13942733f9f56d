package driverhooks

import (
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/bpf/txhook"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/linux/stacked"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

const configured = "set by the configuration"

// Open prepares the interface's feedback. It needs CAP_NET_ADMIN and CAP_NET_RAW.
func Open(c Config) (*Device, error) {
	iface, err := net.InterfaceByName(c.Interface)
	if err != nil {
		return nil, fmt.Errorf("%s: no such interface", c.Interface)
	}
	if len(iface.HardwareAddr) != len(mesh.MAC{}) && !wire.IsTunnel(iface) {
		return nil, fmt.Errorf("%s: not an Ethernet or 802.11 interface, nor a tunnel", c.Interface)
	}
	d := &Device{
		iface: iface, mac: wire.AddressOf(iface), interval: c.HelloInterval, meshForwards: c.MeshForwards, seal: c.Seal,
		log: slog.New(slog.DiscardHandler), changed: make(chan struct{}, 1),
		helloWanted: make(chan struct{}, 1), countersWanted: make(chan struct{}, 1),
		qualitiesWanted: make(chan struct{}, 1), purgesWanted: make(chan purge, 4),
	}
	d.stack = stacked.Under(iface)
	if c.Log != nil {
		d.log = c.Log.With("interface", c.Interface)
	}
	if d.interval < MinHelloInterval {
		d.interval = feedback.DefaultHelloInterval
	}
	d.chooser.Auto = c.Source == feedback.Auto || c.Source == ""
	if d.chooser.First, d.chooser.Reason, err = d.openSource(c); err == nil {
		err = d.openWires()
	}
	d.chooser.Forwards, d.chooser.Echoless = c.MeshForwards, c.Addressless
	d.chooser.Polls = d.polls != nil && !c.MeshForwards && !d.stack.Bridged
	if d.isStacked() && (d.radio != nil || d.status != nil) {
		d.chooser.Reason = "over " + d.stack.Radio.Name + ": " + d.chooser.Reason
	}
	if err == nil {
		err = d.update(func(*feedback.Chooser) {})
	}
	if err != nil {
		d.Close()
		return nil, fmt.Errorf("%s: %w", c.Interface, err)
	}
	return d, nil
}

// openSource opens the source that is named, or else the best that can be had.
func (d *Device) openSource(c Config) (_ feedback.Source, reason string, err error) {
	if c.Source == feedback.Hello || c.Source == feedback.Bus {
		return c.Source, configured, nil
	}
	if d.radio, err = openRadio(d.stack.Radio.Index); err == nil {
		d.readers = append(d.readers, d.radio.events)
		if d.radio.forwards && !c.MeshForwards {
			d.log.Warn("802.11s forwards by itself here, which hides failures beyond the first hop; set mesh_fwding=0, or use routing hwmp")
		}
	} else if !errors.Is(err, nl80211.ErrNotWireless) {
		return "", "", err
	}
	switch wired := d.radio == nil; {
	case c.Addressless && wired && c.MonitorInterface == "":
		return feedback.Bus, "not a wireless device" + feedback.ByCarrier, nil
	case c.Source == feedback.Probe:
		return feedback.Probe, configured, nil
	case wire.IsTunnel(d.iface) && d.chooser.Auto:
		return feedback.Probe, "a tunnel", nil
	case wire.IsTunnel(d.iface):
		return "", "", fmt.Errorf("feedback %s cannot watch a tunnel; use auto", c.Source)
	case c.Source == feedback.EBPF && wired:
		_, err := d.openHook()
		d.chooser.Wired = true
		return feedback.EBPF, "not a wireless device: hellos, and the frames that its driver drops", err
	case c.Source == feedback.EBPF:
		reason, err := d.openHook(txhook.Fentry, txhook.Kprobe)
		return feedback.EBPF, reason, err
	case c.Source == feedback.NL80211 && !wired:
		return feedback.NL80211, configured, nil
	case c.Source != feedback.NL80211 && (c.MonitorInterface != "" || (c.Source == feedback.Monitor && !wired)):
		reason, err := d.openMonitor(c.MonitorInterface)
		return feedback.Monitor, reason, err
	case !d.chooser.Auto:
		return "", "", fmt.Errorf("feedback %s needs a wireless device, and this is not one; use auto or hello", c.Source)
	case wired:
		return feedback.Probe, "not a wireless device", nil
	case c.Passive:
		return feedback.NL80211, "an observer attaches nothing", nil
	}
	reason, noHook := d.openHook(txhook.Fentry, txhook.Kprobe)
	if noHook == nil {
		return feedback.EBPF, reason, nil
	}
	if harm := feedback.MonitorHarm(stacked.Driver(d.stack.Radio.Name)); harm != "" {
		return feedback.NL80211, fmt.Sprintf("%v; %s", noHook, harm), nil
	}
	if reason, err = d.openMonitor(""); err == nil {
		return feedback.Monitor, fmt.Sprintf("%s (%v)", reason, noHook), nil
	}
	d.radio.removeMonitor()
	return feedback.NL80211, fmt.Sprintf("%v; %v", noHook, err), nil
}

func (d *Device) openWires() (err error) {
	if d.frames, err = wire.Open(d.iface, dot11.Ulfra, true); err != nil {
		return err
	}
	d.readers = append(d.readers, d.frames)
	ignorePolls(d.frames)
	if d.radio != nil || (d.status != nil && !d.chooser.Wired) {
		if d.polls, err = openPolls(d.iface); err != nil {
			return err
		}
		d.readers = append(d.readers, d.polls)
	}
	if wire.IsTunnel(d.iface) {
		return d.openPinger()
	}
	if d.echo, err = openEcho(d.iface); err != nil {
		return err
	}
	d.readers = append(d.readers, d.echo.arp)
	if d.echo.icmp != nil {
		d.readers = append(d.readers, d.echo.icmp)
	}
	return nil
}
