package lab

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ulfra/ulfra/internal/lab/judge"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// Bulk is a trial in which each of the scene's flows is an iperf3.
type Bulk struct {
	Congestion string
	// Avoid, if set, is a relay that is silent until the first flow has its route.
	Avoid int
	// Spray, if set, has the kernel alone spread a Diamond's packets, with no ulfrad: so many to node 2, and then to node 3.
	Spray [2]int
}

func playBulk(ctx context.Context, m *testbed.Mesh, t Trial) (o Outcome, err error) {
	if t.Bulk.Spray != [2]int{} {
		err = spray(m, t.Bulk.Spray)
	} else {
		err = m.StartAll(ctx, t.Flags...)
	}
	if first := t.Scene.Flows[0]; t.Bulk.Avoid > 0 && err == nil {
		const routing = 1500 * time.Millisecond
		m.Air.Add(time.Now(), scene.Outage{Node: t.Bulk.Avoid, For: routing})
		first.Rate, first.Size = 10, judge.MinSize
		_, err = m.Stream(first).Run(ctx, time.Now(), routing)
	}
	if err != nil {
		return o, err
	}
	o.Transfers = make([]Transfer, len(t.Scene.Flows))
	m.Air.Add(time.Now(), t.Scene.Outages...)
	flows, ctx := errgroup.WithContext(ctx)
	for i, f := range t.Scene.Flows {
		flows.Go(func() (err error) {
			o.Transfers[i], err = Iperf{
				m.Node(f.From).Namespace, m.Node(f.To).Namespace, scene.Address(f.To), 5201 + i, t.Scene.Duration, t.Bulk.Congestion,
			}.Run(ctx)
			return err
		})
	}
	err = flows.Wait()
	for _, f := range t.Scene.Flows {
		count, failure := timeouts(m.Node(f.From))
		o.Timeouts, err = o.Timeouts+count, errors.Join(err, failure)
	}
	return o, err
}

func spray(m *testbed.Mesh, shares [2]int) (err error) {
	run := func(node int, lines ...string) {
		for _, line := range lines {
			words := strings.Fields(line)
			_, failure := m.Node(node).Run(words[0], words[1:]...)
			err = errors.Join(err, failure)
		}
	}
	for node := 1; node <= 4; node++ {
		for name, value := range map[string]string{"forwarding": "1", "send_redirects": "0", "rp_filter": "0"} {
			for _, iface := range []string{"all", testbed.Interface} {
				err = errors.Join(err, m.Node(node).Sysctl("ipv4/conf/"+iface+"/"+name, value))
			}
		}
	}
	run(4, "ip route add 10.0.0.1 via 10.0.0.2")
	run(1, "ip route add 10.0.0.4 via 10.0.0.2", "ip route add 10.0.0.4 via 10.0.0.3 table 3", "ip rule add fwmark 3 table 3",
		"nft add table ip spray", "nft add chain ip spray output { type route hook output priority 0 ; }",
		fmt.Sprintf("nft add rule ip spray output numgen inc mod %d < %d meta mark set 3", shares[0]+shares[1], shares[1]))
	return err
}
