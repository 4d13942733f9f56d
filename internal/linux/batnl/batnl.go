// Package batnl reads batman-adv's devices and its table of originators from the kernel. It changes nothing.
package batnl

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"

	"github.com/ulfra/ulfra/internal/base/mesh"
	"github.com/ulfra/ulfra/internal/proto/batadv"
)

// From the kernel's batman_adv.h.
const (
	getMesh, getOriginators = 1, 8

	attrAlgorithm, attrDevice, attrInterface, attrInterfaceName, attrOwn = 2, 3, 6, 7, 8
	attrOriginator, attrBest, attrNeighbour, attrQuality, attrThroughput = 9, 22, 24, 25, 26
)

// MaxRoutes is how many rows of the table are kept. Past that, only the routes in use are.
const MaxRoutes = 16384

// Conn asks about one device. It is safe for concurrent use.
type Conn struct {
	conn   *genetlink.Conn
	family genetlink.Family
	device int
	// interfaces gives the index for a name, which is all that older kernels tell under BATMAN_V.
	interfaces map[string]int
}

// Dial takes the index of the batman-adv device, and those of the hard interfaces by their names.
func Dial(device int, interfaces map[string]int) (*Conn, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	family, err := conn.GetFamily("batadv")
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("cannot speak to batman-adv: %w", err)
	}
	return &Conn{conn, family, device, interfaces}, nil
}

// Close closes the socket.
func (c *Conn) Close() { _ = c.conn.Close() }

func (c *Conn) ask(command uint8, flags netlink.HeaderFlags) ([]genetlink.Message, error) {
	data, _ := netlink.MarshalAttributes([]netlink.Attribute{{
		Type: attrDevice, Data: binary.NativeEndian.AppendUint32(nil, uint32(c.device)),
	}})
	return c.conn.Execute(genetlink.Message{Header: genetlink.Header{Command: command, Version: c.family.Version}, Data: data},
		c.family.ID, netlink.Request|flags)
}

// Table returns what the kernel has now.
func (c *Conn) Table() (t batadv.Table, err error) {
	device, err := c.ask(getMesh, 0)
	if err != nil || len(device) == 0 {
		return t, err
	}
	t = parseDevice(device[0].Data)
	rows, err := c.ask(getOriginators, netlink.Dump)
	for _, row := range rows {
		if r := parseRoute(row.Data, c.interfaces); r.Originator.IsUnicast() && (r.Best || len(t.Routes) < MaxRoutes) {
			t.Routes = append(t.Routes, r)
		}
	}
	return t, err
}

func attributes(data []byte) []netlink.Attribute {
	all, _ := netlink.UnmarshalAttributes(data) // a row that cannot be read names nothing
	return all
}

func text(a netlink.Attribute) string { return strings.TrimRight(string(a.Data), "\x00") }

func address(a netlink.Attribute) (mac mesh.MAC) {
	copy(mac[:], a.Data)
	return mac
}

func parseDevice(data []byte) (t batadv.Table) {
	for _, a := range attributes(data) {
		switch a.Type {
		case attrAlgorithm:
			t.Algorithm = text(a)
		case attrOwn:
			t.Own = address(a)
		}
	}
	return t
}

func parseRoute(data []byte, interfaces map[string]int) (r batadv.Route) {
	for _, a := range attributes(data) {
		switch isWord := len(a.Data) == 4; {
		case a.Type == attrOriginator:
			r.Originator = address(a)
		case a.Type == attrNeighbour:
			r.NextHop = address(a)
		case a.Type == attrBest:
			r.Best = true
		case a.Type == attrInterface && isWord:
			r.Interface = int(binary.NativeEndian.Uint32(a.Data))
		case a.Type == attrInterfaceName && r.Interface == 0:
			r.Interface = interfaces[text(a)]
		case a.Type == attrThroughput && isWord:
			r.Metric = binary.NativeEndian.Uint32(a.Data)
		case a.Type == attrQuality && len(a.Data) == 1:
			r.Metric = uint32(a.Data[0])
		}
	}
	return r
}
