// Package control is the protocol between ulfractl and ulfrad: one JSON request
// on a Unix socket, and one JSON reply, or for watch a line for each event.
//
// In keys and words that programs read, a bypass is named "bridge".
package control

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/core/flight"
	"github.com/ulfra/ulfra/veto"
)

// Command names a request.
type Command string

// The commands.
const (
	GetStatus    Command = "status"
	GetLinks     Command = "links"
	GetRoutes    Command = "routes"
	GetPaths     Command = "paths"
	GetStats     Command = "stats"
	GetLFN       Command = "get-lfn"
	SetLFN       Command = "set-lfn"
	ResetLFN     Command = "reset-lfn"
	GetHistory   Command = "history"
	Reload       Command = "reload"
	SetHandoff   Command = "handoff"
	Tune         Command = "tune"
	GetRecording Command = "recording"
	CutLink      Command = "cut"
	Watch        Command = "watch"
)

// Request is what a client sends.
type Request struct {
	Command  Command  `json:"command"`
	Value    string   `json:"value,omitempty"`
	Save     bool     `json:"save,omitempty"` // the lfn, for later starts
	Handoff  *Handoff `json:"handoff,omitempty"`
	Cut      *Cut     `json:"cut,omitempty"`
	Nameless bool     `json:"nameless,omitempty"` // the reply is to have no names from bat-hosts
}

// Cut has the frames for one neighbour fail for a while, as a drill.
type Cut struct {
	Interface  string       `json:"interface"`
	MAC        string       `json:"mac"`
	For        Milliseconds `json:"for_ms"`
	FailsAfter Milliseconds `json:"fails_after_ms"` // each frame does
}

// LongestCut keeps a drill under a minute.
const LongestCut = 30 * time.Second

// Handoff has a neighbour serve a client too. With no neighbour, that ends.
type Handoff struct {
	Client    netip.Addr `json:"client"`
	Neighbour netip.Addr `json:"neighbour,omitzero"`
}

// Reply holds an error, or the one field that answers the request. The reply
// to SetHandoff or Reload is empty, and so is the first to Watch.
type Reply struct {
	Error     string           `json:"error,omitempty"`
	Status    *Status          `json:"status,omitempty"`
	Links     []Link           `json:"links,omitzero"`
	PastLinks []Link           `json:"past_links,omitempty"` // that the account has, and the link table no longer
	Routes    []Route          `json:"routes,omitzero"`
	Paths     *MeshPaths       `json:"paths,omitempty"`
	History   []Failure        `json:"history,omitzero"`
	Stats     *Stats           `json:"stats,omitempty"`
	LFN       *LFN             `json:"lfn,omitempty"`
	Tuning    *Tuning          `json:"tuning,omitempty"`
	Recording []flight.Stretch `json:"recording,omitzero"`
	Event     *Event           `json:"event,omitempty"`
}

// Milliseconds is a duration in JSON.
type Milliseconds float64

// InMilliseconds converts a duration.
func InMilliseconds(d time.Duration) Milliseconds { return Milliseconds(d.Microseconds()) / 1000 }

// Duration converts back.
func (m Milliseconds) Duration() time.Duration { return time.Duration(m*1000+0.5) * time.Microsecond }

// LFN is the timeout, for people and for programs.
type LFN struct {
	Text  string        `json:"lfn"`
	Value *Milliseconds `json:"lfn_ms,omitempty"` // absent with auto
}

// DescribeLFN converts a timeout.
func DescribeLFN(lfn veto.Timeout) *LFN {
	if lfn == veto.Auto {
		return &LFN{Text: lfn.String()}
	}
	return &LFN{Text: lfn.String(), Value: new(InMilliseconds(time.Duration(lfn)))}
}

// Tuning is what the fades of all links say of the timeout.
type Tuning struct {
	LFN
	Fades    int          `json:"fades"`
	Advice   Milliseconds `json:"advice_ms"`
	Timeouts []Timeout    `json:"timeouts"`
	Links    []LinkFades  `json:"links"`
}

// Timeout is what one lfn would have done. It is also the delay of a real failure's verdict.
type Timeout struct {
	LFN         Milliseconds `json:"lfn_ms"`
	FalseAlarms int          `json:"false_alarms"`
}

// LinkFades sums up the fades of one link.
type LinkFades struct {
	Neighbour
	Fades   int          `json:"fades"`
	Median  Milliseconds `json:"median_ms"`
	Longest Milliseconds `json:"longest_ms"`
	Advice  Milliseconds `json:"advice_ms"`
}

