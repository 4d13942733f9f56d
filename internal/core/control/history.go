package control

import (
	"net/netip"
	"time"
)

// Failure is one silence of a link, or with the Verdict Found one of its faults. Each After counts from its Time.
type Failure struct {
	Time time.Time `json:"time"`
	Neighbour
	Finding
	Frame        *Frame         `json:"frame,omitempty"` // the first that failed, if its packet is known
	Probes       int            `json:"probes"`
	ProbesAfter  []Milliseconds `json:"probes_after_ms,omitempty"`
	Verdict      EventKind      `json:"verdict"` // suspect until there is one
	VerdictAfter Milliseconds   `json:"verdict_after_ms"`
	Routes       []NewRoute     `json:"routes,omitempty"`
	Saved        int            `json:"saved"`
	Lost         int            `json:"lost"`
	LostBy       map[string]int `json:"lost_by,omitempty"`
	LastAfter    Milliseconds   `json:"last_packet_after_ms,omitempty"`
	BackAfter    Milliseconds   `json:"back_after_ms,omitempty"`
	// These are an observer's.
	Estimate      Estimate     `json:"estimate,omitzero"`
	ReroutedAfter Milliseconds `json:"rerouted_after_ms,omitempty"`
}

// Frame describes an IP packet.
type Frame struct {
	Source      netip.Addr `json:"source"`
	Destination netip.Addr `json:"destination"`
	Protocol    uint8      `json:"protocol"`
	Bytes       int        `json:"bytes"`
}

// NewRoute is the way that held packets left by. It has IP addresses, or at layer 2 MAC addresses.
type NewRoute struct {
	Destination string       `json:"destination"`
	NextHop     string       `json:"next_hop"`
	After       Milliseconds `json:"after_ms"`
	// These are from bat-hosts.
	DestinationName string `json:"destination_name,omitempty"`
	NextHopName     string `json:"next_hop_name,omitempty"`
}
