package backlog

// Reason says why a packet was dropped.
type Reason uint8

// The reasons.
const (
	Expired    Reason = iota // its lifetime ended
	Purged                   // routing gave up
	Overflowed               // the cache was full
	Exhausted                // it failed more than MaxSalvages times, or a poor link had no airtime left for it
	OneHop                   // it was meant for one neighbour, and that link went down
	Disabled                 // salvage is off
	Refused                  // the kernel, or its firewall, would not send it
	Malformed
	Vetoed     // it was in doubt, and has arrived or is taken to have
	Unreturned // a plugin had claimed it, and did not hand it back in time
	Discarded  // that plugin gave it up
	Late       // it was too old to be of use
	TurnedBack // its only way led back to the neighbour that it came from, which is told to send it again
	reasons
)

func (r Reason) String() string {
	return [reasons]string{
		"expired", "purged", "overflowed", "exhausted", "one_hop", "disabled", "refused",
		"malformed", "vetoed", "unreturned", "discarded", "late", "turned_back",
	}[r]
}

// Unreachable reports whether the packet's sender is owed an ICMP error.
func (r Reason) Unreachable() bool { return r == Expired || r == Purged }

// IsLoss is false for a packet that has arrived, or that another node sends again.
func (r Reason) IsLoss() bool { return r != Vetoed && r != TurnedBack }

// Accounts always balance: Taken = Released + all of Dropped + Held.
type Accounts struct {
	Taken, Released uint64
	Dropped         map[Reason]uint64 // has every reason
	Held, HeldBytes int
	FailedFrames    uint64 // the part of Taken that the radio had given up on
}

// NoAccounts returns those of no packet.
func NoAccounts() Accounts { return new(Store).Accounts() }

// Add joins other accounts to these.
func (a *Accounts) Add(o Accounts) {
	a.Taken = a.Taken + o.Taken
	a.Released = a.Released + o.Released
	a.FailedFrames = a.FailedFrames + o.FailedFrames
	a.Held, a.HeldBytes = a.Held+o.Held, a.HeldBytes+o.HeldBytes
	for why, count := range o.Dropped {
		a.Dropped[why] += count
	}
}
