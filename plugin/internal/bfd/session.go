package bfd

import (
	"math/rand/v2"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

// slowest is the least interval of a session that is not Up (§6.8.3).
const slowest = time.Second

// Settings are a session's own.
type Settings struct {
	Timers
	Passive, Shutdown, Independent bool
}

// Session is one end, in asynchronous mode with no echoes. It reads no clock and opens no socket.
type Session struct {
	State  State
	Remote Packet // the last that it took

	discriminator uint32
	diagnostic    Diagnostic
	settings      Settings
	// agreed are the timers that the other end is known to have. Until a Poll ends, the safer of the two count.
	agreed             Timers
	polling, owesFinal bool
	urgent             bool
	lastSent, heard    time.Time
	jitter             float64
}

// NewSession returns one that is Down.
func NewSession(discriminator uint32, s Settings) *Session {
	session := &Session{State: Down, discriminator: discriminator, urgent: true}
	session.Remote.Receive = time.Microsecond
	session.Configure(s)
	return session
}

func (s *Session) offered() Timers {
	t := s.settings.Timers
	if s.State != Up {
		t.Send = max(t.Send, slowest)
	}
	return t
}

// Configure changes the settings.
func (s *Session) Configure(settings Settings) {
	s.polling = s.polling || (s.State == Up && settings.Timers != s.settings.Timers)
	s.settings = settings
	switch {
	case settings.Shutdown && s.State != AdminDown:
		s.enter(AdminDown, Administratively)
	case !settings.Shutdown && s.State == AdminDown:
		s.enter(Down, NoDiagnostic)
	case s.State != Up:
		s.agreed = s.offered()
	}
}

func (s *Session) enter(state State, why Diagnostic) {
	s.State, s.diagnostic, s.urgent = state, why, true
	if state != Up {
		s.agreed = s.offered()
	}
	s.polling = s.offered() != s.agreed
}

// Fail ends a session whose link is down.
func (s *Session) Fail() {
	if s.State > Down {
		s.enter(Down, PathDown)
	}
}

// Expedite has a session whose link is back send at once, and not at the slow rate of one that is Down.
func (s *Session) Expedite() { s.urgent = true }

// Receive takes a packet of the other end's (§6.8.6).
func (s *Session) Receive(now time.Time, p Packet) {
	if p.Flags&Authenticated != 0 {
		return
	}
	s.Remote, s.heard = p, now
	if p.Flags&Final != 0 && s.polling {
		s.polling, s.agreed = false, s.offered()
	}
	switch {
	case s.State == AdminDown:
		return
	case (p.State == AdminDown && s.State != Down) || (p.State == Down && s.State == Up):
		s.enter(Down, NeighbourSaidSo)
	case p.State == Down && s.State == Down:
		s.enter(Init, s.diagnostic)
	case (p.State == Init && s.State != Up) || (p.State == Up && s.State == Init):
		s.enter(Up, NoDiagnostic)
	}
	s.owesFinal = s.owesFinal || p.Flags&Poll != 0
}

// Blameless reports whether a session that is not Up was ended by a choice or a
// restart, which says nothing of the path (RFC 5882 §3.2).
func (s *Session) Blameless() bool {
	restarted := s.Remote.State == Down && s.Remote.Diagnostic == NoDiagnostic
	return s.State == AdminDown || (s.diagnostic == NeighbourSaidSo && (s.Remote.State == AdminDown || restarted))
}

func (s *Session) silentAt() time.Time {
	if s.heard.IsZero() {
		return time.Time{}
	}
	return s.heard.Add(time.Duration(s.Remote.Multiplier) * max(s.agreed.Receive, s.settings.Receive, s.Remote.Send))
}

// nextSend follows §6.8.7.
func (s *Session) nextSend() time.Time {
	demanded := s.Remote.Flags&Demand != 0 && s.State == Up && s.Remote.State == Up && !s.polling
	if s.Remote.Receive == 0 || demanded || s.isMute() {
		return time.Time{}
	}
	interval := max(min(s.agreed.Send, s.offered().Send), s.Remote.Receive, time.Millisecond)
	return s.lastSent.Add(time.Duration(float64(interval) * (0.9 - 0.15*s.jitter)))
}

func (s *Session) isMute() bool { return s.settings.Passive && s.Remote.Mine == 0 }

// Step runs the timers, and returns the packet that is due, if one is.
func (s *Session) Step(now time.Time) (Packet, bool) {
	if deadline.Due(s.silentAt(), now) {
		s.heard, s.Remote = (time.Time{}), (Packet{State: Down, Timers: Timers{Receive: time.Microsecond}})
		if s.State > Down {
			s.enter(Down, TimeExpired)
		}
	}
	if s.isMute() || (!s.urgent && !s.owesFinal && !deadline.Due(s.nextSend(), now)) {
		return Packet{}, false
	}
	p := Packet{State: s.State, Diagnostic: s.diagnostic, Mine: s.discriminator, Yours: s.Remote.Mine, Timers: s.offered()}
	switch {
	case s.owesFinal:
		p.Flags = Final
	case s.polling:
		p.Flags = Poll
	}
	if s.settings.Independent {
		p.Flags |= Independent
	}
	s.urgent, s.owesFinal, s.lastSent, s.jitter = false, false, now, rand.Float64()
	return p, true
}

// Deadline returns when Step is next due, or zero.
func (s *Session) Deadline() time.Time { return deadline.Earliest(s.silentAt(), s.nextSend()) }
