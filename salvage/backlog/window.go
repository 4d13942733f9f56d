package backlog

import (
	"hash/crc32"
	"math"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/rate"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

// A window keeps released packets from filling a radio's queue, in which every neighbour's frames
// wait together. It serves drivers that report each frame.

// How many released frames may await their status.
const (
	// Wide leaves most of a radio's queue to other traffic, and is enough to aggregate.
	Wide = 32
	// Narrow is for a poor link, where each frame may take all its retries. It just keeps the radio busy.
	Narrow = 3
)

// Resends is a poor link's budget for failed frames: about a tenth of the airtime of 802.11g.
var Resends = rate.Limit{Burst: 24, Interval: time.Second / 12}

// remembered is how many of the last frames can be recognised when they fail.
const remembered = 4 * Wide

// A fast link may turn suspect often though nearly all its frames arrive. If so few of a sample fail,
// it is left to the kernel for a while: to take all its packets would cost more than they do.
const sample, fewFailures = 64, 2

// Window counts the released frames of one link that the radio still has. A nil Window has room for all.
type Window struct {
	Poor bool

	counting bool
	inFlight int
	news     time.Time // of the last status, or of the first frame after a pause
	began    time.Time
	sent     []uint32 // the digests of the last frames, newest first
	resends  rate.Bucket

	statuses, failures int // of the sample
	reprieved          time.Time
}

// IsPoor reports whether all of the link's packets go through the window.
func (w *Window) IsPoor() bool { return w != nil && w.Poor }

// Room returns how many frames of a backlog may be sent now. One that fits is not counted, since counting costs a wake for each frame.
func (w *Window) Room(now time.Time, backlog int) int {
	if w == nil || (!w.counting && !w.Poor && backlog <= Wide) {
		return math.MaxInt
	}
	if !w.counting {
		w.counting = true
		w.news = now
		w.began = now
		w.sent = nil
	}
	return max(w.size()-w.inFlight, 0)
}

func (w *Window) size() int {
	if w.Poor {
		return Narrow
	}
	return Wide
}

// Sent takes a place.
func (w *Window) Sent(now time.Time, packet []byte) {
	if w == nil || !w.counting {
		return
	}
	if w.inFlight == 0 {
		w.news = now
	}
	w.inFlight++
	w.sent = slices.Insert(w.sent[:min(len(w.sent), remembered-1)], 0, digest(packet))
}

// digest leaves out what forwarding and NAT change.
func digest(packet []byte) uint32 {
	h, err := ippacket.Parse(packet)
	if err != nil || h.Length < h.Offset+8 {
		return 0
	}
	body := packet[h.Offset:h.Length]
	if h.Protocol == ippacket.TCP && len(body) >= 20 {
		return crc32.Update(crc32.ChecksumIEEE(body[4:16]), crc32.IEEETable, body[20:])
	}
	return crc32.ChecksumIEEE(body[8:])
}

// MayResend reports whether a failed frame is worth the airtime, and if so spends it.
func (w *Window) MayResend(now time.Time) bool { return !w.IsPoor() || w.resends.Allow(now, Resends) }

// Reported gives a place back. An acknowledgement may be for a probe, or for a frame from before the count,
// and so the count drifts. A failed frame's packet corrects it, since just those sent after it still wait.
func (w *Window) Reported(now time.Time, failed []byte) {
	if !w.counting {
		return
	}
	if w.inFlight > 0 {
		w.inFlight, w.news = w.inFlight-1, now
	}
	w.judge(now, failed != nil)
	if failed == nil {
		return
	}
	if behind := slices.Index(w.sent, digest(failed)); behind >= 0 {
		w.inFlight, w.began = behind, time.Time{}
	} else if w.Poor && now.Sub(w.began) < drainTime {
		// It is from before the count, so all that were counted still wait.
		// On any other link it may be a later one, which the kernel has sent by itself.
		w.inFlight = len(w.sent)
	}
}

func (w *Window) judge(now time.Time, failed bool) {
	w.statuses++
	if failed {
		w.failures++
	}
	if w.statuses < sample {
		return
	}
	if w.Poor && w.failures <= fewFailures {
		w.reprieved = now
	}
	w.statuses, w.failures = 0, 0
}

// IsReprieved reports whether the link is not to be taken for poor, however often it turns suspect.
func (w *Window) IsReprieved(now time.Time) bool { return now.Sub(w.reprieved) < reprieve }

// IsCounting reports whether the link's acknowledgements are needed.
func (w *Window) IsCounting() bool { return w.counting }

// Deadline returns when Tick is due, or zero.
func (w *Window) Deadline() time.Time {
	if !w.counting {
		return time.Time{}
	}
	return w.news.Add(statusTimeout)
}

// Tick stops counting once no status has come for a while. It reports whether that has held packets up.
func (w *Window) Tick(now time.Time) (stalled bool) {
	if w.counting && !now.Before(w.Deadline()) {
		stalled = w.inFlight >= w.size()
		w.counting, w.inFlight = false, 0
	}
	return stalled
}
