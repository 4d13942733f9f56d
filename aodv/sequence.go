package aodv

// sequence numbers wrap (§6.1).
type sequence uint32

// horizon is how far apart two numbers of a route can be, and have an order. The
// RFC's is half the ring, where one step turns the older into the fresher. A node
// that has lost its number may restart there, and routes to it could then loop.
const horizon = 1 << 30

func (s sequence) atLeast(other sequence) bool { return s-other < horizon }

func (s sequence) after(other sequence) bool { return s != other && s.atLeast(other) }

// later returns a, unless b is after it.
func later(a, b sequence) sequence {
	if b.after(a) {
		return b
	}
	return a
}

// catchUp raises a node's own number to one that is asked for. It compares as
// the RFC does, because a plain router takes no other answer.
func (s *sequence) catchUp(asked sequence) {
	if int32(asked-*s) > 0 {
		*s = asked
	}
}
