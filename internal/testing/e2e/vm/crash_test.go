package vm

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// qemuOf waits for the one child of the process that runs a guest.
func qemuOf(t *testing.T, runner *rig.Process) (pid int) {
	t.Helper()
	cfstest.Eventually(t, "QEMU", func() bool {
		lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", runner.Pid()))
		for _, list := range lists {
			text, _ := os.ReadFile(list)
			if pid, _ = strconv.Atoi(strings.TrimSpace(string(text))); pid != 0 {
				break
			}
		}
		return pid != 0
	})
	return pid
}

func TestCrashKeepsWhatTheGuestHadWrittenToItsDisk(t *testing.T) {
	a := newSite(t).withCounter("alpha", smallDisk)
	runner := a.runInForeground()
	a.expect("+", "1")
	cfstest.Check(t, runner.Stop())

	// With the disk as it was, the suspended memory still belongs to it.
	runner = a.runInForeground()
	a.expect("+", "2")
	runner.Kill()
	a.awaitState(vm.StateCrashed)
	if r := a.resume(); !r.AfterCrash || r.Booted {
		t.Errorf("%+v", r)
	}
	a.expect("?", "1")
	a.suspend()

	runner = a.runInForeground()
	a.expect("+w+", "223")
	cfstest.Check(t, syscall.Kill(qemuOf(t, runner), syscall.SIGKILL))
	if err := runner.Wait(); err == nil || !strings.Contains(err.Error(), "QEMU has ended") {
		t.Errorf("the crash is reported as %v", err)
	}
	a.wantHistory("1 alpha created", "2 alpha suspended", "3 alpha suspended", "4 alpha crashed current")
	if r := a.resume(); !r.AfterCrash || !r.Booted {
		t.Errorf("%+v", r)
	}
	a.expect("?r", "22")
}

// The delays only spread the kills over a suspend: every outcome is checked alike.
func TestCrashDuringSuspendLeavesNoMixture(t *testing.T) {
	a := newSite(t).withCounter("alpha", smallDisk)
	rounds, _ := strconv.Atoi(os.Getenv("CARAVANFS_KILLS"))
	rounds = max(rounds, 3)
	runner := a.runInForeground()
	began := time.Now()
	cfstest.Check(t, runner.Stop())
	takes := time.Since(began)
	for round := range rounds {
		runner := a.runInForeground()
		shown := a.press("+w+", 3)
		disk, memory := shown[1:2], shown[2:]
		qemu, err := os.FindProcess(qemuOf(t, runner))
		cfstest.Check(t, err)
		cfstest.Check(t, runner.Signal(syscall.SIGTERM))
		time.Sleep(takes * time.Duration(round) / time.Duration(rounds))
		switch round % 3 {
		case 0:
			_ = qemu.Kill()
		case 1:
			runner.Kill()
		case 2:
			a.Kill()
			a.Start()
		}
		_ = runner.Wait()
		booted := a.resume().Booted
		a.expect("?r", map[bool]string{true: disk, false: memory}[booted]+disk)
		a.suspend()
		t.Logf("round %d: booted %v", round, booted)
	}
	converge(a)
}

func TestGuestOnADeadMountEndsAndIsNotSavedFromTheNewOne(t *testing.T) {
	a := newSite(t).withCounter("alpha", smallDisk)
	a.resume()
	a.expect("+w+", "112")
	a.Kill()
	a.Start()
	cfstest.Eventually(t, "a suspend to clear the crash away", func() bool {
		_, err := a.try("suspend")
		return err == nil
	})
	a.wantHistory("1 alpha created", "2 alpha crashed current")
	a.resume()
	a.expect("?r", "11")
}

func TestVersionWhosePartsWereMixedIsRefused(t *testing.T) {
	a := newSite(t).withCounter("alpha", smallDisk)
	for _, want := range []string{"11", "22"} {
		a.resume()
		a.expect("+w", want)
		a.suspend()
	}
	history := a.history()
	older, current := history[1].Folder, history[2].Folder
	for _, part := range []string{"/disk", "/memory", "/devices"} {
		cfstest.Check(t, os.Rename(current+part, a.Path("right")))
		a.refuses(1, "not those that were saved together", "resume")
		cfstest.Check(t, os.Link(older+part, current+part))
		a.refuses(1, "not those that were saved together", "resume")
		cfstest.Check(t, os.Rename(a.Path("right"), current+part))
	}
	if state := a.state(); state != vm.StateSuspended || len(a.history()) != 3 {
		t.Errorf("the refusals left it %s, with %+v", state, a.history())
	}
	a.resume("--boot")
	a.expect("+r", "32")
}
