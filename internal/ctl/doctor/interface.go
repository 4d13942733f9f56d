package doctor

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/daemon/survey"
	"github.com/ulfra/ulfra/internal/linux/kernel"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// batmanMTU has room for a client's full packet and batman-adv's headers.
const batmanMTU = 1532

// A trial is long enough for a silent driver to be found out.
const (
	trialEchoes = 15
	trialPause  = 100 * time.Millisecond
	trialPeers  = 4
)

// devices returns those that the interfaces of the settings stand for.
func (v *visit) devices() (names []string) {
	named, err := survey.Named(v.config)
	if err != nil {
		v.find(Problem, "config", err.Error(), "set interface")
	}
	for _, name := range named {
		for _, device := range survey.Routed(name, v.config.Routing) {
			if !slices.Contains(names, device) {
				v.config.Inherit(&v.config, name, device)
				names = append(names, device)
			}
		}
	}
	return names
}

func (v *visit) iface(ctx context.Context, name string) {
	iface, err := net.InterfaceByName(name)
	if err != nil {
		v.find(Problem, name, "no such interface", "create it, or correct its name; ip link lists them")
		return
	}
	one := v.config
	one.Interfaces, one.Announce = []string{name}, nil
	if _, err := survey.Of(one); err != nil && one.Routing == config.Batman {
		v.find(Problem, name, strings.TrimPrefix(err.Error(), name+": "), "add it to batman-adv, or leave interface out of the settings")
	} else if err != nil && len(v.config.Interfaces) == 1 {
		v.find(Problem, name, strings.TrimPrefix(err.Error(), name+": "),
			"give it an address in the mesh's prefix, or set routing to your routing daemon")
	}
	wireless := v.mode(iface)
	if iface.Flags&net.FlagRunning == 0 {
		v.find(Problem, name, "it is down, or has joined no network", "ip link set "+name+" up, and join the mesh")
		return
	}
	if v.config.Routing == config.Batman && wireless && iface.MTU < batmanMTU {
		v.find(Note, name,
			fmt.Sprintf("its MTU is %d, so batman-adv cuts full packets in two, and a relay that joins the parts hides them from the receipts",
				iface.MTU),
			fmt.Sprintf("ip link set %s mtu %d, on every node", name, batmanMTU))
	}
	v.neighbours(ctx, iface)
	if v.status == nil {
		v.try(ctx, iface, wireless)
		return
	}
	switch i := slices.IndexFunc(v.status.Interfaces, func(i control.Interface) bool { return i.Name == name }); {
	case i < 0:
		v.find(Problem, name, "ulfrad does not watch it", "add it to the config, and run ulfractl reload")
	case v.status.Interfaces[i].Absent && len(stacked.FarEnds(name)) > 0:
		v.find(Note, name, "ulfrad does not watch it now: "+v.status.Interfaces[i].Reason, "none, if that is so on purpose")
	case v.status.Interfaces[i].Absent:
		v.find(Problem, name, "ulfrad waits for it: "+v.status.Interfaces[i].Reason, "give it an address in the mesh's prefix")
	default:
		s := v.status.Interfaces[i]
		v.feedback(name, wireless, feedback.Choice{Source: feedback.Source(s.Feedback), Reason: s.Reason, Proven: s.Proven})
		v.log(iface, s)
	}
}

func (v *visit) log(iface *net.Interface, s control.Interface) {
	if s.SlowLog != "" {
		v.find(Note, iface.Name+" log", "ulfrad keeps it itself, and only under a light load: "+s.SlowLog,
			"run it with CAP_BPF, on Linux 5.12 or later")
	}
	if radio := stacked.Under(iface).Radio; s.Copies && v.status.Salvage &&
		v.config.Routing != config.Batman && stacked.MergesUDP(radio.Index) {
		v.find(Problem, radio.Name, "it merges UDP again, so what a neighbour loses of that is not sent again", stopMerging(radio.Name))
	}
}

func stopMerging(device string) string {
	return "ethtool -K " + device + " " + stacked.MergeFeature + " off"
}

