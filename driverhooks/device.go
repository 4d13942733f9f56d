package driverhooks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/dot11"
	"github.com/ulfra/ulfra/internal/nl80211"
)

// Source is a source of feedback.
type Source string

// The sources.
const (
	Auto    Source = "auto"    // the first of the others that the device has
	Monitor Source = "monitor" // the status of each frame, and the frame itself
	NL80211 Source = "nl80211" // station events and counters, and the status of probes
	Probe   Source = "probe"   // echoes, on links that carry traffic
	Hello   Source = "hello"   // a broadcast in each interval
)

// Config describes a device.
type Config struct {
	Interface string
	Source    Source
	// MonitorInterface names one to read, in place of one that the device makes.
	MonitorInterface string
	HelloInterval    time.Duration // zero for the default
	Log              *slog.Logger  // nil for none
}

// Status says how a device is being watched.
type Status struct {
	Source                    Source
	Reason                    string
	Probes, Hellos, Malformed uint32
}

// Device gathers the feedback of one interface. Its methods are safe for concurrent use.
type Device struct {
	iface    *net.Interface
	mac      MAC
	source   Source
	reason   string
	interval time.Duration
	log      *slog.Logger

	echo *echo
	// Each of these is nil unless the source uses it.
	radio  *radio
	status *statusReader
	frames *wire

	readers                   []io.Closer
	probes, hellos, malformed atomic.Uint32
}

// Open prepares the interface's feedback. It needs CAP_NET_ADMIN and CAP_NET_RAW.
func Open(c Config) (*Device, error) {
	iface, err := net.InterfaceByName(c.Interface)
	if err != nil {
		return nil, fmt.Errorf("%s: no such interface", c.Interface)
	}
	if len(iface.HardwareAddr) != len(MAC{}) {
		return nil, fmt.Errorf("%s: not an Ethernet or 802.11 interface", c.Interface)
	}
	d := &Device{iface: iface, mac: MAC(iface.HardwareAddr), interval: c.HelloInterval, log: slog.New(slog.DiscardHandler)}
	if c.Log != nil {
		d.log = c.Log.With("interface", c.Interface)
	}
	if d.interval < MinHelloInterval {
		d.interval = DefaultHelloInterval
	}
	if err = d.choose(c); err == nil {
		err = d.useEchoes()
	}
	if err != nil {
		d.Close()
		return nil, fmt.Errorf("%s: %w", c.Interface, err)
	}
	return d, nil
}

func (d *Device) choose(c Config) (err error) {
	if c.Source == Hello {
		return d.useHellos("set by the configuration")
	}
	if c.Source == Probe {
		d.source, d.reason = Probe, "set by the configuration"
		return nil
	}
	if d.radio, err = openRadio(d.iface.Index); err == nil {
		d.readers = append(d.readers, d.radio.events)
		if d.radio.forwards {
			d.log.Warn("802.11s forwards by itself here, which hides failures beyond the first hop; set mesh_fwding=0")
		}
	} else if !errors.Is(err, nl80211.ErrNotWireless) {
		return err
	}
	switch {
	case d.radio == nil && (c.Source == NL80211 || (c.Source == Monitor && c.MonitorInterface == "")):
		return fmt.Errorf("feedback %s needs a wireless device, and this is not one; use auto or hello", c.Source)
	case c.Source == NL80211:
		d.source, d.reason = NL80211, "set by the configuration"
		return nil
	case d.radio == nil && c.MonitorInterface == "":
		return d.useHellos("not a wireless device")
	}
	err = d.useMonitor(c.MonitorInterface)
	if err != nil && c.Source != Monitor && c.MonitorInterface == "" {
		d.radio.removeMonitor()
		d.source, d.reason = NL80211, err.Error()
		return nil
	}
	return err
}

