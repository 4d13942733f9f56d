package ctl

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ulfra/ulfra/internal/base/command"
	"github.com/ulfra/ulfra/internal/core/control"
)

type counterRow struct {
	name  string
	count uint64
}

// statsTable has the account, and then the counters that are not zero. So it has nothing of a part that this node does not use.
func statsTable(s *control.Stats) command.Table {
	total := s.Total
	t := command.Table{
		{"Since " + total.Since.Local().Format(time.DateTime) + ":"},
		{"fades", number(total.Fades)},
		{"failures", number(total.Failures)},
		{"  silent in all", total.Silent.String()},
		{"  with a way round", number(total.WaysRound)},
		{"packets saved", number(total.Saved)},
		{"packets lost", number(total.Lost)},
	}
	if e := total.Estimate; e.Lost > 0 {
		t.Add("lost while observing, about", number(e.Lost))
		t.Add("  that ulfra would have saved", number(e.Saved))
	}
	rows := slices.DeleteFunc(slices.Concat(linkCounters(s), packetCounters(s), troubleCounters(s)), func(r counterRow) bool { return r.count == 0 })
	if len(rows) > 0 {
		t = append(t, nil, []string{"Since ulfrad started:"})
	}
	for _, r := range rows {
		t.Add(r.name, number(r.count))
	}
	if a := s.AODV; a != (control.AODVStats{}) {
		t = append(t, nil, []string{"AODV", "SENT", "RECEIVED"})
		t.Add("RREQ", number(a.RREQSent), number(a.RREQReceived))
		t.Add("RREP", number(a.RREPSent), number(a.RREPReceived))
		t.Add("RERR", number(a.RERRSent), number(a.RERRReceived))
	}
	return t
}

func linkCounters(s *control.Stats) []counterRow {
	return []counterRow{
		{"links that missed a frame", s.Suspected},
		{"  and answered in time", s.Vetoed},
		{"links declared down", s.DeclaredDown},
		{"  that came back", s.Recovered},
		{"detours taken", s.Detours},
		{"bypasses found", s.BypassesFound},
		{"bypasses sought in vain", s.BypassesFailed},
		{"ways round that failed", s.TrialsFailed},
		{"mesh paths repaired", s.PathsRepaired},
		{"route discoveries", s.AODV.Discoveries},
		{"  failed", s.AODV.FailedDiscoveries},
		{"probes sent", s.Probes},
		{"hellos sent", s.Hellos},
		{"spot checks sent", s.SpotChecks},
		{"receipt frames sent", s.Receipts.Sent},
	}
}

func packetCounters(s *control.Stats) []counterRow {
	rows := []counterRow{
		{"packets that a neighbour missed", s.Receipts.Missing},
		{"  not sent again", s.Receipts.Left},
		{"packets held", s.Taken},
		{"  sent on", s.Released},
		{"  still waiting", uint64(s.Held)},
	}
	for _, why := range slices.Sorted(maps.Keys(s.DroppedBy)) {
		rows = append(rows, counterRow{"  dropped: " + strings.ReplaceAll(why, "_", " "), s.DroppedBy[why]})
	}
	b := s.Balance
	return append(rows, []counterRow{
		{"copies that were not needed", s.Unneeded},
		{"second copies stopped", s.Receipts.Repeated},
		{"frames purged from the radio", s.FramesPurged},
		{"flows tried on all paths", b.Trials},
		{"  left to one path", b.Fallbacks},
		{"flows past a limit of balancing", b.Refused},
		{"packets balanced", b.Packets},
		{"  sent again on another path", b.Rescued},
		{"  refused by an interface", b.Unsent},
		{"congestion marks", b.Marked},
		{"congestion drops", b.Dropped},
		{"packets put in order", b.Reordered},
		{"  gaps found lost", b.GapsLost},
		{"  gaps given up", b.GapsExpired},
	}...)
}

func troubleCounters(s *control.Stats) []counterRow {
	a := s.AODV
	return []counterRow{
		{"packets lost by the kernel", s.Vanished},
		{"rests of the log", s.Receipts.LogRests},
		{"malformed frames", s.MalformedFrames},
		{"malformed prices and headers", s.Balance.Malformed},
		{"frames with no good seal", s.UnsealedFrames},
		{"malformed AODV messages", a.Malformed},
		{"foreign AODV messages", a.Foreign},
		{"throttled AODV requests", a.Throttled},
		{"unauthentic AODV messages", a.Unauthentic},
		{"replayed AODV messages", a.Replayed},
		{"malformed bus messages", s.Bus.Malformed},
		{"denied bus messages", s.Bus.Denied},
		{"bus resyncs", s.Bus.Resyncs},
		{"refused by a full table", s.LinksRefused + s.RoutesIgnored + a.Overflowed},
		{"fresh starts", s.Restarts},
	}
}
