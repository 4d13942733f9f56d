package batnl

import (
	"testing"

	"github.com/mdlayher/netlink"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

func FuzzParseRoute(f *testing.F) {
	e := netlink.NewAttributeEncoder()
	e.Bytes(attrOriginator, []byte{2, 0, 0, 0, 0, 9})
	e.String(attrInterfaceName, "w0")
	e.Uint32(attrThroughput, 5400)
	e.Flag(attrBest, true)
	row, _ := e.Encode()
	interfaces := map[string]int{"w0": 4}
	if got := parseRoute(row, interfaces); got != (batadv.Route{Originator: mesh.MAC{2, 0, 0, 0, 0, 9}, Interface: 4, Metric: 5400, Best: true}) {
		f.Errorf("%+v", got)
	}
	f.Add(row)
	f.Fuzz(func(t *testing.T, data []byte) {
		if r := parseRoute(data, interfaces); len(parseDevice(data).Algorithm) > len(data) || (r.Originator.IsUnicast() && len(data) < 5) {
			t.Errorf("%+v", r)
		}
	})
}
