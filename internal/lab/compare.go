package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ulfra/ulfra/internal/lab/medium"
	"github.com/ulfra/ulfra/internal/lab/scene"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// IdleWindow is how long a contender's idle frames are counted.
const IdleWindow = 10 * time.Second

// Compare plays a scene under one contender: first idle, then for a third of
// its time with traffic and no outages, and then in full.
func (b Bench) Compare(ctx context.Context, c Contender, s scene.Scene) (Outcome, error) {
	if c.Mode != "" {
		b.Mode = c.Mode
	}
	o, err := b.Run(ctx, Trial{Scene: s, Contender: c.Name, Idle: IdleWindow})
	if err != nil {
		return o, fmt.Errorf("%s: %w", c.Name, err)
	}
	return o, nil
}

func contend(ctx context.Context, m *testbed.Mesh, t Trial) (o Outcome, err error) {
	c := contender(t.Contender)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer m.OnOtherEnded(func(error) { stop() })()
	for node := 1; node <= t.Scene.Nodes; node++ {
		if err := c.start(ctx, m, node, t.Flags); err != nil {
			return o, err
		}
	}
	// The kernel's own announcements of a new interface end within this time.
	testbed.Sleep(ctx, max(c.Settle, 5*time.Second))
	before := m.Air.Counts()
	testbed.Sleep(ctx, t.Idle)
	for class, count := range m.Air.Counts() {
		if medium.Class(class) != medium.Beacon {
			o.IdleFrames += count - before[class]
		}
	}
	calm, err := m.Stream(t.Scene.Flows[0]).Run(ctx, time.Now(), t.Scene.Duration/3)
	if err = cmp.Or(m.CheckOthers(), err); err != nil {
		return o, err
	}
	if calm.Delivered == 0 {
		return o, errors.New("it found no route, even with no node failing")
	}
	o.CalmChanges = m.Air.RouteChanges()
	o.Result, err = m.Play(ctx, nil)
	return o, cmp.Or(m.CheckOthers(), err)
}
