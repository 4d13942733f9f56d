package linux

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/layer2"
	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/linux/batnl"
	"github.com/ulfra/ulfra/internal/linux/bpf/steer"
	"github.com/ulfra/ulfra/internal/linux/nl80211"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

// This file is the host of a mesh at layer 2.

// openSteering may fail under 802.11s, whose frames can be sent again and whose paths repaired without it.
func (h *Host) openSteering() (err error) {
	if !h.profile.Steers {
		return nil
	}
	var interfaces []steer.Interface
	hasRadio := slices.ContainsFunc(h.profile.Interfaces, func(i node.Interface) bool { return !i.Wired })
	for i, d := range h.devices {
		interfaces = append(interfaces, steer.Interface{Interface: d.log.iface, Optional: hasRadio && h.profile.Interfaces[i].Wired})
	}
	skip := func(cause error) { h.log.Warn(fmt.Sprintf("%v; its frames are neither held nor steered", cause)) }
	if h.steering, err = steer.Open(interfaces, h.profile.Layer == node.Batman, skip); err != nil {
		if h.profile.Layer == node.Batman {
			return err
		}
		h.profile.Steers = false
		h.log.Info(fmt.Sprintf("%v; those that a failure catches are only sent again", err))
		return nil
	}
	h.undo = append(h.undo, h.steering.Close)
	for _, d := range h.devices {
		err = errors.Join(err, d.port.Listen())
	}
	return err
}

// SetSteering implements node.Host.
func (h *Host) SetSteering(s layer2.Steering) {
	if !h.profile.Steers {
		return
	}
	if err := h.steering.Set(s); err != nil {
		h.log.Debug("cannot steer frames", "error", err)
	}
}

// mendSteering is called under traffic.
func (h *Host) mendSteering() {
	now := time.Now()
	if !h.profile.Steers || now.Before(h.nextMend) {
		return
	}
	h.nextMend = now.Add(mendInterval)
	if mended, err := h.steering.Mend(); err != nil {
		h.log.Warn("cannot put our filters of traffic control back; frames are neither held nor steered there", "error", err)
	} else if mended {
		h.log.Warn("our filters of traffic control were removed; ulfrad has put them back")
	}
}

func (d *device) readFrames(ctx context.Context, post func(node.Input)) error {
	defer context.AfterFunc(ctx, d.port.StopReading)()
	err := d.port.Read(func(f layer2.Frame) {
		if f.To.MAC.IsUnicast() {
			post(node.HeldFrame(f))
			return
		}
		in := node.OriginatorMessages{From: mesh.Link{Interface: d.Index()}}
		if f.Arriving {
			in.From.MAC = f.From
		}
		var err error
		if in.Messages, err = batadv.ParseMessages(f.Data); err != nil {
			post(node.MalformedFrame{})
		}
		post(in)
	})
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("%s: %w", d.name, err)
}

func (h *Host) openOriginators() (err error) {
	if h.profile.Layer != node.Batman {
		return nil
	}
	indexes := map[string]int{}
	for _, iface := range h.profile.Interfaces {
		indexes[iface.Name] = iface.Index
	}
	if h.originators, err = batnl.Dial(h.config.BatmanDevice, indexes); err == nil {
		h.onClose(h.originators.Close)
	}
	return err
}

// ReadOriginators posts batman-adv's table. It is for any goroutine but the loop's: a large mesh's takes long to read.
func (h *Host) ReadOriginators() {
	began := time.Now()
	table, _ := h.originators.Table() // a device that is down has no routes
	h.config.Post(node.Originators{Began: began, Table: table})
}

// followOriginators reads the table when it is asked for, and spaces the readings out by their cost.
func (h *Host) followOriginators(ctx context.Context) {
	for pace := (nl80211.Pace{}); ; {
		began := time.Now()
		h.ReadOriginators()
		rested := time.After(pace.After(time.Since(began)))
		select {
		case <-ctx.Done():
			return
		case <-h.originatorsWanted:
		}
		select {
		case <-ctx.Done():
			return
		case <-rested:
		}
	}
}
