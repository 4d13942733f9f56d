package driverhooks

import (
	"bytes"
	"encoding/binary"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/driverhooks/feedback"
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/wire"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Probe sends the neighbour a frame whose fate will come as an event. It is a poll, which goes at the data rate and so cannot
// pass where data fails. Where no poll has been seen to get its status, an echo goes too.
func (d *Device) Probe(to mesh.MAC, addresses []netip.Addr) error {
	return d.ProbeWith(to, addresses, dataProbe)
}

// ProbeWith gives the poll a payload, which must be one that dot11.IsPoll knows.
func (d *Device) ProbeWith(to mesh.MAC, addresses []netip.Addr, payload []byte) error {
	d.mu.Lock()
	polls, reported := d.chooser.Polls, d.chooser.PollsWork() || (d.status != nil && d.chooser.Proven())
	d.mu.Unlock()
	switch {
	case d.meshForwards && d.radio != nil:
		return d.sendAction(to)
	case !polls:
		// On a bridge the neighbour may be on another port, where no frame has a status.
		return d.Echo(to, addresses)
	}
	if err := d.poll(to, payload); reported {
		return err
	}
	return d.count(d.sendEcho(to, addresses))
}

// trialFrame is longer than a poll, so that it can be told from one as ciphertext.
var trialFrame = append([]byte(dot11.Poll), bytes.Repeat([]byte{0xff}, sealedProbe)...)

// try sends the frames of a trial over a link that works, if one is due. Where batman-adv's own probes show that, it waits for traffic too.
func (d *Device) try(to mesh.MAC) {
	due := false
	d.note(func(c *feedback.Chooser) {
		due = (!c.Echoless || time.Since(d.polled) < time.Second) && c.Trying(time.Now())
	})
	for i := 0; due && i < feedback.TrialFrames; i++ {
		_ = d.count(d.frames.Send(to, trialFrame)) // one that cannot be sent fails this trial, and another follows
	}
}

// sendAction falls back on a poll, which keeps to the link unless the kernel has another path to the neighbour.
func (d *Device) sendAction(to mesh.MAC) error {
	if d.radio.acksAll.Load() {
		return d.poll(to, dataProbe)
	}
	if !d.radio.triedNobody.Swap(true) {
		// If it cannot be sent, the driver is believed.
		_ = d.radio.commands.SendFrame(d.stack.Radio.Index, dot11.NewProbe(d.radioMAC(), feedback.Nobody))
	}
	return d.count(d.radio.commands.SendFrame(d.stack.Radio.Index, dot11.NewProbe(d.radioMAC(), d.stationOf(to))))
}

// Echo asks the neighbour's kernel for an answer, which comes as Answered.
func (d *Device) Echo(to mesh.MAC, addresses []netip.Addr) error {
	trial := false
	d.note(func(c *feedback.Chooser) { trial = c.Echoing(time.Now()) })
	if trial {
		_ = d.poll(to, dataProbe) // one that cannot be sent gets no status, which is the finding
	}
	return d.count(d.sendEcho(to, addresses))
}

func (d *Device) poll(to mesh.MAC, payload []byte) error {
	d.note(func(c *feedback.Chooser) {
		d.polled = time.Now()
		// A working source leaves a healthy link's acknowledgements in the kernel, those of polls too.
		if d.radio != nil || c.WantsAll() {
			c.Polling()
		}
	})
	return d.count(d.polls.Send(to, payload))
}

func (d *Device) count(sendErr error) error {
	if sendErr == nil {
		d.probes.Add(1)
	}
	return sendErr
}

// openPolls opens a socket whose frames ask for their status. Some drivers report on no others.
func openPolls(iface *net.Interface) (*wire.Wire, error) {
	w, err := wire.Open(iface, dot11.Ulfra, false)
	if err == nil {
		wire.Prefer(w.Conn, unix.SOL_SOCKET, unix.SO_WIFI_STATUS, 1)
	}
	return w, err
}

// readPolls reads the socket's error queue, where each poll comes back with its status.
func (d *Device) readPolls(emit func(feedback.Event)) error {
	raw, err := d.polls.SyscallConn()
	if err != nil {
		return err
	}
	r := wire.NewReceiver(64, 256)
	return raw.Read(func(fd uintptr) bool {
		for {
			frame, control, err := r.Receive(fd, unix.MSG_ERRQUEUE)
			if err != nil {
				return false
			}
			messages, _ := unix.ParseSocketControlMessage(control)
			for _, m := range messages {
				if m.Header.Level != unix.SOL_SOCKET || m.Header.Type != unix.SCM_WIFI_STATUS || len(m.Data) < 4 || len(frame) < len(mesh.MAC{}) {
					continue
				}
				d.note((*feedback.Chooser).PollReported)
				if binary.NativeEndian.Uint32(m.Data) != 0 {
					emit(feedback.Event{Neighbour: mesh.MAC(frame), Kind: feedback.Acked})
				} else {
					emit(feedback.Event{Neighbour: mesh.MAC(frame), Kind: feedback.Failed, Probe: true})
				}
			}
		}
	})
}
