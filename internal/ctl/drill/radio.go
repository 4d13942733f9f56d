// Package drill tests one radio, and one of its links. It needs no daemon but to cut that link.
package drill

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/ulfra/ulfra/driverhooks"
	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/control"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/linux/stacked"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// What is sent. All of it takes about a tenth of a second of airtime.
const (
	Polls, PlainFrames, FramesToNobody = 10, 64, 3

	pollWait, failWait = 150 * time.Millisecond, 700 * time.Millisecond
)

// Behaviour is what a driver tells of the frames that it sends.
type Behaviour string

// The behaviours.
const (
	GivesBack Behaviour = "gives every frame back with its fate"
	TellsAll  Behaviour = "tells the fate of every frame, and keeps the frame"
	Samples   Behaviour = "reports on the frames that ask, and on few others"
	TellsAsks Behaviour = "reports on the frames that ask" // the others could not be seen
	Silent    Behaviour = "reports nothing"
	NoRadio   Behaviour = "is of a cable or a tunnel, and reports nothing of any radio beyond it"
)

// Radio is what the first part of a drill has found.
type Radio struct {
	Driver    string    `json:"driver"`
	Behaviour Behaviour `json:"behaviour"`
	// Of the Polls, so many had a status, and so many of those had failed.
	PollsReported int                  `json:"polls_reported"`
	PollsFailed   int                  `json:"polls_failed"`
	PollTime      control.Milliseconds `json:"poll_ms"`
	// Of the PlainFrames, so many were reported by the Source. With none, Unseen says why.
	PlainReported int    `json:"plain_reported"`
	Source        string `json:"source,omitempty"`
	Unseen        string `json:"unseen,omitempty"`
	// FailsAfter is zero if no frame to nobody was reported as failed.
	FailsAfter     control.Milliseconds `json:"fails_after_ms"`
	AcksManagement bool                 `json:"acknowledges_management_frames"`
}

type examination struct {
	Radio
	iface, lower *net.Interface
	device       *driverhooks.Device
	events       chan feedback.Event
}

// Examine sends frames that no neighbour acts on.
// It reads a monitor interface if it is given one, and makes one only where that does no harm.
func Examine(ctx context.Context, iface *net.Interface, neighbour mesh.MAC, monitor string) (Radio, error) {
	e := &examination{iface: iface, lower: stacked.Under(iface).Radio, events: make(chan feedback.Event, 4*PlainFrames)}
	e.Driver = stacked.Driver(e.lower.Name)
	if err := e.open(monitor); err != nil {
		return e.Radio, err
	}
	defer e.device.Close()
	if e.Behaviour == NoRadio {
		return e.Radio, nil
	}
	running, stop := context.WithCancel(ctx)
	ended := make(chan error)
	go func() {
		ended <- e.device.Run(running, func(event feedback.Event) {
			if (event.Kind == feedback.Acked || event.Kind == feedback.Failed) && event.Late == 0 {
				select {
				case e.events <- event:
				default:
				}
			}
		})
	}()
	err := e.run(ctx, neighbour)
	stop()
	<-ended
	return e.Radio, err
}

// open takes the best source that there is, as auto would.
func (e *examination) open(monitor string) (err error) {
	if ulfrads := fmt.Sprint("ulfra", e.iface.Index); monitor == "" {
		if _, err := net.InterfaceByName(ulfrads); err == nil {
			monitor = ulfrads
		}
	}
	if e.device, err = driverhooks.Open(driverhooks.Config{Interface: e.iface.Name,
		MonitorInterface: monitor, Addressless: true}); err != nil {
		return err
	}
	switch chosen := e.device.Status(); chosen.Source {
	case feedback.Bus:
		e.Behaviour = NoRadio
	case feedback.EBPF, feedback.Monitor:
		e.Source = string(chosen.Source)
	default:
		e.Unseen, _, _ = strings.Cut(chosen.Reason, "; using ")
	}
	return nil
}

// await counts the reports on a neighbour, until it has enough or the time is up, and returns the first.
func (e *examination) await(ctx context.Context, neighbour mesh.MAC, enough int, wait time.Duration) (first feedback.Event, count int) {
	for limit := time.After(wait); count < enough; {
		select {
		case event := <-e.events:
			if event.Neighbour == neighbour {
				count++
				if count == 1 {
					first = event
				}
			}
		case <-limit:
			return first, count
		case <-ctx.Done():
			return first, count
		}
	}
	return first, count
}

