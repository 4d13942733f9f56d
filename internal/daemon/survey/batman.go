package survey

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/ulfra/ulfra/internal/daemon/config"
	"github.com/ulfra/ulfra/internal/linux/stacked"
)

// ErrNotBatman means that an interface is not one that batman-adv sends by.
var ErrNotBatman = errors.New("not a hard interface of batman-adv; batctl interface lists those")

func isBatman(l netlink.Link) bool { return l.Type() == "batadv" }

// Named returns the interfaces of the settings. Under routing batman with none, that is the batman-adv device, which may be yet to come.
func Named(c config.Config) ([]string, error) {
	if c.Routing != config.Batman || len(c.Interfaces) > 0 {
		return c.Interfaces, nil
	}
	var names []string
	links, _ := netlink.LinkList() // with none, there is no such device
	for _, l := range links {
		if isBatman(l) {
			names = append(names, l.Attrs().Name)
		}
	}
	switch len(names) {
	case 0:
		return []string{"bat0"}, nil
	case 1:
		return names, nil
	}
	return nil, fmt.Errorf("there are several batman-adv devices (%s); name one with --interface", strings.Join(names, ", "))
}

// hardInterfaces returns those of a batman-adv device, or those that are or lie on any other interface.
func hardInterfaces(link netlink.Link) (names []string) {
	links, _ := netlink.LinkList() // with none, it stands for itself
	over := append(stacked.Over(link.Attrs().Index), link.Attrs().Name)
	for _, l := range links {
		master := slices.IndexFunc(links, func(m netlink.Link) bool { return isBatman(m) && m.Attrs().Index == l.Attrs().MasterIndex })
		if master >= 0 && (l.Attrs().MasterIndex == link.Attrs().Index || slices.Contains(over, l.Attrs().Name)) {
			names = append(names, l.Attrs().Name)
		}
	}
	if len(names) == 0 {
		return []string{link.Attrs().Name}
	}
	return names
}

// addHardInterface notes its batman-adv device.
func (m *Mesh) addHardInterface(index int) error {
	link, err := netlink.LinkByIndex(index)
	if err != nil {
		return err
	}
	if isBatman(link) {
		return errors.New("it has no hard interface yet")
	}
	if master, err := netlink.LinkByIndex(link.Attrs().MasterIndex); err != nil || !isBatman(master) {
		return ErrNotBatman
	}
	if m.BatmanDevice != 0 && m.BatmanDevice != link.Attrs().MasterIndex {
		return errors.New("it belongs to a second batman-adv device, and ulfrad serves one")
	}
	m.BatmanDevice = link.Attrs().MasterIndex
	return nil
}
