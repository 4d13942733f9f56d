package control

import "fmt"

// Fault is a way in which a link fails while it still seems to work.
type Fault string

// The faults.
const (
	LargeFrames  Fault = "large-frames"
	OneWay       Fault = "one-way"
	NoForwarding Fault = "no-forwarding"
	Hung         Fault = "hung"
	NewMAC       Fault = "new-mac"
	DeadUplink   Fault = "dead-uplink"
)

// Faults lists them.
var Faults = []Fault{LargeFrames, OneWay, NoForwarding, Hung, NewMAC, DeadUplink}

// Finding is a fault that has been found.
type Finding struct {
	Fault Fault `json:"fault,omitempty"`
	// Bytes is the size of the packets that a link drops, under LargeFrames.
	Bytes int `json:"fault_bytes,omitempty"`
}

// Cause says for people what has been seen.
func (f Finding) Cause() string {
	return map[Fault]string{
		LargeFrames:  fmt.Sprintf("small frames cross the link, and packets of %d bytes do not", f.Bytes),
		OneWay:       "the link works in one direction: the neighbour is heard, and does not hear this node",
		NoForwarding: "the neighbour receives packets, and forwards none",
		Hung:         "the neighbour's host answers nothing, though the link reports no failed frame",
		NewMAC:       "the neighbour's MAC address has changed",
		DeadUplink:   "the flows that leave by the uplink have all stopped being answered",
	}[f.Fault]
}

// Fix says what the operator can do about it.
func (f Finding) Fix() string {
	return map[Fault]string{
		LargeFrames:  "give both ends an MTU that every bridge, switch and tunnel between them carries",
		OneWay:       "check this node's antenna and transmit power, and for noise at the neighbour",
		NoForwarding: "run ulfractl doctor there; Docker, for one, sets the firewall's forward policy to drop",
		Hung:         "restart the neighbour; if it is simply off, this node's driver calls failed frames acknowledged",
		NewMAC:       "none if its radio was replaced; otherwise two nodes have one IP address, or its MAC address is drawn at each start",
		DeadUplink:   "check the modem and the provider; name a host in uplink-probe to have the uplink tested by pings",
	}[f.Fault]
}
