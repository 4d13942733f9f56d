package driverhooks

import (
	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/linux/bpf/txhook"
	"github.com/ulfra/ulfra/internal/proto/dot11"
)

// hookReader reads the fate of each sent frame from the eBPF hook.
type hookReader struct {
	*txhook.Hook
	own mesh.MAC
}

func (d *Device) openHook(ways ...txhook.Attachment) (reason string, err error) {
	hook, err := txhook.Open(d.stack.Radio, ways...)
	if err != nil {
		return "", err
	}
	d.status, d.readers = hookReader{hook, d.radioMAC()}, append(d.readers, hook)
	return "reports each frame, by " + string(hook.Attached), nil
}

func (h hookReader) filter(watched []mesh.MAC, all bool) error {
	stations := make([][6]byte, len(watched))
	for i, mac := range watched {
		stations[i] = mac
	}
	return h.Filter(stations, all)
}

func (h hookReader) read(handle func(fate)) error {
	return h.Read(func(r txhook.Report) { handle(hookFate(r, h.own)) })
}

func hookFate(r txhook.Report, own mesh.MAC) fate {
	f := fate{dropped: r.Fate == txhook.Dropped, failed: r.Fate == txhook.Failed || r.Fate == txhook.Dropped}
	missing := max(r.Length-len(r.Frame), 0)
	var err error
	switch {
	case len(r.Frame) == 0:
		f.Frame, f.frameless = dot11.Frame{Receiver: r.Station, Transmitter: own, IsData: true}, true
	case len(r.Frame) >= 12 && mesh.MAC(r.Frame[6:]) == own:
		f.Frame, err = dot11.ParseEthernet(r.Frame) // the radio adds its own header
	default:
		f.Frame, err = dot11.ParseFrame(r.Frame)
	}
	if f.Sealed > 0 {
		f.Sealed += missing
	}
	if missing > 0 && f.EtherType != dot11.Ulfra { // the start of one of ours tells its kind
		f.Payload = nil
	}
	f.NoAck, f.malformed = f.NoAck || r.Fate == txhook.Unasked, err != nil
	return f
}
