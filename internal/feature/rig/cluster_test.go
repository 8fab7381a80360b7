package rig_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

func TestServerAndMountComeBackAfterKillAndStop(t *testing.T) {
	c := cfstest.New(t)
	server := c.Serve()
	m := c.Mount(server, rig.MountOptions{Via: c.Link(server, testbed.Shape{Rate: 100 * testbed.Mbps})})
	m.Shell("echo kept >file")
	m.Sync()
	m.Kill()
	server.Kill()
	if rig.Mounted(m.Dir) {
		t.Error("a dead mount counts as mounted")
	}
	server.Start()
	m.Start()
	server.Restart()
	m.Restart()
	for _, host := range []*cfstest.Mount{m, c.Mount(server, rig.MountOptions{})} {
		if got := host.Shell("cat file"); got != "kept\n" {
			t.Errorf("%s read %q", host.Name, got)
		}
	}
}

func TestCloseReportsAChildsRaceOrPanic(t *testing.T) {
	c, err := rig.NewCluster(t.Context(), "cfs", "")
	cfstest.Check(t, err)
	host, err := c.NewHost("host")
	cfstest.Check(t, err)
	daemon, err := host.Spawn(host.Command("echo", "WARNING: DATA RACE"))
	cfstest.Check(t, err)
	cfstest.Check(t, daemon.Wait())
	_, err = host.Output(host.Command("sh", "-c", "printf 'pan%s' 'ic: boom' >&2; exit 2"))
	if status := cfstest.Failure(t, err).Status; status != 2 {
		t.Errorf("exit status %d", status)
	}
	if said := fmt.Sprint(c.Close()); !strings.Contains(said, "DATA RACE") || !strings.Contains(said, "panic: boom") {
		t.Errorf("Close returned %s", said)
	}
}

const victimBinary = "RIG_VICTIM_CFS"

func TestKilledOwnerLeavesNothingBehind(t *testing.T) {
	if binary := os.Getenv(victimBinary); binary != "" {
		beVictim(t, binary)
		return
	}
	need.FUSE(t)
	// The mount table escapes a space.
	parent, err := os.MkdirTemp("", "a 1")
	cfstest.Check(t, err)
	defer func() { _ = os.Remove(parent) }()
	victim := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	victim.Env = append(os.Environ(), victimBinary+"="+cfstest.Binary(t), "TMPDIR="+parent)
	_, err = victim.StdinPipe()
	cfstest.Check(t, err)
	stdout, err := victim.StdoutPipe()
	cfstest.Check(t, err)
	cfstest.Check(t, victim.Start())
	line, _ := bufio.NewReader(stdout).ReadString('\n')
	_ = victim.Process.Kill()
	_ = victim.Wait()

	pids := strings.Fields(strings.TrimPrefix(line, "started"))
	if !strings.HasPrefix(line, "started") {
		t.Fatalf("the victim said %q", line)
	}
	for _, pid := range pids {
		cfstest.Eventually(t, "the end of process "+pid, func() bool {
			stat, err := os.ReadFile("/proc/" + pid + "/stat")
			return err != nil || strings.Contains(string(stat), ") Z ")
		})
	}
	// A mount point cannot be removed while it is mounted.
	cfstest.Eventually(t, "an empty folder", func() bool { return os.Remove(parent) == nil })
}

func beVictim(t *testing.T, binary string) {
	c, err := rig.NewCluster(t.Context(), binary, "")
	cfstest.Check(t, err)
	server, err := c.Serve()
	cfstest.Check(t, err)
	m, err := c.Mount(server, rig.MountOptions{})
	cfstest.Check(t, err)
	grandchild, err := m.Output(m.Command("sh", "-c", "sleep 1000 >/dev/null 2>&1 & echo $!"))
	cfstest.Check(t, err)
	cfstest.Check(t, m.Signal(syscall.SIGSTOP))
	fmt.Println("started", server.Pid(), m.Pid(), grandchild)
	_, _ = io.Copy(io.Discard, os.Stdin)
	cfstest.Check(t, c.Close())
}
