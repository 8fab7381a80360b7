package vm

import (
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const smallDisk = 1 << 20

func TestForceTakesOverAndKeepsTheOtherHostsState(t *testing.T) {
	s := newSite(t)
	a := s.withCounter("alpha", smallDisk)
	a.resume()
	a.expect("++w+", "1223")
	a.refuses(1, "running on this host", "resume")
	a.refuses(1, "suspend first", "rollback", "1")
	a.Sync()

	b := s.host("beta")
	b.refuses(1, "checked out to alpha", "resume")
	b.refuses(1, "checked out to alpha", "suspend")
	b.refuses(1, "checked out to alpha", "rollback", "1")
	b.refuses(1, "not running on this host", "console")
	a.Run("disconnect")
	if r := b.resume("--force"); r.TakenFrom != "alpha" || r.Kept != "2" || r.Version != "1" || r.Diverged != 0 {
		t.Fatalf("%+v", r)
	}
	b.expect("r+", "01")
	b.Sync()

	// The first host runs on until it hears, and then saves all it has.
	a.expect("+", "4")
	a.Run("reconnect")
	a.awaitState(vm.StateCheckedOut)
	converge(a, b)
	b.suspend()
	b.wantHistory("1 alpha created", "2 alpha taken over aside", "3 alpha suspended aside", "4 beta suspended current")
	for version, want := range map[string]string{"2": "22", "3": "42", "4": "10"} {
		b.vm("rollback", version)
		b.resume()
		b.expect("?r", want)
		b.suspend()
	}
	converge(a, b)
}

func TestOneOfHostsThatRaceGetsTheVM(t *testing.T) {
	s := newSite(t)
	hosts := []host{s.withCounter("alpha", smallDisk), s.host("beta"), s.host("gamma")}
	errs := make([]error, len(hosts))
	var racing sync.WaitGroup
	for i, h := range hosts {
		racing.Go(func() { _, errs[i] = h.try("resume") })
	}
	racing.Wait()
	var winners []string
	for i, err := range errs {
		if err == nil {
			winners = append(winners, hosts[i].Name)
		}
	}
	for _, err := range errs {
		if len(winners) != 1 || err != nil && !strings.Contains(err.Error(), "checked out to "+winners[0]) {
			t.Fatalf("%q won: %v", winners, errs)
		}
	}
	converge(hosts...)
}

func TestVMsThatDivergeOfflineBecomeSeparateVersions(t *testing.T) {
	s := newSite(t)
	a, b := s.withCounter("alpha", smallDisk), s.host("beta")
	a.Run("disconnect")
	if !a.resume().Advisory || b.resume().Advisory {
		t.Fatal("only the offline host's checkout is advisory")
	}
	a.expect("+w", "11")
	b.expect("++w+", "1223")
	a.suspend()
	b.suspend()
	a.Run("reconnect")
	converge(a, b)

	a.refuses(1, "several hosts made a version 2", "rollback", "2")
	if r := a.resume(); r.Diverged != 1 {
		t.Errorf("%+v", r)
	}
	a.suspend()
	for _, v := range a.history()[1:3] {
		a.vm("rollback", v.Version)
		if r := a.resume(); r.Diverged != 0 || v.Parent != "1" {
			t.Errorf("%+v from %+v", r, v)
		}
		a.expect("?r", map[string]string{"alpha": "11", "beta": "32"}[v.Host])
		a.suspend()
	}
}

func TestSuspendDoesNotWaitForTheUploadAndTheCheckoutDoes(t *testing.T) {
	s := newSite(t)
	a, b := s.withCounter("alpha", smallDisk), s.host("beta")
	a.resume()
	a.expect("+w+", "112")
	a.link.Cut()
	a.suspend()
	// It is safe: the daemon can die.
	a.Kill()
	b.refuses(1, "checked out to alpha", "resume")
	a.link.Restore()
	a.Start()
	a.Sync()
	b.resume()
	b.expect("?r", "21")
}

func TestGuestCanRebootAndPowerOffAfterItsFolderIsMoved(t *testing.T) {
	s := newSite(t)
	a, b := s.withCounter("alpha", smallDisk), s.host("beta")
	runner := a.runInForeground()
	a.expect("+w+", "112")
	a.Sync()
	cfstest.Check(t, os.Rename(b.dir, b.Path("moved")))
	a.dir, b.dir = a.Path("moved"), b.Path("moved")
	converge(b, a)
	first := qemuOf(t, runner)
	piped := a.Command("cfs", "vm", "console", a.dir)
	piped.Stdin = strings.NewReader("b")
	_, err := a.Output(piped)
	cfstest.Check(t, err)
	// Keys are lost while it is off.
	cfstest.Eventually(t, "the reboot", func() bool { return qemuOf(t, runner) != first })
	a.expect("?", "1")
	a.press("++wo", untilItStops)
	cfstest.Check(t, runner.Wait())
	a.Sync()
	if !b.resume().Booted {
		t.Error("a guest that was off was resumed")
	}
	b.expect("?", "3")
}
