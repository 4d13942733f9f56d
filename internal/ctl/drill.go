package ctl

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/ctl/drill"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/hail"
	"github.com/ulfra/ulfra/internal/linux/kernel"
)

func drillCommand() *cli.Command {
	return &cli.Command{
		Name: "drill", Usage: "test this radio against a neighbour, by its address, MAC or name; it harms no traffic unless told to cut",
		ArgsUsage: "NEIGHBOUR", Action: runDrill,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "interface", Usage: "the neighbour is on `NAME`; needed only for a MAC address that ulfrad does not know"},
			&cli.StringFlag{Name: "cut", Usage: "also cut the link for `DURATION`, up to 30s, and measure the loss and the gap"},
			&cli.StringFlag{Name: "ping", Usage: "measure them by pings to `ADDRESS`, which is beyond the link", DefaultText: "the neighbour's"},
		},
	}
}

// drilled is a drill's result.
type drilled struct {
	Neighbour control.Neighbour `json:"neighbour"`
	drill.Radio
	Ulfrad string         `json:"neighbours_ulfrad,omitempty"`
	Cut    *drill.Outcome `json:"cut,omitempty"`
}

// findNeighbour asks the daemon, and then the kernel.
func findNeighbour(c *cli.Context, links []control.Link) (control.Neighbour, error) {
	word, only := c.Args().First(), c.String("interface")
	address, _ := netip.ParseAddr(word)
	var known []control.Neighbour
	for _, l := range links {
		known = append(known, l.Neighbour)
	}
	interfaces, _ := net.Interfaces() // with none, it knows no neighbour
	for _, iface := range interfaces {
		for _, n := range kernel.Neighbours(iface.Index) {
			known = append(known, control.Neighbour{Interface: iface.Name, MAC: mesh.MAC(n.MAC).String(), Addresses: []netip.Addr{n.Address}})
		}
	}
	if mac, err := net.ParseMAC(word); err == nil && len(mac) == len(mesh.MAC{}) && mesh.MAC(mac).IsUnicast() {
		word = mac.String()
		if only != "" {
			known = append(known, control.Neighbour{Interface: only, MAC: word})
		}
	}
	for _, n := range known {
		if (only == "" || n.Interface == only) && (n.MAC == word || n.Name == word || slices.Contains(n.Addresses, address)) {
			return n, nil
		}
	}
	return control.Neighbour{}, fmt.Errorf("%q is no known neighbour: ping it first, or give its MAC address and --interface", word)
}

func readCut(c *cli.Context) (lasts time.Duration, target netip.Addr, err error) {
	if c.IsSet("cut") {
		if lasts, err = config.ParseDuration(c.String("cut"), 10*time.Millisecond, control.LongestCut); err != nil {
			return 0, target, fmt.Errorf("--cut: %w", err)
		}
	}
	if c.IsSet("ping") {
		if target, err = netip.ParseAddr(c.String("ping")); err != nil || lasts == 0 {
			return 0, target, errors.New("--ping takes an IP address, and is for --cut")
		}
	}
	if c.NArg() != 1 || c.Args().First() == "" {
		err = errors.New("it takes one neighbour: ulfractl drill 10.0.0.2")
	}
	return lasts, target, err
}

func runDrill(c *cli.Context) error {
	lasts, target, err := readCut(c)
	if err != nil {
		return command.UsageError{Err: err}
	}
	if !kernel.HasCapabilities(unix.CAP_NET_ADMIN, unix.CAP_NET_RAW) {
		return errors.New("no right to send frames: run it as root")
	}
	status, links, noDaemon := survey(c)
	if noDaemon != nil && lasts > 0 {
		return fmt.Errorf("a cut is made by ulfrad: %w", noDaemon)
	}
	settings := config.Default()
	if noDaemon == nil {
		_ = settings.Parse([]byte(status.Settings)) // it has written them itself
	}
	var d drilled
	if d.Neighbour, err = findNeighbour(c, links); err != nil {
		return err
	}
	if err := d.examine(c, settings.MonitorInterfaces[d.Neighbour.Interface]); err != nil {
		return err
	}
	if lasts > 0 {
		err = d.cut(c, lasts, target)
	}
	if c.Bool("json") {
		return cmp.Or(jsonOutput().Encode(d), err)
	}
	return cmp.Or(d.table().Print(os.Stdout), err)
}

