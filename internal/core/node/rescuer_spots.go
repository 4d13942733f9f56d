package node

import (
	"net/netip"
	"time"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/core/spot"
	"github.com/ulfra/ulfra/monitor"
	"github.com/ulfra/ulfra/veto"
)

// This file joins the spot checks to the node. Under 802.11s there are none, since its log shows stations and no links.

func (r *rescuer) newSpotChecker() *spot.Checker {
	return spot.New(spot.Config{
		MayCheck: func(link mesh.Link) bool {
			isKept := r.isLogged(link.Interface) && !r.sensing.Log.Resting
			return isKept && r.profile.Layer != MeshPoint && r.links.IsCalm(link) && r.receipts.Cooperates(link)
		},
		AddressesOf: r.links.Addresses,
		IsProbed:    r.links.AwaitsEcho,
		IsCrowded: func(link mesh.Link) bool {
			row, _ := r.links.Row(link)
			return r.links.IsCrowded(link.Interface) || r.trends.IsContended(link) || row.Poor || row.Marginal
		},
		OwnAddresses: func() []netip.Addr { return r.table.OwnAddresses() },
		DutyTo:       func(now time.Time, from mesh.Link, flow mesh.Flow) spot.Duty { return r.dutyTo(now, from, flow) },
		Echoless:     r.profile.Layer == Batman,
	})
}

// takeSpotMessage reports false for a frame of any other kind. A stranger learns only what has become of its own packets.
func (r *rescuer) takeSpotMessage(now time.Time, f PeerFrame) bool {
	if !spot.IsMessage(f.Data) {
		return false
	}
	m, err := spot.Parse(f.Data)
	if err != nil {
		r.malformed++
		return true
	}
	if r.isLogged(f.From.Interface) && r.spots.Receive(now, f.From, m) {
		r.links.Confirmed(now, f.From)
	}
	return true
}

func (r *rescuer) forgetDownLinks(verdicts monitor.Work) {
	for _, e := range verdicts.Events {
		if e.Verdict == veto.Declared || e.Forgotten {
			r.spots.Forget(e.Link)
		}
	}
}

func (r *rescuer) stepSpots(now time.Time) {
	work := r.spots.Step(now)
	r.readings.Samples, r.readings.Sightings = work.Samples, work.Sightings
	r.messages.Canaries, r.messages.Spots = work.Canaries, work.Sends
	r.spotFrames += uint64(len(work.Canaries) + len(work.Sends))
	for _, link := range work.Silent {
		r.links.Unanswering(now, link)
		r.stepAt = now
	}
	for _, link := range work.Changed {
		finding, isAvoided := r.spots.Verdict(link)
		r.setAvoided(now, link, isAvoided)
		if row, known := r.links.Row(link); known && row.State != veto.Down {
			r.setFinding(now, link, r.describeRow(row), finding)
		}
	}
	r.setRefuses(now, r.spots.Refuses())
}
