package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/hwsim"
	"github.com/ulfra/ulfra/internal/lab/peers"
	"github.com/ulfra/ulfra/internal/lab/testbed"
)

// GuestCommand is the argument with which ulfralab finds itself run in a guest.
const GuestCommand = "guest-job"

const jobFile = "/job.json"

// slowdown is the most that a second of a busy guest may take on the host.
const slowdown = 60

// job is what the host asks of the guest.
type job struct {
	Bench   Bench
	Trial   Trial
	Narrate bool
}

// dispatch is one line from the guest.
type dispatch struct {
	Line    *testbed.Line `json:",omitempty"`
	Outcome *Outcome      `json:",omitempty"`
}

// GuestModules are the modules that a guest with so many radios needs.
func GuestModules(radios int) []string {
	// The kernel would ask for the checksum by name, and the guest has no modprobe.
	return []string{"crc32c_generic", "nf_tables", "nfnetlink_queue", "nft_queue", fmt.Sprint("mac80211_hwsim radios=", radios)}
}

// CopyModules are those that copies of packets need besides, and a client's wire.
var CopyModules = []string{"nft_numgen", "nft_limit", "nft_dup_ipv4", "veth"}

// SiteModules are those of NAT and a firewall.
var SiteModules = []string{"veth", "nft_chain_nat", "nft_masq", "nft_ct", "nft_reject_inet"}

func (b Bench) runInGuest(ctx context.Context, t Trial) (Outcome, error) {
	encoded, err := json.Marshal(job{b, t, b.Tell != nil})
	if err != nil {
		return Outcome{}, err
	}
	programs, modules := b.Mode.Needs()
	machine := guest.Machine{
		Kernel: b.Kernel, Modules: slices.Concat(modules, GuestModules(t.Scene.Nodes), CopyModules), Programs: append(programs, b.Ulfrad),
		Shim: hwsim.Shim(t.Scene.Driver), WithoutBTF: b.WithoutEBPF, Slow: t.Router,
		Files: map[string][]byte{jobFile: encoded}, Args: []string{GuestCommand},
		Limit: slowdown*(t.Scene.Duration+2*t.Idle+afterglow) + 3*time.Minute, Note: b.Note,
	}
	if t.Contender != "" {
		c := contender(t.Contender)
		machine.Modules = append(machine.Modules, c.Modules...)
		machine.Programs = append(machine.Programs, c.Programs...)
		machine.Limit += slowdown * (t.Scene.Duration + c.Settle)
	}
	if programs := Programs(t.Scene); len(programs) > 0 {
		machine.Modules = slices.Concat(machine.Modules, SiteModules, peers.Of(t.Scene.Routing).Modules)
		machine.Programs = append(machine.Programs, programs...)
	}
	var outcome *Outcome
	var complaints []string
	err = machine.Run(ctx, func(text string) {
		var d dispatch
		switch {
		case json.Unmarshal([]byte(text), &d) != nil:
			complaints = append(complaints, text)
		case d.Line != nil:
			b.Tell(*d.Line)
		default:
			outcome = d.Outcome
		}
	})
	if errors.Is(err, guest.ErrFailed) || (err == nil && outcome == nil) {
		err = fmt.Errorf("in the guest: %s", strings.Join(complaints, "\n"))
	}
	if err != nil {
		return Outcome{}, err
	}
	return *outcome, nil
}

// RunJob is the guest's side of a trial on the Hwsim tier.
func RunJob(ctx context.Context) error {
	encoded, err := os.ReadFile(jobFile)
	if err != nil {
		return err
	}
	var j job
	if err := json.Unmarshal(encoded, &j); err != nil {
		return err
	}
	out := json.NewEncoder(os.Stdout)
	j.Bench.Ulfrad = "/bin/ulfrad"
	if j.Narrate {
		j.Bench.Tell = func(l testbed.Line) { _ = out.Encode(dispatch{Line: &l}) }
	}
	outcome, err := j.Bench.Run(ctx, j.Trial)
	if err != nil {
		return err
	}
	return out.Encode(dispatch{Outcome: &outcome})
}
