package bfd

import (
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/base/deadline"
)

const ms = time.Millisecond

var usual = Settings{Timers: Timers{300 * ms, 300 * ms, 3}}

// pair is two sessions, and a wire that may be cut.
type pair struct {
	t    *testing.T
	now  time.Time
	a, b *Session
	cut  bool
	sent int // by a
}

func newPair(t *testing.T, b Settings) *pair {
	p := &pair{t: t, now: time.Unix(1000, 0), a: NewSession(1, usual), b: NewSession(2, b)}
	p.run(2 * time.Second)
	return p
}

func (p *pair) run(d time.Duration) {
	for end := p.now.Add(d); p.now.Before(end); p.now = p.now.Add(ms) {
		for _, ends := range [][2]*Session{{p.a, p.b}, {p.b, p.a}} {
			packet, due := ends[0].Step(p.now)
			if due && ends[0] == p.a {
				p.sent++
			}
			if packet, ok := Parse(packet.Marshal()); due && !ok {
				p.t.Fatalf("it sent %+v", packet)
			} else if due && !p.cut {
				ends[1].Receive(p.now, packet)
			}
		}
	}
}

func (p *pair) want(a, b State) {
	p.t.Helper()
	if p.a.State != a || p.b.State != b {
		p.t.Fatalf("the states are %v and %v, want %v and %v", p.a.State, p.b.State, a, b)
	}
}

func TestSilenceEndsASessionAfterTheDetectionTime(t *testing.T) {
	p := newPair(t, Settings{Timers: usual.Timers, Passive: true})
	p.sent = 0
	p.run(30 * time.Second)
	if p.sent < 111 || p.sent > 134 { // 75% to 90% of the interval
		t.Errorf("%d packets", p.sent)
	}
	p.cut = true
	p.run(600 * ms)
	p.want(Up, Up)
	p.run(301 * ms)
	p.want(Down, Down)
	p.sent = 0
	p.run(9 * time.Second)
	if p.sent > 12 || p.a.Blameless() {
		t.Errorf("%d packets while down", p.sent)
	}
	p.cut = false
	p.run(time.Second)
	p.want(Up, Up)
}

func TestNewTimersNeverEndASession(t *testing.T) {
	p := newPair(t, usual)
	for _, interval := range []time.Duration{5 * time.Second, 10 * ms, 2 * time.Second} {
		for _, s := range []*Session{p.a, p.b} {
			s.Configure(Settings{Timers: Timers{interval, interval, 3}})
			for range 20_000 {
				p.run(ms)
				p.want(Up, Up)
			}
			if s.polling {
				t.Fatal("the poll never ended")
			}
		}
	}
}

func TestOnlyAFailureIsBlamedOnThePath(t *testing.T) {
	for name, c := range map[string]struct {
		end       func(*pair)
		blameless bool
	}{
		"a failed link": {func(p *pair) { p.a.Fail() }, false},
		"a shutdown":    {func(p *pair) { p.a.Configure(Settings{Timers: usual.Timers, Shutdown: true}) }, true},
		"a restart":     {func(p *pair) { p.a = NewSession(7, usual) }, true},
	} {
		p := newPair(t, usual)
		c.end(p)
		p.run(ms)
		if p.b.State != Down || p.b.Blameless() != c.blameless {
			t.Errorf("%s: %+v", name, p.b)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Packet{State: Up, Mine: 1, Yours: 2, Timers: usual.Timers}.Marshal())
	f.Fuzz(func(t *testing.T, b []byte) {
		p, ok := Parse(b)
		if !ok {
			return
		}
		now, s := time.Unix(1000, 0), NewSession(1, usual)
		s.Receive(now, p)
		s.Step(now)
		if again, _ := Parse(p.Marshal()); again != p || deadline.Due(s.Deadline(), now) {
			t.Fatalf("%+v came back as %+v, and is due at %v", p, again, s.Deadline())
		}
	})
}
