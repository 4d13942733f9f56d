package nl80211

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/driverhooks/feedback"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// Station is a neighbour's transmit counters.
type Station struct {
	MAC                      [6]byte
	Packets, Retries, Failed dot11.Counter
	Signal                   int8 // in dBm, or zero
	IsPeer                   bool // its 802.11s peering is established
	// MeanSignal is that of its last frames, and MeanAckSignal that of its last acknowledgements. Few drivers give the second.
	MeanSignal, MeanAckSignal int8
	Bitrate                   int           // in kbit/s, or zero
	Inactive                  time.Duration // since it was last heard
}

// FailuresSince returns how many frames have failed since an earlier dump. A failure
// takes several retries, so a driver that shows as many of the first as of the
// second is counting retries among them, as mt7915 does.
func (s Station) FailuresSince(last Station) uint32 {
	failed := s.Failed.Since(last.Failed)
	if s.Retries.Known && s.Failed.Value >= s.Retries.Value {
		failed -= min(failed, s.Retries.Since(last.Retries))
	}
	return failed
}

// QualitySince returns what has been measured of the station's link since an earlier dump.
// Acknowledgements tell the signal where they can, since little else may come from a neighbour that is only sent to.
func (s Station) QualitySince(last Station) feedback.Quality {
	const most = 1 << 20
	q := feedback.Quality{Signal: int(s.MeanSignal), Bitrate: s.Bitrate}
	if last.Packets.Known {
		q.Frames, q.Retries = int(min(s.Packets.Since(last.Packets), most)), int(min(s.Retries.Since(last.Retries), most))
	}
	if q.Frames > 0 && s.MeanAckSignal < 0 {
		q.Signal = int(s.MeanAckSignal)
	}
	return q
}

// Pace spaces out station dumps by what they cost. On some drivers each asks the firmware about every station, with the radio's locks held.
// Its zero value has seen none.
type Pace struct{ last [3]time.Duration }

// dumpShare is the part of the time that dumps may take, as its inverse.
const dumpShare = 20

// After takes the time of a dump, and returns how long the next must wait.
// It goes by the quickest of the last few: a busy processor slows one, and firmware all.
func (p *Pace) After(took time.Duration) time.Duration {
	p.last = [...]time.Duration{took, p.last[0], p.last[1]}
	return (dumpShare - 1) * slices.Min(p.last[:])
}

// Stations lists the stations of an interface.
func (c *Conn) Stations(iface int) ([]Station, error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_STATION, iface, netlink.Dump, nil)
	var stations []Station
	for _, reply := range replies {
		if s, ok := parseStation(reply.Data); ok {
			stations = append(stations, s)
		}
	}
	return stations, err
}

func parseStation(b []byte) (s Station, ok bool) {
	a := parse(b)
	info := parse(a[unix.NL80211_ATTR_STA_INFO])
	s.Packets.Value, s.Packets.Known = info.uint32(unix.NL80211_STA_INFO_TX_PACKETS)
	s.Retries.Value, s.Retries.Known = info.uint32(unix.NL80211_STA_INFO_TX_RETRIES)
	s.Failed.Value, s.Failed.Known = info.uint32(unix.NL80211_STA_INFO_TX_FAILED)
	s.IsPeer = info.uint8(unix.NL80211_STA_INFO_PLINK_STATE) == unix.NL80211_PLINK_ESTAB
	s.Signal = int8(info.uint8(unix.NL80211_STA_INFO_SIGNAL))
	s.MeanSignal = int8(info.uint8(unix.NL80211_STA_INFO_SIGNAL_AVG))
	s.MeanAckSignal = int8(info.uint8(unix.NL80211_STA_INFO_ACK_SIGNAL_AVG))
	const bitrateUnit, mostUnits = 100, 1 << 20
	units, _ := parse(info[unix.NL80211_STA_INFO_TX_BITRATE]).uint32(unix.NL80211_RATE_INFO_BITRATE32)
	inactive, _ := info.uint32(unix.NL80211_STA_INFO_INACTIVE_TIME)
	s.Bitrate, s.Inactive = int(min(units, mostUnits))*bitrateUnit, time.Duration(inactive)*time.Millisecond
	s.MAC, ok = a.mac()
	return s, ok
}
