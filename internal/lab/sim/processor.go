package sim

import (
	"time"

	"github.com/ulfra/ulfra/internal/core/node"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

// What the work of a slow daemon costs: about what it does on a server's core. Any other daemon's work takes no time.
const (
	stepCost   = 100 * time.Microsecond
	inputCost  = 15 * time.Microsecond
	loggedCost = 2 * time.Microsecond // for each packet that it reads from a log
)

// processor models the quota of a control group.
type processor struct {
	used   time.Duration
	period time.Duration // when the one began in which it last ran
	spent  time.Duration // in that period, with its debt from those before
}

func (h *host) spend(cost time.Duration) {
	if p, period := &h.processor, h.now.Truncate(scene.SlowPeriod); h.scene.IsSlow(h.number) {
		passed := int64((period - p.period) / scene.SlowPeriod)
		p.spent = max(p.spent-time.Duration(passed)*scene.SlowQuota, 0) + cost
		p.period, p.used = period, p.used+cost
	}
}

func (p processor) throttledUntil() time.Duration {
	usedUp := int64(p.spent / scene.SlowQuota) // periods
	return p.period + time.Duration(usedUp)*scene.SlowPeriod
}

func (p processor) report() node.Processor {
	return node.Processor{Used: p.used, Cores: 1, Quota: float64(scene.SlowQuota) / float64(scene.SlowPeriod)}
}
