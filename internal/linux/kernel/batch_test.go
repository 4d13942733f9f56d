package kernel

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/labtest"
	"github.com/ulfra/ulfra/internal/proto/ippacket"
)

func TestTheTableOutlivesAConnectionThatCannotBeRenewed(t *testing.T) {
	var limit unix.Rlimit
	labtest.Check(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit), labtest.Namespace(t).Do(func() error {
		table, err := OpenTable(nil)
		if err != nil {
			return err
		}
		defer table.Close()
		// The kernel refuses this batch, and then there is no descriptor for a new connection.
		table.conn.DelTable(&nftables.Table{Name: "missing", Family: nftables.TableFamilyIPv4})
		labtest.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}))
		refused, again := table.conn.commit(), table.Install(firstQueue)
		labtest.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit))
		if !errors.Is(refused, unix.EMFILE) || again == nil {
			t.Errorf("with no descriptors: %v, and then %v", refused, again)
		}
		if err := table.Install(firstQueue); err != nil || !table.IsIntact() {
			t.Errorf("with descriptors again: %v", err)
		}
		return nil
	}))
}

func TestAPassageIsFoundInItsSet(t *testing.T) {
	labtest.NeedPrograms(t, "nft")
	ns := labtest.Namespace(t)
	var table *Table
	labtest.Check(t, ns.Do(func() (err error) {
		if table, err = OpenTable(nil); err != nil {
			return err
		}
		return table.Install(firstQueue)
	}))
	defer table.Close()
	_, err := ns.Run("nft", "add element ip ulfra vetted { 10.0.0.2 . 10.0.0.1 . lo . udp . 53 }")
	labtest.Check(t, err)
	const loopback = 1
	for to, want := range map[string]bool{"10.0.0.2:53": true, "10.0.0.2:54": false, "10.0.0.3:53": false} {
		packet := ippacket.NewUDP(netip.MustParseAddrPort("10.0.0.1:9"), netip.MustParseAddrPort(to), 64, nil)
		if table.IsVetted(packet, loopback) != want {
			t.Errorf("%s: want %t", to, want)
		}
	}
}
