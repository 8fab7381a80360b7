package qemu

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
)

// A Machine is a QEMU process, which does not outlive this one. It is for one goroutine.
type Machine struct {
	cmd     *exec.Cmd
	monitor *monitor
	said    tail
	exited  chan struct{}
}

// Installed says what to install if QEMU is missing.
func Installed() error {
	if _, err := exec.LookPath(Program); err != nil {
		return errors.New(Program + " is not on the PATH; install QEMU 7.2 or later (on Debian, qemu-system-x86)")
	}
	return nil
}

// Start returns a running machine. It boots if devices is nil, and else goes on
// from what Save wrote there. The context covers only the start.
func Start(ctx context.Context, c Config, devices io.Reader) (*Machine, error) {
	if err := cmp.Or(c.Check(), Installed()); err != nil {
		return nil, err
	}
	conn, theirs, err := SocketPair()
	if err != nil {
		return nil, err
	}
	line := c.commandLine(theirs, devices != nil)
	m := &Machine{cmd: exec.Command(Program, line.args...), monitor: newMonitor(conn), exited: make(chan struct{})}
	m.cmd.Dir, m.cmd.ExtraFiles, m.cmd.Stderr = "/", line.files, &m.said
	// In a group of its own it does not get the Ctrl-C that asks for a suspend.
	m.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	started := make(chan error)
	go m.live(started)
	err = <-started
	if _ = theirs.Close(); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	defer context.AfterFunc(ctx, func() { _ = m.cmd.Process.Kill() })()
	if err := m.begin(devices); err != nil {
		m.Kill()
		if errors.Is(err, errGone) {
			err = m.death()
		}
		return nil, cmp.Or(ctx.Err(), err)
	}
	return m, nil
}

// live keeps the thread that started the process, whose end would kill it.
func (m *Machine) live(started chan<- error) {
	runtime.LockOSThread()
	defer close(m.exited)
	ignoreHugePageAdvice()
	started <- m.cmd.Start()
	_ = m.cmd.Wait()
}

func (m *Machine) begin(devices io.Reader) error {
	err := m.monitor.run(
		command{Execute: "qmp_capabilities"},
		command{"migrate-set-capabilities", arguments{Capabilities: []capability{{"x-ignore-shared", true}}}},
		command{"migrate-set-parameters", arguments{MaxBandwidth: 1 << 40}})
	if err == nil && devices != nil {
		err = m.load(devices)
	}
	if err != nil {
		return err
	}
	return m.Continue()
}

// Continue lets a paused guest run.
func (m *Machine) Continue() error { return m.monitor.run(command{Execute: "cont"}) }

// Retry lets a guest that a disk error has paused try again.
func (m *Machine) Retry() {
	if m.monitor.stalled.Swap(false) && m.Continue() != nil {
		m.monitor.stalled.Store(true)
	}
}

// Exited is closed when the process has ended.
func (m *Machine) Exited() <-chan struct{} { return m.exited }

// Kill returns once the process has gone.
func (m *Machine) Kill() {
	_ = m.cmd.Process.Kill()
	m.reap()
}

func (m *Machine) reap() {
	<-m.exited
	for range m.monitor.replies {
	}
	_ = m.monitor.conn.Close()
}

// Wait returns once the guest has powered off or asked to reboot. Any other end is an error.
func (m *Machine) Wait() (reboot bool, err error) {
	m.reap()
	switch *cmp.Or(m.monitor.shutdown.Load(), new(string)) {
	case "guest-shutdown":
		return false, nil
	case "guest-reset":
		return true, nil
	}
	return false, m.death()
}

func (m *Machine) death() error {
	if status, ok := m.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signal() == syscall.SIGBUS {
		return errors.New("QEMU ended because a part of the guest's memory could not be read; see cfs status")
	}
	said := strings.ReplaceAll(string(m.said), Program+": ", "")
	return fmt.Errorf("%w: %s", errGone, cmp.Or(strings.ReplaceAll(strings.TrimSpace(said), "\n", "; "), m.cmd.ProcessState.String()))
}

// A tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	const kept = 400
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-kept):]
	return len(p), nil
}
