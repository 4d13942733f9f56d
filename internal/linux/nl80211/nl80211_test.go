package nl80211

import (
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/proto/dot11"
)

var mac = [6]byte{2, 0, 0, 0, 0, 2}

func encode(attributes ...netlink.Attribute) []byte {
	b, err := netlink.MarshalAttributes(attributes)
	if err != nil {
		panic(err)
	}
	return b
}

func attribute(kind uint16, data ...byte) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: data}
}

func oddStation() []byte {
	info := encode(attribute(unix.NL80211_STA_INFO_TX_RETRIES, 1), attribute(unix.NL80211_STA_INFO_TX_FAILED, 7, 7, 7, 7))
	return encode(attribute(unix.NL80211_ATTR_MAC, mac[:]...), attribute(unix.NL80211_ATTR_STA_INFO, append(info, 0xff, 0xff, 1, 0)...))
}

func TestAMalformedAttributeCostsOnlyItself(t *testing.T) {
	if s, ok := parseStation(oddStation()); !ok || s != (Station{MAC: mac, Failed: dot11.Counter{Value: 0x07070707, Known: true}}) {
		t.Errorf("%+v, %v", s, ok)
	}
}

func TestCounters(t *testing.T) {
	known := func(v uint32) dot11.Counter { return dot11.Counter{Value: v, Known: true} }
	if wrap, reset, absent := known(1).Since(known(1<<32-1)), known(0).Since(known(9)), known(9).Since(dot11.Counter{}); wrap != 2 || reset != 0 || absent != 0 {
		t.Errorf("wrap %d, reset %d, absent %d", wrap, reset, absent)
	}
}

func TestEvents(t *testing.T) {
	station, probe := attribute(unix.NL80211_ATTR_MAC, mac[:]...), attribute(unix.NL80211_ATTR_FRAME, dot11.NewProbe([6]byte{}, mac)...)
	cqm := func(kind uint16) netlink.Attribute {
		return attribute(unix.NL80211_ATTR_CQM, encode(attribute(kind, 50, 0, 0, 0))...)
	}
	for i, c := range []struct {
		command uint8
		data    []byte
		want    EventKind
	}{
		{unix.NL80211_CMD_NEW_STATION, encode(station), StationAdded},
		{unix.NL80211_CMD_DEL_STATION, encode(station), StationDeleted},
		{unix.NL80211_CMD_DEL_STATION, nil, 0},
		{unix.NL80211_CMD_NOTIFY_CQM, encode(station, cqm(unix.NL80211_ATTR_CQM_PKT_LOSS_EVENT)), PacketLoss},
		{unix.NL80211_CMD_NOTIFY_CQM, encode(station, cqm(unix.NL80211_ATTR_CQM_RSSI_THRESHOLD_EVENT)), 0},
		{unix.NL80211_CMD_FRAME_TX_STATUS, encode(probe), ProbeFailed},
		{unix.NL80211_CMD_FRAME_TX_STATUS, encode(probe, attribute(unix.NL80211_ATTR_ACK)), ProbeAcked},
		{unix.NL80211_CMD_FRAME_TX_STATUS, encode(attribute(unix.NL80211_ATTR_FRAME, probe.Data[:26]...)), 0},
	} {
		e, ok := parseEvent(genetlink.Message{Header: genetlink.Header{Command: c.command}, Data: c.data})
		if ok != (c.want != 0) || (ok && (e.Kind != c.want || e.MAC != mac)) {
			t.Errorf("case %d: %+v, %v", i, e, ok)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(uint8(unix.NL80211_CMD_NEW_STATION), oddStation())
	f.Fuzz(func(t *testing.T, command uint8, data []byte) {
		_, isStation := parseStation(data)
		if _, isPath := parsePath(data); isPath != isStation {
			t.Fatal("both are named by their MAC address")
		}
		e, isEvent := parseEvent(genetlink.Message{Header: genetlink.Header{Command: command}, Data: data})
		if isEvent && e.Kind <= PacketLoss && !isStation {
			t.Fatalf("%+v names no station", e)
		}
	})
}

func TestRetriesInTheFailedCounterAreNoFailures(t *testing.T) {
	station := func(retries, failed uint32) Station {
		return Station{Retries: dot11.Counter{Value: retries, Known: true}, Failed: dot11.Counter{Value: failed, Known: true}}
	}
	for name, c := range map[string]struct {
		last, now Station
		want      uint32
	}{
		"retries, counted twice": {station(50, 52), station(59, 61), 0}, "and a failure among them": {station(50, 52), station(59, 62), 1},
		"an honest driver": {station(50, 2), station(59, 3), 1}, "one that counts no retries": {station(0, 2), station(0, 3), 1},
	} {
		if got := c.now.FailuresSince(c.last); got != c.want {
			t.Errorf("%s: %d failures", name, got)
		}
	}
}

func TestDumpsAreSpacedByWhatTheyUsuallyCost(t *testing.T) {
	var pace Pace
	var waits []time.Duration
	for _, took := range []time.Duration{1, 1, 1, 500, 1, 100, 100, 100} {
		waits = append(waits, pace.After(took))
	}
	if want := []time.Duration{0, 0, 19, 19, 19, 19, 19, 1900}; !slices.Equal(waits, want) {
		t.Errorf("got %d, want %d", waits, want)
	}
}