// Status describes the daemon.
type Status struct {
	PID         int          `json:"pid"`
	Version     string       `json:"version"`
	Goroutines  int          `json:"goroutines"`
	Settings    string       `json:"settings"`               // as a config file
	ReloadError string       `json:"reload_error,omitempty"` // of the last reload
	Trouble     string       `json:"trouble,omitempty"`      // why it serves no interface, and is trying again
	Uptime      Milliseconds `json:"uptime_ms"`
	Memory      int          `json:"memory_bytes"` // resident
	Protection  Protection   `json:"protection"`
	// Total is the whole account, and Today its last 24 hours.
	Total Period `json:"total,omitzero"`
	Today Period `json:"today,omitzero"`
	LFN
	Routing    string         `json:"routing"`
	HasUplink  bool           `json:"has_uplink,omitempty"` // its default route leads out of the mesh
	Waiting    Milliseconds   `json:"waiting_ms,omitempty"` // until AODV routes, after a start with no state
	Prefixes   []netip.Prefix `json:"prefixes"`
	Observing  bool           `json:"observing"`
	Salvage    bool           `json:"salvage"`
	Upstream   bool           `json:"upstream"`
	Multipath  string         `json:"multipath"`
	Bypassing  bool           `json:"bridging"`
	Lacks      []Lack         `json:"lacks,omitempty"`
	Faults     []Failure      `json:"faults,omitempty"` // that stand now
	Adapter    *Adapter       `json:"adapter,omitempty"`
	Held       int            `json:"held"`
	BusClients int            `json:"bus_clients"`
	Interfaces []Interface    `json:"interfaces"`
	// StandsAside is set while the traffic is faster than the daemon could hold, and LogsRest while a log
	// that it keeps itself would cost too much.
	StandsAside bool `json:"stands_aside,omitempty"`
	LogsRest    bool `json:"logs_rest,omitempty"`
}

// Feature is a part of the daemon that it can go on without.
type Feature string

// The features.
const (
	Salvage   Feature = "salvage"
	Copies    Feature = "copies"
	Bypasses  Feature = "bridges"
	Balancing Feature = "balancing"
)

// Lack is a feature that the settings ask for, and that the kernel or the daemon's rights do not allow.
type Lack struct {
	Feature Feature `json:"feature"`
	Cause   string  `json:"cause"`
}

// Adapter says how the other routing daemon is being told of links.
type Adapter struct {
	Neighbours int    `json:"neighbours"` // that the daemon can be told of
	Told       uint64 `json:"told"`       // times that it has taken a route off a link that it was told of
	Notices    uint64 `json:"notices"`    // times that it was sent word of a link that is down
	Problem    string `json:"problem,omitempty"`
}

// Interface says how one is watched.
type Interface struct {
	Name      string       `json:"name"`
	MAC       string       `json:"mac,omitempty"`
	Addresses []netip.Addr `json:"addresses,omitempty"`
	Running   bool         `json:"running"`
	Absent    bool         `json:"absent,omitempty"` // it is awaited, for the Reason
	Routing   string       `json:"routing,omitempty"`
	Proven    bool         `json:"proven"` // its feedback has been seen to work
	Feedback  string       `json:"feedback"`
	Reason    string       `json:"reason"`
	Links     int          `json:"links"`
	Copies    bool         `json:"copies"` // it keeps copies of what it sends, for salvage
	// SlowLog says why the kernel cannot keep those, so that the daemon does.
	SlowLog string `json:"slow_log,omitempty"`
}

// Neighbour names a link.
type Neighbour struct {
	Interface string       `json:"interface,omitempty"`
	MAC       string       `json:"mac,omitempty"`
	Name      string       `json:"name,omitempty"` // from bat-hosts
	Addresses []netip.Addr `json:"addresses,omitzero"`
}

// Verdicts counts what became of links.
type Verdicts struct {
	Suspected    uint64 `json:"suspected"`
	Vetoed       uint64 `json:"vetoed"`
	DeclaredDown uint64 `json:"declared_down"`
	Recovered    uint64 `json:"recovered"`
}

// Add joins the counts of another node.
func (v *Verdicts) Add(o Verdicts) {
	*v = Verdicts{v.Suspected + o.Suspected, v.Vetoed + o.Vetoed, v.DeclaredDown + o.DeclaredDown, v.Recovered + o.Recovered}
}

// Link is a row of the link table.
type Link struct {
	Neighbour
	State    string `json:"state"`
	Marginal bool   `json:"marginal"`
	// Receding is set while its signal falls, as when the neighbour moves away.
	Receding bool         `json:"receding,omitempty"`
	For      Milliseconds `json:"for_ms"`
	Verdicts
	Outcome
	Packets uint64 `json:"packets"` // that the log has shown to be sent over it
	Signal  int    `json:"signal_dbm,omitempty"`
	Finding
	Observed *Observed `json:"observed,omitempty"`
}

// Estimate is an observer's: the packets that silences have cost, and how many of them ulfra would have saved.
type Estimate struct {
	Lost  uint64 `json:"lost"`
	Saved uint64 `json:"would_save"`
}