func (d *Device) useMonitor(name string) (err error) {
	ours := name == ""
	if ours {
		name = fmt.Sprintf("ulfra%d", d.iface.Index)
		if err := d.radio.commands.AddMonitor(d.iface.Index, name); err != nil {
			return fmt.Errorf("cannot add a monitor interface: %w", err)
		}
		if made, err := net.InterfaceByName(name); err == nil {
			d.radio.monitor = made.Index
		}
	}
	if d.frames, err = openWire(d.iface, dot11.Ulfra, false); err != nil {
		return err
	}
	d.readers = append(d.readers, d.frames)
	if d.status, err = openStatus(name, ours); err != nil {
		return err
	}
	d.source, d.reason, d.readers = Monitor, "reports each frame on "+name, append(d.readers, d.status.conn)
	return nil
}

func (d *Device) useHellos(reason string) (err error) {
	d.source, d.reason = Hello, reason
	if d.frames, err = openWire(d.iface, dot11.Ulfra, true); err != nil {
		return err
	}
	d.readers = append(d.readers, d.frames)
	return nil
}

func (d *Device) useEchoes() (err error) {
	if d.echo, err = openEcho(d.iface); err != nil {
		return err
	}
	if d.readers = append(d.readers, d.echo.arp); d.echo.icmp != nil {
		d.readers = append(d.readers, d.echo.icmp)
	}
	return nil
}

// Close releases the device, and removes the monitor interface that it made.
func (d *Device) Close() {
	d.stopReaders()
	if d.radio != nil {
		d.radio.removeMonitor()
		_ = d.radio.commands.Close()
	}
}

func (d *Device) stopReaders() {
	for _, r := range d.readers {
		_ = r.Close() // a second Close is harmless
	}
}

// Index returns the interface's index.
func (d *Device) Index() int { return d.iface.Index }

// Status returns the source in use, and the counters.
func (d *Device) Status() Status {
	s := Status{d.source, d.reason, d.probes.Load(), d.hellos.Load(), d.malformed.Load()}
	if d.source == Monitor && !d.status.isProven() {
		s.Reason = "no frame has been reported yet"
	}
	return s
}

// Run passes events to emit, from several goroutines, until the context ends.
// It may be called once.
func (d *Device) Run(ctx context.Context, emit func(Event)) error {
	stamped := func(e Event) {
		e.Interface, e.Time = d.iface.Index, time.Now()
		emit(e)
	}
	tasks, running := errgroup.WithContext(ctx)
	if d.status != nil {
		tasks.Go(func() error { return d.readStatus(stamped) })
	}
	if d.radio != nil {
		tasks.Go(func() error { return d.readRadio(stamped) })
		tasks.Go(func() error { return d.pollStations(running, stamped) })
	}
	if d.source == Hello {
		tasks.Go(func() error { return d.sendHellos(running) })
		tasks.Go(func() error { return d.readHellos(stamped) })
	}
	tasks.Go(func() error { return d.echo.readARP(d.mac, stamped) })
	if d.echo.icmp != nil {
		tasks.Go(func() error { return d.echo.readAdverts(stamped) })
	}
	<-running.Done()
	d.stopReaders()
	if err := tasks.Wait(); ctx.Err() == nil {
		return fmt.Errorf("%s: %w", d.iface.Name, err)
	}
	return nil
}

// Watch names the neighbours whose acknowledgements are wanted. Those of all
// others stay in the kernel. The device keeps the slice.
func (d *Device) Watch(neighbours []MAC) error {
	if d.status == nil {
		return nil
	}
	return d.status.watch(neighbours)
}

// Probe sends the neighbour a frame whose fate the driver will report, as Acked or Failed.
func (d *Device) Probe(to MAC) error {
	switch {
	case d.source == Monitor && (d.radio == nil || d.status.isProven()):
		// A data frame goes at the data rate, and so cannot pass where data fails.
		return d.count(d.frames.send(to, dataProbe))
	case d.radio != nil:
		return d.count(d.radio.commands.SendFrame(d.iface.Index, dot11.NewProbe(d.mac, to)))
	}
	return fmt.Errorf("%s: source %s gets no reports from the driver", d.iface.Name, d.source)
}

// Echo asks the neighbour's kernel for an answer, which comes as Answered.
func (d *Device) Echo(to MAC, addresses []netip.Addr) error {
	return d.count(d.echo.send(d.mac, to, addresses))
}

func (d *Device) count(sendErr error) error {
	if sendErr == nil {
		d.probes.Add(1)
	}
	return sendErr
}
