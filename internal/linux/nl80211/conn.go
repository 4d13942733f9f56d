// Package nl80211 speaks the commands of the kernel's wireless API that ulfra uses.
package nl80211

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ErrNotWireless means that nl80211 is absent, or does not know the interface.
var ErrNotWireless = errors.New("not a wireless device")

// Conn is one nl80211 socket. Use one for commands and another for events.
type Conn struct {
	socket *netlink.Conn
	conn   *genetlink.Conn
	family genetlink.Family
}

// Dial opens a socket in the caller's network namespace.
func Dial() (*Conn, error) {
	socket, err := netlink.Dial(genetlink.Protocol, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotWireless, err)
	}
	conn := genetlink.NewConn(socket)
	family, err := conn.GetFamily(unix.NL80211_GENL_NAME)
	if err != nil {
		_ = conn.Close()
		if errors.Is(err, os.ErrNotExist) {
			return nil, ErrNotWireless
		}
		return nil, err
	}
	return &Conn{socket, conn, family}, nil
}

// Close closes the socket. The kernel removes the interfaces that AddMonitor made on it.
func (c *Conn) Close() error { return c.conn.Close() }

// Do sends a command about an interface, and returns the replies. Flags must
// hold Acknowledge if the command has no reply of its own.
func (c *Conn) Do(command uint8, iface int, flags netlink.HeaderFlags,
	attributes func(*netlink.AttributeEncoder)) ([]genetlink.Message, error) {
	request, err := c.request(command, iface, attributes)
	if err != nil {
		return nil, err
	}
	return c.conn.Execute(request, c.family.ID, netlink.Request|flags)
}

func (c *Conn) request(command uint8, iface int, attributes func(*netlink.AttributeEncoder)) (genetlink.Message, error) {
	e := netlink.NewAttributeEncoder()
	e.Uint32(unix.NL80211_ATTR_IFINDEX, uint32(iface))
	if attributes != nil {
		attributes(e)
	}
	data, err := e.Encode()
	return genetlink.Message{Header: genetlink.Header{Command: command, Version: c.family.Version}, Data: data}, err
}

// Mode is the type of an interface.
type Mode uint32

// The modes that matter here.
const (
	NotWireless Mode = unix.NL80211_IFTYPE_UNSPECIFIED
	IBSS        Mode = unix.NL80211_IFTYPE_ADHOC
	MeshPoint   Mode = unix.NL80211_IFTYPE_MESH_POINT
	AccessPoint Mode = unix.NL80211_IFTYPE_AP
)

func (m Mode) String() string {
	names := map[Mode]string{
		NotWireless: "not wireless", IBSS: "IBSS", MeshPoint: "802.11s mesh point",
		unix.NL80211_IFTYPE_STATION: "station", AccessPoint: "access point",
	}
	return cmp.Or(names[m], fmt.Sprint("wireless mode ", uint32(m)))
}

// Mode returns that of a wireless interface.
func (c *Conn) Mode(iface int) (Mode, error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_INTERFACE, iface, 0, nil)
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.EINVAL) {
		return NotWireless, ErrNotWireless
	}
	mode, _ := first(replies).uint32(unix.NL80211_ATTR_IFTYPE)
	return Mode(mode), err
}

// Forwards reports whether a mesh point forwards frames by itself.
func (c *Conn) Forwards(iface int) (bool, error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_MESH_CONFIG, iface, 0, nil)
	return parse(first(replies)[unix.NL80211_ATTR_MESH_CONFIG]).uint8(unix.NL80211_MESHCONF_FORWARDING) != 0, err
}

// SeeksPaths reports whether a mesh point looks for a path to a peer whose link it has given up, as it does unless mesh_nolearn is set.
func (c *Conn) SeeksPaths(iface int) (bool, error) {
	replies, err := c.Do(unix.NL80211_CMD_GET_MESH_CONFIG, iface, 0, nil)
	value, known := parse(first(replies)[unix.NL80211_ATTR_MESH_CONFIG])[unix.NL80211_MESHCONF_NOLEARN]
	return known && len(value) > 0 && value[0] == 0, err
}

// AddMonitor adds a monitor interface to the radio of another. It asks for no
// extra frames, and lasts only as long as this socket, even after a crash.
func (c *Conn) AddMonitor(iface int, name string) error {
	_, err := c.Do(unix.NL80211_CMD_NEW_INTERFACE, iface, 0, func(e *netlink.AttributeEncoder) {
		e.String(unix.NL80211_ATTR_IFNAME, name)
		e.Uint32(unix.NL80211_ATTR_IFTYPE, unix.NL80211_IFTYPE_MONITOR)
		e.Nested(unix.NL80211_ATTR_MNTR_FLAGS, func(*netlink.AttributeEncoder) error { return nil })
		e.Flag(unix.NL80211_ATTR_SOCKET_OWNER, true)
	})
	return err
}

// DeleteInterface removes a wireless interface.
func (c *Conn) DeleteInterface(iface int) error {
	_, err := c.Do(unix.NL80211_CMD_DEL_INTERFACE, iface, netlink.Acknowledge, nil)
	return err
}

// SendFrame sends a management frame. The fate of a probe comes as an Event.
func (c *Conn) SendFrame(iface int, frame []byte) error {
	_, err := c.Do(unix.NL80211_CMD_FRAME, iface, 0, func(e *netlink.AttributeEncoder) { e.Bytes(unix.NL80211_ATTR_FRAME, frame) })
	return err
}