// Add joins another.
func (e *Estimate) Add(o Estimate) { e.Lost, e.Saved = e.Lost+o.Lost, e.Saved+o.Saved }

// Observed is what an observer has seen of a link's silences.
type Observed struct {
	Estimate Estimate `json:"estimate"`
	// Routing has moved packets off the link so often, and has taken so long in the mean.
	Reroutes      int          `json:"reroutes"`
	ReroutedAfter Milliseconds `json:"rerouted_after_ms"`
}

// Route is a route through a neighbour. The last fields are AODV's.
type Route struct {
	Destination netip.Prefix `json:"destination"`
	NextHop     netip.Addr   `json:"next_hop"`
	Interface   string       `json:"interface"`
	Link        string       `json:"link"` // the state of the next hop's link
	Held        int          `json:"held"`
	Bypass      bool         `json:"bridge,omitempty"` // it is temporary, and ours
	Alternates  []Alternate  `json:"alternates,omitempty"`
	Flows       []Flow       `json:"flows,omitempty"`
	Hops        int          `json:"hops,omitempty"`
	Sequence    uint32       `json:"sequence,omitempty"`
	Expires     Milliseconds `json:"expires_ms,omitempty"`
}

// Alternate is a further next hop.
type Alternate struct {
	NextHop   netip.Addr `json:"next_hop"`
	Interface string     `json:"interface"`
	InUse     bool       `json:"in_use"` // as a detour
}

// Flow is TCP between two addresses that is balanced, or has been tried.
type Flow struct {
	Source      netip.Addr `json:"source"`
	Destination netip.Addr `json:"destination"`
	Stage       string     `json:"stage"`
	Reason      string     `json:"reason,omitempty"` // why it rests
	Price       *int       `json:"price,omitempty"`  // this node's; absent if infinite
	Held        int        `json:"held"`
	Rate        uint64     `json:"bits_per_second"`
	OnePathRate uint64     `json:"one_path_bits_per_second,omitempty"`
	Paths       []Share    `json:"paths,omitempty"`
}

// Share is what one next hop carries of a flow.
type Share struct {
	NextHop   netip.Addr   `json:"next_hop"`
	Interface string       `json:"interface"`
	Share     float64      `json:"share"`           // from 0 to 1
	Price     *int         `json:"price,omitempty"` // absent if infinite
	Delay     Milliseconds `json:"delay_ms"`
}

// MeshPaths are the tables of 802.11s, or with an Algorithm that of batman-adv.
type MeshPaths struct {
	Peers       []Peer       `json:"peers"`
	Paths       []MeshPath   `json:"paths"`
	Algorithm   string       `json:"algorithm,omitempty"`
	Originators []Originator `json:"originators,omitzero"`
}

// Originator is a node that batman-adv has a route to.
type Originator struct {
	Address    string      `json:"originator"`
	Name       string      `json:"name,omitempty"`
	NextHop    Neighbour   `json:"next_hop"`
	Link       string      `json:"link"`   // the state of the next hop's link
	Metric     uint32      `json:"metric"` // a transmit quality of up to 255, or under BATMAN_V kbit/s
	Held       int         `json:"held"`
	Alternates []Neighbour `json:"alternates"`
	Detour     *Neighbour  `json:"detour,omitempty"`
}

// Peer is a mesh point with which this one has a peering.
type Peer struct {
	Interface string `json:"interface"`
	MAC       string `json:"mac"`
	Link      string `json:"link"`
}

// MeshPath is a path of the kernel's. One that is being sought has no next hop.
type MeshPath struct {
	Interface   string       `json:"interface"`
	Destination string       `json:"destination"`
	NextHop     string       `json:"next_hop,omitempty"`
	Link        string       `json:"link,omitempty"`
	Active      bool         `json:"active"`
	Held        int          `json:"held"`
	Hops        int          `json:"hops"`
	Metric      uint32       `json:"metric"`
	Sequence    uint32       `json:"sequence"`
	Expires     Milliseconds `json:"expires_ms"`
}

