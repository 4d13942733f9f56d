package monitor

import (
	"slices"
	"time"

	"github.com/ulfra/ulfra/internal/deadline"
	"github.com/ulfra/ulfra/veto"
)

// Mode says how far an interface's driver is believed.
type Mode uint8

// The modes. An echo is a probe that the neighbour's kernel answers, so it
// needs nothing of the driver. Only links that carry traffic get echoes.
const (
	Trust Mode = iota // the driver's word stands
	// Audit sends an echo each second. A driver that misses a dead neighbour is
	// treated as in Echo, until it reports a failed frame again.
	Audit
	Echo // echoes find failures, and the driver's acknowledgements do not count
)

// EchoBudget is how many echoes a node sends in a second, on links that are up.
const EchoBudget = 50

const (
	activeFor = 2 * time.Second

	auditInterval = time.Second
	auditRetry    = 200 * time.Millisecond
	auditPatience = time.Second
	// auditMute is the pause for a neighbour that has never answered, and whose silence proves nothing.
	auditMute = 30 * time.Second

	echoInterval = 40 * time.Millisecond
)

// TrustChange says that an audited driver has lost, or regained, our trust.
type TrustChange struct {
	Interface int
	Trusted   bool
}

// echoes is a link's share of the state.
type echoes struct {
	activeUntil time.Time
	next        time.Time
	unanswered  time.Time // when the first echo without an answer was sent
	answers     bool
	roundTrip   time.Duration // the slowest of late
}

// SetMode sets an interface's mode. It is Trust at first.
func (m *Monitor) SetMode(iface int, mode Mode) { m.modes[iface] = mode }

// Distrusts reports whether an audit has found the interface's driver wrong.
func (m *Monitor) Distrusts(iface int) bool { return m.distrusted[iface] }

func (m *Monitor) echoing(l *link) bool {
	return m.modes[l.Interface] == Echo || m.distrusted[l.Interface]
}

func (m *Monitor) setTrust(iface int, trusted bool) {
	if m.distrusted[iface] == trusted {
		m.distrusted[iface] = !trusted
		m.work.Trust = append(m.work.Trust, TrustChange{iface, trusted})
	}
}

// Active records that the hop has just carried traffic.
func (m *Monitor) Active(now time.Time, hop Hop) {
	if l := m.byHop[hop]; l != nil && m.modes[hop.Interface] != Trust {
		if l.echo.activeUntil = now.Add(activeFor); l.echo.next.IsZero() && l.State == veto.Up {
			l.echo.next = now
		}
	}
}

// restart begins afresh after a verdict. Meanwhile the veto's probes did the asking.
func (e *echoes) restart(now time.Time, state veto.State) {
	if e.next, e.unanswered = (time.Time{}), (time.Time{}); state == veto.Up && now.Before(e.activeUntil) {
		e.next = now.Add(echoInterval)
	}
}

func (m *Monitor) answered(now time.Time, l *link) {
	e := &l.echo
	if e.answers = true; e.unanswered.IsZero() {
		return
	}
	e.roundTrip, e.unanswered = max(now.Sub(e.unanswered), e.roundTrip*7/8), time.Time{}
	if !m.echoing(l) {
		e.next = now.Add(max(auditInterval, m.echoSpacing()))
	}
}

// echoSpacing is the least pause between one link's echoes that keeps all within the budget.
func (m *Monitor) echoSpacing() (spacing time.Duration) {
	for _, l := range m.links {
		if !l.echo.next.IsZero() {
			spacing += time.Second / EchoBudget
		}
	}
	return spacing
}

func (m *Monitor) runEchoes(now time.Time, l *link) {
	e := &l.echo
	if !deadline.Due(e.next, now) {
		return
	}
	pause := max(auditRetry, m.echoSpacing())
	patience := max(auditPatience, 5*pause)
	if m.echoing(l) {
		// A slow answer is a busy link, and not a dead one.
		pause = max(echoInterval, m.echoSpacing())
		patience = max(pause, min(3*e.roundTrip, auditPatience))
	}
	switch {
	case now.After(e.activeUntil):
		e.next, e.unanswered = time.Time{}, time.Time{}
	case e.unanswered.IsZero() || now.Sub(e.unanswered) < patience:
		if e.next = now.Add(pause); e.unanswered.IsZero() {
			e.unanswered = now
		}
		m.work.Probes = append(m.work.Probes, Probe{l.Key, slices.Clone(l.Addresses), true})
	case !e.answers && m.modes[l.Interface] == Audit:
		e.next, e.unanswered = now.Add(auditMute), time.Time{}
	default:
		if m.modes[l.Interface] == Audit {
			m.setTrust(l.Interface, false)
		}
		m.failed(now, l)
	}
}