// poll returns how long its status took, which is zero if none came.
func (e *examination) poll(ctx context.Context, to mesh.MAC, wait time.Duration) (took time.Duration, failed bool) {
	e.await(ctx, to, cap(e.events), 20*time.Millisecond) // a status may come by two ways
	sent := time.Now()
	_ = e.device.Probe(to, nil) // then it has no status
	event, count := e.await(ctx, to, 1, wait)
	if count == 0 {
		return 0, false
	}
	return max(event.Time.Sub(sent), time.Microsecond), event.Kind == feedback.Failed
}

func median(times []time.Duration) control.Milliseconds {
	if len(times) == 0 {
		return 0
	}
	return control.InMilliseconds(slices.Sorted(slices.Values(times))[len(times)/2])
}

func (e *examination) run(ctx context.Context, neighbour mesh.MAC) error {
	if err := e.device.Watch([]mesh.MAC{neighbour}); err != nil {
		return err
	}
	var times []time.Duration
	for range Polls {
		if took, failed := e.poll(ctx, neighbour, pollWait); failed {
			e.PollsReported, e.PollsFailed = e.PollsReported+1, e.PollsFailed+1
		} else if took > 0 {
			e.PollsReported, times = e.PollsReported+1, append(times, took)
		}
	}
	e.PollTime = median(times)
	// The frames to a neighbour that is not there would each take all their retries.
	if e.Source != "" && e.PollsFailed < Polls {
		if err := e.sendPlain(ctx, neighbour); err != nil {
			return err
		}
	}
	e.tryNobody(ctx)
	switch {
	case 4*e.PlainReported >= 3*PlainFrames && e.device.KeepsFrames():
		e.Behaviour = TellsAll
	case 4*e.PlainReported >= 3*PlainFrames:
		e.Behaviour = GivesBack
	case e.PollsReported == 0:
		e.Behaviour = Silent
	case e.Source == "" || e.PollsFailed == Polls:
		e.Behaviour = TellsAsks
	default:
		e.Behaviour = Samples
	}
	return ctx.Err()
}

// sendPlain is quick, so that the reports on a running daemon's polls are few beside its own.
func (e *examination) sendPlain(ctx context.Context, neighbour mesh.MAC) error {
	const burst = 8
	plain, err := wire.OpenSender(e.iface, dot11.Ulfra)
	if err != nil {
		return err
	}
	defer func() { _ = plain.Close() }()
	e.await(ctx, neighbour, cap(e.events), 20*time.Millisecond)
	for range PlainFrames / burst {
		for range burst {
			_ = plain.Send(neighbour, []byte(dot11.Poll+"\xff")) // then it is not reported
		}
		_, count := e.await(ctx, neighbour, burst, 30*time.Millisecond)
		e.PlainReported += count
	}
	_, late := e.await(ctx, neighbour, PlainFrames-e.PlainReported, 100*time.Millisecond)
	e.PlainReported += late
	return nil
}

// tryNobody sends a management frame, and polls but under 802.11s, which would flood the mesh in search of a path for them.
func (e *examination) tryNobody(ctx context.Context) {
	var times []time.Duration
	mode := nl80211.NotWireless
	if radio, err := nl80211.Dial(); err == nil {
		defer func() { _ = radio.Close() }()
		mode, _ = radio.Mode(e.lower.Index)
		if took, acked := e.manage(radio); acked {
			e.AcksManagement = true
		} else if took > 0 && mode == nl80211.MeshPoint {
			times = append(times, took)
		}
	}
	for i := 0; i < FramesToNobody && mode != nl80211.MeshPoint; i++ {
		if took, failed := e.poll(ctx, feedback.Nobody, failWait); failed {
			times = append(times, took)
		}
	}
	e.FailsAfter = median(times)
}

// manage returns no time if the frame had no status.
func (e *examination) manage(radio *nl80211.Conn) (took time.Duration, acked bool) {
	listener, err := nl80211.Dial()
	if err != nil {
		return 0, false
	}
	defer time.AfterFunc(failWait, func() { _ = listener.Close() }).Reset(0)
	if listener.Subscribe() != nil {
		return 0, false
	}
	sent := time.Now()
	for err = radio.SendFrame(e.lower.Index, dot11.NewProbe([6]byte(e.lower.HardwareAddr), feedback.Nobody)); err == nil; {
		var events []nl80211.Event
		events, err = listener.Events()
		if i := slices.IndexFunc(events, func(event nl80211.Event) bool {
			return event.Interface == e.lower.Index && event.MAC == feedback.Nobody
		}); i >= 0 {
			return time.Since(sent), events[i].Kind == nl80211.ProbeAcked
		}
	}
	return 0, false
}