// Stats are the counters since the daemon started.
type Stats struct {
	Verdicts
	Probes     uint64 `json:"probes"`
	Hellos     uint64 `json:"hellos"`
	SpotChecks uint64 `json:"spot_checks"` // and their answers
	Detours    uint64 `json:"detours"`
	// FramesPurged were dropped from a radio's queue for a neighbour in trouble.
	FramesPurged uint64 `json:"frames_purged"`
	// These count this node's own searches.
	BypassesFound  uint64 `json:"bridges_found"`
	BypassesFailed uint64 `json:"bridges_failed"`
	TrialsFailed   uint64 `json:"trials_failed"`
	PathsRepaired  uint64 `json:"paths_repaired"`
	Restarts       uint64 `json:"restarts"` // within this process

	// Taken = Released + Dropped + Held.
	Taken        uint64            `json:"taken"`
	Released     uint64            `json:"released"`
	Dropped      uint64            `json:"dropped"`
	Held         int               `json:"held"`
	HeldBytes    int               `json:"held_bytes"`
	DroppedBy    map[string]uint64 `json:"dropped_by"`
	FailedFrames uint64            `json:"failed_frames"`
	Vanished     uint64            `json:"vanished"`
	// Unneeded were held, though they had arrived or another node sends them again. They are no part of Taken.
	Unneeded uint64 `json:"unneeded"`
	// Total is the account, which outlasts the daemon.
	Total Period `json:"total,omitzero"`

	FaultsFound map[Fault]uint64 `json:"faults_found"`

	MalformedFrames uint64 `json:"malformed_frames"`
	UnsealedFrames  uint64 `json:"unsealed_frames"`
	LinksRefused    uint64 `json:"links_refused"`
	RoutesIgnored   uint64 `json:"routes_ignored"`

	Estimate Estimate     `json:"estimate"`
	Bus      BusStats     `json:"bus"`
	AODV     AODVStats    `json:"aodv"`
	Balance  BalanceStats `json:"balance"`
	Receipts ReceiptStats `json:"receipts"`
}

// ReceiptStats are those of the receipts between neighbours.
type ReceiptStats struct {
	Sent     uint64 `json:"sent"`
	Missing  uint64 `json:"missing"`
	Left     uint64 `json:"left"`
	Repeated uint64 `json:"repeated"`
	LogRests uint64 `json:"log_rests"`
}

// BalanceStats are zero unless multipath is balance.
type BalanceStats struct {
	Packets     uint64 `json:"packets"`
	Rescued     uint64 `json:"rescued"`
	Unsent      uint64 `json:"unsent"`
	Marked      uint64 `json:"marked"`
	Dropped     uint64 `json:"dropped"`
	Reordered   uint64 `json:"reordered"`
	GapsLost    uint64 `json:"gaps_lost"`
	GapsExpired uint64 `json:"gaps_expired"`
	Trials      uint64 `json:"trials"`
	Fallbacks   uint64 `json:"fallbacks"`
	Refused     uint64 `json:"refused"`
	Malformed   uint64 `json:"malformed"`
}

// BusStats are the plugin bus's counters.
type BusStats struct {
	Denied    uint64 `json:"denied"`
	Malformed uint64 `json:"malformed"`
	Resyncs   uint64 `json:"resyncs"`
}

// AODVStats are zero under another routing protocol.
type AODVStats struct {
	RREQSent          uint64 `json:"rreq_sent"`
	RREPSent          uint64 `json:"rrep_sent"`
	RERRSent          uint64 `json:"rerr_sent"`
	RREQReceived      uint64 `json:"rreq_received"`
	RREPReceived      uint64 `json:"rrep_received"`
	RERRReceived      uint64 `json:"rerr_received"`
	Discoveries       uint64 `json:"discoveries"`
	FailedDiscoveries uint64 `json:"failed_discoveries"`
	Malformed         uint64 `json:"malformed"`
	Foreign           uint64 `json:"foreign"`
	InternetRefused   uint64 `json:"internet_refused"` // requests for a gateway, which this node does not relay
	Overflowed        uint64 `json:"overflowed"`
	Throttled         uint64 `json:"throttled"`
	Unauthentic       uint64 `json:"unauthentic"`
	Replayed          uint64 `json:"replayed"`
}

// EventKind is what watch reports.
type EventKind string

// The kinds of event.
const (
	Suspect EventKind = "suspect"
	Veto    EventKind = "veto"
	Down    EventKind = "down"
	Up      EventKind = "up"
	Detour  EventKind = "detour"
	Return  EventKind = "return" // a detour has ended, for the Reason back, moved, blocked or idle
	Bypass  EventKind = "bridge"
	Repair  EventKind = "repair" // of the mesh Path
	Release EventKind = "release"
	Drop    EventKind = "drop"
	Found   EventKind = "fault"
	Mended  EventKind = "mended" // the fault has gone
	Missed  EventKind = "missed" // the watcher was too slow for Count events
)

// Event is one line of watch.
type Event struct {
	Time time.Time `json:"time"`
	Kind EventKind `json:"event"`
	Neighbour
	Finding
	Destination netip.Addr   `json:"destination,omitzero"`
	Route       netip.Prefix `json:"route,omitzero"`
	Path        string       `json:"path,omitempty"`
	PathName    string       `json:"path_name,omitempty"`
	Count       int          `json:"count,omitempty"`
	Reason      string       `json:"reason,omitempty"`
	After       Milliseconds `json:"after_ms,omitempty"`
}
