package aodv

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ulfra/ulfra/internal/lab/labtest"
)

// Nothing is read until the flood is over, as on a router that is too slow for it.
func TestAFloodCrowdsOutNoOtherShard(t *testing.T) {
	const flood = 20_000
	ns := labtest.Namespace(t)
	var port udp
	labtest.Check(t, ns.Do(func() (err error) { port, err = listenUDP(); return err }))
	defer func() { _ = port.Close() }()
	if err := ns.Do(func() error { _, err := listenUDP(); return err }); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("a second router got the port: %v", err)
	}
	host := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, byte(n)}) }
	for n := 1; n <= shards; n++ {
		var conn *net.UDPConn
		labtest.Check(t, ns.Do(func() (err error) { conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: host(n).AsSlice()}); return err }))
		rounds := 1
		if n == 1 {
			rounds = flood / 2
		}
		for range rounds {
			_, err := conn.WriteToUDPAddrPort([]byte("all"), netip.MustParseAddrPort(fmt.Sprint("127.255.255.255:", Port)))
			_, err2 := conn.WriteToUDPAddrPort([]byte("one"), netip.AddrPortFrom(host(100), Port))
			labtest.Check(t, err, err2)
		}
		labtest.Check(t, conn.Close())
	}

	var mu sync.Mutex
	heard := map[netip.Addr][]string{}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var reader sync.WaitGroup
	reader.Go(func() {
		_ = port.read(ctx, func(d Datagram, _ netip.Addr) {
			mu.Lock()
			defer mu.Unlock()
			heard[d.From.Address] = append(heard[d.From.Address], string(d.Data))
		})
	})
	labtest.Eventually(t, "every sender is heard", func() bool {
		mu.Lock()
		defer mu.Unlock()
		return len(heard) == shards && !slices.ContainsFunc(slices.Collect(maps.Values(heard)), func(m []string) bool { return len(m) < 2 })
	})
	stop()
	reader.Wait()
	for from, messages := range heard {
		if overflowed := len(messages) < flood; !overflowed || (from != host(1) && !slices.Equal(messages, []string{"all", "one"})) {
			t.Errorf("%v was heard %d times, first %q", from, len(messages), messages[0])
		}
	}
}
