package kernel

import (
	"errors"
	"testing"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/labtest"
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
