// Package labtest gives tests real network namespaces.
package labtest

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/netns"
)

// Nobody is the user that tests run unprivileged programs as.
const Nobody = 65534

// Skip skips a test for want of something. In CI, where nothing may be wanting, it fails.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason + "; ./run test provides it")
}

// Long leaves a test out of `./run test -short`.
func Long(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test takes long")
	}
}

// NeedRoot skips a test that cannot make namespaces.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Getenv("ULFRA_EMULATED") != "" {
		t.Skip("qemu-user cannot run this test")
	}
	if os.Geteuid() != 0 || !netns.Possible() {
		Skip(t, "this test needs root")
	}
}

// NeedPrograms skips a test unless all are installed.
func NeedPrograms(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Skip(t, "this test needs "+name)
		}
	}
}

// Namespace returns a namespace that ends with the test.
func Namespace(t testing.TB) *netns.Namespace {
	t.Helper()
	NeedRoot(t)
	ns, err := netns.New()
	Check(t, err)
	t.Cleanup(ns.Close)
	return ns
}

// Check ends the test on any error.
func Check(t testing.TB, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

// Eventually waits for a state. Its limit only ends a hang, and is no measure of speed.
// A test that has failed, as when a program of its own has died, waits no longer.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); ; {
		looked := time.Now()
		if holds() {
			return
		}
		if time.Since(began) > 40*time.Second || t.Failed() {
			t.Fatalf("waited in vain until %s", what)
		}
		time.Sleep(pause(time.Since(began), time.Since(looked)))
	}
}

// pause is the time between two looks at a state. A look may start a program, and a dozen tests that did so all the time
// would leave their meshes no processor. In a guest the pause also grows with the wait, since idle time costs nothing there.
func pause(waited, lookTook time.Duration) time.Duration {
	const shortest, longest = 10 * time.Millisecond, 250 * time.Millisecond
	if guest.Inside() {
		return min(max(waited/5, shortest), longest)
	}
	return min(max(50*lookTook, shortest), longest)
}

// AsNobody makes a command run without privilege, in the further groups given.
func AsNobody(cmd *exec.Cmd, groups ...uint32) *exec.Cmd {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: Nobody, Gid: Nobody, Groups: groups}}
	cmd.Dir = "/"
	return cmd
}