func (d *drilled) examine(c *cli.Context, monitor string) error {
	iface, err := net.InterfaceByName(d.Neighbour.Interface)
	if err != nil {
		return fmt.Errorf("%s: no such interface", d.Neighbour.Interface)
	}
	mac, hasNone := net.ParseMAC(d.Neighbour.MAC)
	if hasNone != nil {
		mac = mesh.TunnelEnd[:]
	}
	if d.Radio, err = drill.Examine(c.Context, iface, mesh.MAC(mac), monitor); err != nil {
		return err
	}
	answers, err := hail.Ask(c.Context, iface, mesh.MAC(mac))
	if len(answers) > 0 {
		d.Ulfrad = answers[0].String()
	}
	return err
}

// usualFailure stands in for the time that a frame takes to fail, where the radio has not shown it.
const usualFailure control.Milliseconds = 25

func (d *drilled) cut(c *cli.Context, lasts time.Duration, target netip.Addr) error {
	if !target.IsValid() && len(d.Neighbour.Addresses) == 0 {
		return errors.New("the neighbour has no known IP address, so nothing was cut; give --ping")
	}
	if !target.IsValid() {
		target = d.Neighbour.Addresses[0]
	}
	if target.IsLinkLocalUnicast() && target.Is6() && target.Zone() == "" {
		target = target.WithZone(d.Neighbour.Interface)
	}
	cut := control.Cut{
		Interface: d.Neighbour.Interface, MAC: d.Neighbour.MAC, For: control.InMilliseconds(lasts),
		FailsAfter: cmp.Or(d.FailsAfter, usualFailure),
	}
	outcome, err := drill.Cut(c.Context, c.String("socket"), cut, target)
	if err == nil {
		d.Cut = &outcome
	}
	return err
}

func (d *drilled) table() command.Table {
	polls := fmt.Sprintf("%d of %d reported", d.PollsReported, drill.Polls)
	if d.PollsReported > d.PollsFailed {
		polls += fmt.Sprintf(", in %.1f ms", float64(d.PollTime))
	}
	if d.PollsFailed > 0 {
		polls += fmt.Sprintf("; %d failed", d.PollsFailed) + either(d.PollsFailed == drill.Polls, ": the neighbour is out of reach", "")
	}
	nobody := []string{either(d.FailsAfter > 0, "fails after "+d.FailsAfter.String(), "is not reported as failed")}
	if d.AcksManagement {
		nobody = append(nobody, "the driver calls every management frame acknowledged")
	}
	t := command.Table{
		{"link", d.Neighbour.String()},
		{"driver", cmp.Or(d.Driver, "unknown") + " " + string(d.Behaviour)},
		{"frames that ask", polls},
		{"other frames", either(d.Source != "", fmt.Sprintf("%d of %d reported, by %s", d.PlainReported, drill.PlainFrames, d.Source),
			"cannot be seen: "+d.Unseen)},
		{"a frame to nobody", strings.Join(nobody, "; ")},
		{
			"so ulfra would",
			either(d.Behaviour == drill.Silent, "find failures by echoes, which takes longer", "find a failure by its first frame or poll"),
		},
		{"neighbour's ulfrad", cmp.Or(d.Ulfrad, "none, or the first release: it gives no receipts, so a fade towards it loses some packets")},
	}
	if d.Behaviour == drill.NoRadio {
		t = command.Table{t[0], t[1], {"so ulfra would", "find failures by echoes, while the link carries traffic"}, t[len(t)-1]}
	}
	if o := d.Cut; o != nil {
		t.Add("cut for "+o.For.String(),
			fmt.Sprintf("%d of %d pings to %v lost; longest gap %v, with one each %v", o.Lost, o.Sent, o.Target, o.LongestGap, drill.PingInterval))
	}
	return t
}