func (v *visit) mode(iface *net.Interface) (wireless bool) {
	lower := stacked.Under(iface).Radio
	driver := "driver " + cmp.Or(stacked.Driver(lower.Name), "unknown")
	layer2 := v.config.Routing == config.HWMP
	if lower.Index != iface.Index {
		driver = "on " + lower.Name + ", " + driver
	}
	var mode nl80211.Mode
	var stations []nl80211.Station
	forwards, seeks := false, false
	if radio, err := nl80211.Dial(); err == nil {
		mode, _ = radio.Mode(lower.Index)
		forwards, _ = radio.Forwards(lower.Index)
		seeks, _ = radio.SeeksPaths(lower.Index)
		stations, _ = radio.Stations(lower.Index)
		_ = radio.Close()
	}
	switch text := driver + ", " + mode.String(); {
	case layer2 && mode != nl80211.MeshPoint:
		v.find(Problem, iface.Name, text+"; routing hwmp needs a mesh point", "choose another routing")
	case !layer2 && mode == nl80211.MeshPoint && forwards:
		v.find(Problem, iface.Name, text+" that forwards by itself, which hides failures beyond the first hop",
			"iw dev "+lower.Name+" set mesh_param mesh_fwding=0 mesh_nolearn=1; or set routing to hwmp")
	case !layer2 && mode == nl80211.MeshPoint && seeks:
		v.find(Note, iface.Name, text+" without mesh_nolearn: after a failure its frames wait for a path request, and get no status",
			"iw dev "+lower.Name+" set mesh_param mesh_nolearn=1")
	case mode != nl80211.NotWireless && mode != nl80211.MeshPoint && mode != nl80211.IBSS:
		v.find(Note, iface.Name, text+", on which ulfra has not been tried", "use an IBSS or an 802.11s mesh")
	default:
		v.well(iface.Name, text)
	}
	if mode != nl80211.NotWireless && len(stations) == 0 && iface.Flags&net.FlagRunning != 0 {
		v.find(Problem, iface.Name, "its radio hears no other station",
			"check that the neighbours have the same channel, mesh ID and key: iw dev "+lower.Name+" info")
	}
	return mode != nl80211.NotWireless
}

// try opens the feedback as ulfrad would, and gives it frames to report on.
func (v *visit) try(ctx context.Context, iface *net.Interface, wireless bool) {
	c := v.config
	device, err := driverhooks.Open(driverhooks.Config{
		Interface: iface.Name, Source: c.FeedbackOf(iface.Name), MonitorInterface: c.MonitorInterfaces[iface.Name],
		HelloInterval: driverhooks.MaxHelloInterval, MeshForwards: c.Routing == config.HWMP,
		Addressless: c.Routing == config.Batman, Passive: c.Observe,
	})
	if err != nil {
		v.find(Problem, iface.Name+" feedback", strings.TrimPrefix(err.Error(), iface.Name+": "), "set feedback to auto")
		return
	}
	defer device.Close()
	// To run on hellos would make the neighbours expect more of them.
	if device.Status().Source != feedback.Hello {
		trial, stop := context.WithCancel(ctx)
		ended := make(chan error)
		go func() { ended <- device.Run(trial, func(feedback.Event) {}) }()
		neighbours := kernel.Neighbours(iface.Index)
		for i := 0; i < trialEchoes && len(neighbours) > 0 && ctx.Err() == nil; i++ {
			for _, n := range neighbours[:min(len(neighbours), trialPeers)] {
				// The source's silence is the finding.
				_, _ = device.Echo(n.MAC, []netip.Addr{n.Address}), device.Probe(n.MAC, []netip.Addr{n.Address})
			}
			time.Sleep(trialPause)
		}
		stop()
		<-ended
	}
	v.feedback(iface.Name, wireless || c.MonitorInterfaces[iface.Name] != "", device.Status().Choice)
}

func (v *visit) feedback(name string, wireless bool, c feedback.Choice) {
	subject, text := name+" feedback", fmt.Sprint(c.Source, ": ", c.Reason)
	switch weak := c.Source == feedback.Hello || strings.HasSuffix(c.Reason, feedback.ByEchoes); {
	case strings.HasSuffix(c.Reason, feedback.ByCarrier):
		v.find(Note, subject, text, "none: batman-adv finds any other failure here by itself")
	case !c.Proven:
		v.find(Note, subject, text, "ping a neighbour, and run this again")
	case weak && v.config.FeedbackOf(name) == feedback.Auto && (wireless || v.config.MonitorInterfaces[name] != ""):
		v.find(Note, subject, text+"; failures are found later",
			"a driver that reports on the frames that ask, such as ath9k or mt76, does better")
	default:
		v.well(subject, text)
	}
}
