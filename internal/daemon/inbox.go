package daemon

import (
	"sync"

	"github.com/ulfra/ulfra/internal/core/node"
)

// inboxSize is how many inputs of each kind may wait. A reader that finds no room waits itself.
const inboxSize = 256

// inbox carries inputs from the readers to the loop. Feedback has a channel of its own, so
// that no flood of packets can keep an acknowledgement waiting until its link's timer has run out.
type inbox struct {
	feedback, others chan node.Input
	closed           chan struct{}
	closing          sync.Once
}

func newInbox() *inbox {
	return &inbox{feedback: make(chan node.Input, inboxSize), others: make(chan node.Input, inboxSize), closed: make(chan struct{})}
}

func (b *inbox) post(in node.Input) {
	channel := b.others
	if _, isFeedback := in.(node.Feedback); isFeedback {
		channel = b.feedback
	}
	select {
	case channel <- in:
	case <-b.closed:
	}
}

// drain passes on a batch of the other inputs, and then all the feedback that has come by that time.
func (b *inbox) drain(handle func(node.Input)) {
	for i := 0; i < node.MaxBatch && len(b.others) > 0; i++ {
		handle(<-b.others)
	}
	for range len(b.feedback) {
		handle(<-b.feedback)
	}
}

// stopTaking has later inputs thrown away.
func (b *inbox) stopTaking() { b.closing.Do(func() { close(b.closed) }) }
