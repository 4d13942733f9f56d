package medium

import (
	"context"
	"fmt"
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/scene"
)

// largeFrame is larger than any routing protocol's, and smaller than the ladder's packets.
const largeFrame = 1400

// Live runs a medium in real time. Its methods are safe for concurrent use.
type Live struct {
	epoch time.Time
	// timer is the kernel's. Go's own rounds a wait up to a millisecond, which is several frames.
	timer *os.File

	mu         sync.Mutex
	medium     *Medium
	armed      time.Duration
	counts     [Classes]int
	nextHops   map[int]int // where each node last sent a large frame
	changes    int
	urgentData int
	loops      loops
	outside    Outside
}

// Outside is another model of the air, which takes the place of the medium's.
// It gives frames to the radios itself, and their fates to Finish.
type Outside interface {
	Send(Frame)
	Cut(o scene.Outage, after time.Duration)
	// SetOut starts the robot of a patrol.
	SetOut(after time.Duration)
	Qualities(node int) []LinkQuality
}

// HandOver comes before the first frame. The medium then models only the drivers' reports.
func (l *Live) HandOver(outside Outside) { l.outside = outside }

// Finish takes the fate of a frame that has been sent outside.
func (l *Live) Finish(f Frame, acked bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.medium.stations[0][f.From].contenders[f.Access]
	s.attempt = 1
	l.medium.report(time.Since(l.epoch), s, f, acked)
	l.arm()
}

// NewLive returns the scene's medium. Radios must not call back into it.
func NewLive(s scene.Scene, radios Radios) (*Live, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make the medium's timer: %w", err)
	}
	l := &Live{epoch: time.Now(), timer: os.NewFile(uintptr(fd), "timer"), medium: New(s, radios), nextHops: map[int]int{}}
	l.medium.world.setOut = math.MaxInt64
	return l, nil
}

// Send queues a frame. It reports false if the queue was full.
func (l *Live) Send(f Frame) bool {
	if l.outside != nil {
		l.outside.Send(f)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Since(l.epoch)
	l.medium.Advance(now)
	l.counts[f.Class]++
	l.loops.sent(f)
	if f.Class == Data && f.Access != BestEffort {
		l.urgentData++
	}
	if f.Size >= largeFrame && f.To > 0 {
		if last, sent := l.nextHops[f.From]; sent && last != f.To {
			l.changes++
		}
		l.nextHops[f.From] = f.To
	}
	defer l.arm()
	return l.outside != nil || l.medium.Send(now, f)
}

// Add schedules outages, whose times count from start.
func (l *Live) Add(start time.Time, outages ...scene.Outage) {
	for i := 0; l.outside != nil && i < len(outages); i++ {
		l.outside.Cut(outages[i], time.Until(start)+outages[i].At)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, o := range outages {
		o.At += start.Sub(l.epoch)
		l.medium.Add(o)
	}
}

// SetOut has the robot of a patrol begin to drive.
func (l *Live) SetOut(start time.Time) {
	if l.outside != nil {
		l.outside.SetOut(time.Until(start))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.medium.world.setOut = start.Sub(l.epoch)
}

// Qualities returns what a node's radios know.
func (l *Live) Qualities(node int) []LinkQuality {
	if l.outside != nil {
		return l.outside.Qualities(node)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.medium.Qualities(node, time.Since(l.epoch))
}

// Purge drops a node's frames for a neighbour, as Medium.Purge does.
func (l *Live) Purge(node, neighbour, flows int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.medium.Purge(node, neighbour, flows)
}

// Spoil schedules faults, whose times count from start.
func (l *Live) Spoil(start time.Time, faults ...scene.Fault) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range faults {
		f.At += start.Sub(l.epoch)
		l.medium.Spoil(f)
	}
}

// Counts returns how many frames of each class have been sent.
func (l *Live) Counts() [Classes]int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counts
}

// UrgentData returns how many of the data frames have taken the video or the voice queue.
func (l *Live) UrgentData() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.urgentData
}

// Loops returns how many frames of batman-adv have gone round in a circle.
func (l *Live) Loops() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.loops.count
}

// Airtime returns how long they have kept the air.
func (l *Live) Airtime() [Classes]time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.medium.Airtime()
}

// Wasted returns how long the attempts that had no ACK have kept it.
func (l *Live) Wasted() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.medium.Wasted()
}

// Reactions returns those to the outages so far.
func (l *Live) Reactions() []Reaction {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.medium.Reactions()
}

// TimeOf returns a moment in the medium's time.
func (l *Live) TimeOf(t time.Time) time.Duration { return t.Sub(l.epoch) }

// RouteChanges counts the times that a node has sent its large frames to
// another neighbour than before. It holds for one flow, under any protocol.
func (l *Live) RouteChanges() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.changes
}

// arm has the timer fire when the medium next has something to do.
func (l *Live) arm() {
	due, pending := l.medium.Due()
	if !pending || due == l.armed {
		return
	}
	l.armed = due
	if raw, err := l.timer.SyscallConn(); err == nil { // or else Run has ended
		wait := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(due-time.Since(l.epoch), 1)))}
		_ = raw.Control(func(fd uintptr) { _ = unix.TimerfdSettime(int(fd), 0, &wait, nil) })
	}
}

// Run plays the air until the context ends.
func (l *Live) Run(ctx context.Context) {
	context.AfterFunc(ctx, func() { _ = l.timer.Close() })
	for expiries := make([]byte, 8); ; {
		if _, err := l.timer.Read(expiries); err != nil {
			return
		}
		l.mu.Lock()
		l.medium.Advance(time.Since(l.epoch))
		l.armed = 0
		l.arm()
		l.mu.Unlock()
	}
}

// Restore ends the outages that have begun.
func (l *Live) Restore() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.medium.world.restore(time.Since(l.epoch))
}
