package control

// Counter is one of Stats that only ever rises.
type Counter struct {
	Name, Help string
	Value      *uint64
}

// Counters lists them, but for the packets dropped. The names are those of the metrics.
func (s *Stats) Counters() []Counter {
	a, b := &s.AODV, &s.Balance
	return []Counter{
		{"links_suspected", "Links that missed a frame.", &s.Suspected},
		{"links_vetoed", "Suspect links that answered in time.", &s.Vetoed},
		{"links_declared_down", "Links reported down.", &s.DeclaredDown},
		{"links_recovered", "Links that came back.", &s.Recovered},
		{"links_refused", "Links that a full table had no room for.", &s.LinksRefused},
		{"probes", "Probes and echoes sent.", &s.Probes},
		{"hellos", "Hellos sent.", &s.Hellos},
		{"spot_checks", "Spot checks of neighbours, and answers to theirs, sent.", &s.SpotChecks},
		{"frames_purged", "Frames purged from a radio's queue.", &s.FramesPurged},
		{"receipt_frames", "Asks, receipts and traces sent.", &s.Receipts.Sent},
		{"receipt_missing", "Packets that a receipt showed to be lost.", &s.Receipts.Missing},
		{"receipt_left", "Those not sent again, for a full queue or a spent budget.", &s.Receipts.Left},
		{"receipt_repeated", "Second copies that were stopped at this node, the last of their way.", &s.Receipts.Repeated},
		{"receipt_log_rests", "Times that a log of packets which the daemon keeps itself has cost too much, and rested.", &s.Receipts.LogRests},
		{"detours", "Detours begun.", &s.Detours},
		{"bridges_found", "Searches that found a bypass.", &s.BypassesFound},
		{"bridges_failed", "Searches that found none.", &s.BypassesFailed},
		{"trials_failed", "Ways round that were ended because packets did not get through them.", &s.TrialsFailed},
		{"paths_repaired", "Mesh paths of 802.11s repaired.", &s.PathsRepaired},
		{"packets_taken", "Packets that salvage took, and has sent on or dropped.", &s.Taken},
		{"packets_released", "Packets that salvage sent on.", &s.Released},
		{"packets_unneeded", "Copies that were held, and turned out not to be needed.", &s.Unneeded},
		{"packets_vanished", "Held packets that the kernel dropped.", &s.Vanished},
		{"estimated_lost", "While observing: an estimate of the packets that silent links have cost.", &s.Estimate.Lost},
		{"estimated_would_save", "Those of them that ulfra would have saved.", &s.Estimate.Saved},
		{"failed_frames", "Failed frames, and copies of packets in doubt, that salvage took.", &s.FailedFrames},
		{"malformed_frames", "Reports and frames that could not be read.", &s.MalformedFrames},
		{"unsealed_frames", "Frames of other ulfrads that had no good seal, or were replayed.", &s.UnsealedFrames},
		{"routes_ignored", "Routes that a full table had no room for.", &s.RoutesIgnored},
		{"restarts", "Fresh starts, for a reload or a changed interface.", &s.Restarts},
		{"bus_denied", "Bus messages from a user without the right.", &s.Bus.Denied},
		{"bus_malformed", "Bus messages that could not be read.", &s.Bus.Malformed},
		{"bus_resyncs", "Times that a client of the bus fell behind.", &s.Bus.Resyncs},
		{"aodv_rreq_sent", "Route requests sent.", &a.RREQSent},
		{"aodv_rrep_sent", "Route replies sent.", &a.RREPSent},
		{"aodv_rerr_sent", "Route errors sent.", &a.RERRSent},
		{"aodv_rreq_received", "Route requests received.", &a.RREQReceived},
		{"aodv_rrep_received", "Route replies received.", &a.RREPReceived},
		{"aodv_rerr_received", "Route errors received.", &a.RERRReceived},
		{"aodv_discoveries", "Searches for a route begun.", &a.Discoveries},
		{"aodv_failed_discoveries", "Searches for a route given up.", &a.FailedDiscoveries},
		{"aodv_malformed", "Messages that could not be read.", &a.Malformed},
		{"aodv_foreign", "Messages from outside the prefixes.", &a.Foreign},
		{"aodv_internet_refused", "Requests for a gateway that this node could not relay.", &a.InternetRefused},
		{"aodv_overflowed", "Messages past a limit.", &a.Overflowed},
		{"aodv_throttled", "Requests that came too fast.", &a.Throttled},
		{"aodv_unauthentic", "Messages with no seal or a wrong one.", &a.Unauthentic},
		{"aodv_replayed", "Messages that were old or repeated.", &a.Replayed},
		{"balance_packets", "Packets taken into custody.", &b.Packets},
		{"balance_rescued", "Packets sent again on another path.", &b.Rescued},
		{"balance_unsent", "Packets that an interface would not take.", &b.Unsent},
		{"balance_marked", "Packets marked by ECN, to slow their sender.", &b.Marked},
		{"balance_dropped", "Packets without ECN dropped, to slow their sender.", &b.Dropped},
		{"balance_reordered", "Packets that waited for their turn.", &b.Reordered},
		{"balance_gaps_lost", "Gaps that every path had passed.", &b.GapsLost},
		{"balance_gaps_expired", "Gaps that were waited for in vain.", &b.GapsExpired},
		{"balance_trials", "Times that a flow was tried on all its paths.", &b.Trials},
		{"balance_fallbacks", "Times that a flow was left to one path.", &b.Fallbacks},
		{"balance_refused", "Times that a flow met a limit.", &b.Refused},
		{"balance_malformed", "Messages and TCP headers that could not be read.", &b.Malformed},
	}
}

// Add joins other counts to these.
func (s *Stats) Add(o Stats) {
	others := o.Counters()
	for i, c := range s.Counters() {
		*c.Value += *others[i].Value
	}
	s.Dropped, s.Held, s.HeldBytes = s.Dropped+o.Dropped, s.Held+o.Held, s.HeldBytes+o.HeldBytes
	if s.DroppedBy == nil {
		s.DroppedBy = map[string]uint64{}
	}
	if s.FaultsFound == nil {
		s.FaultsFound = map[Fault]uint64{}
	}
	for fault, count := range o.FaultsFound {
		s.FaultsFound[fault] += count
	}
	for why, count := range o.DroppedBy {
		s.DroppedBy[why] += count
	}
}
