package rig

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// exitPatience is how long a process may take to stop cleanly.
const exitPatience = time.Minute

// A Process is a program that runs until it is stopped.
type Process struct {
	cmd     *exec.Cmd
	cluster *Cluster
	log     string
	exited  chan struct{}
	// Quit is the signal that ends the process at once.
	Quit syscall.Signal
}

// Spawn starts a command made by Command. Its output goes to a log.
func (h *Host) Spawn(cmd *exec.Cmd) (*Process, error) {
	log, err := os.CreateTemp(h.Home, filepath.Base(cmd.Path)+"-*.log")
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }()
	p := &Process{cmd: cmd, cluster: h.cluster, log: log.Name(), exited: make(chan struct{}), Quit: syscall.SIGKILL}
	cmd.Stderr = log
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	// The janitor is not enough: this process cannot finish dying while it
	// waits for a mount whose daemon hangs.
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	go func() {
		// That signal comes when the thread that started the child ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		started <- cmd.Start()
		_ = cmd.Wait()
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	h.cluster.watchLog(p.log)
	h.cluster.mu.Lock()
	defer h.cluster.mu.Unlock()
	h.cluster.processes = append(h.cluster.processes, p)
	return p, nil
}

// Pid is the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Log returns all that the process has printed.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal sends a signal, such as SIGSTOP to freeze the process.
func (p *Process) Signal(signal os.Signal) error { return p.cmd.Process.Signal(signal) }

// Kill ends the process with SIGKILL, and waits until it has gone.
func (p *Process) Kill() {
	_ = p.Signal(p.Quit)
	<-p.exited
}

// Stop sends SIGTERM and then waits as Wait does.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait waits for the process to exit, and fails unless it did so with status 0.
// One that takes over a minute is made to print its stacks and end.
func (p *Process) Wait() error {
	select {
	case <-p.exited:
	case <-time.After(exitPatience):
		_ = p.Signal(syscall.SIGQUIT)
		defer time.AfterFunc(5*time.Second, p.Kill).Stop()
		<-p.exited
		return fmt.Errorf("still running after %s: %w", exitPatience, p.failure())
	}
	if !p.cmd.ProcessState.Success() {
		return p.failure()
	}
	return nil
}

// Await waits until ready holds. It fails if the process exits first.
func (p *Process) Await(ready func() bool) error {
	err := Await(p.cluster.ctx, describe(p.cmd), func() bool { return !p.Running() || ready() })
	if err == nil && !p.Running() {
		return p.failure()
	}
	return err
}

func (p *Process) failure() error {
	if err := p.cluster.ctx.Err(); err != nil {
		return fmt.Errorf("%s: %w", describe(p.cmd), err)
	}
	return &CommandError{describe(p.cmd), p.cmd.ProcessState.ExitCode(), p.Log()}
}

// PeakMemory returns the most memory that the running process has had
// resident, in bytes. That includes the pages of files that it has mapped.
func (p *Process) PeakMemory() (int64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kibibytes int64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return 0, fmt.Errorf("memory of %s: %w", describe(p.cmd), err)
	}
	return kibibytes << 10, nil
}

// ProcessorTime returns how long the running process has had a processor, in steps of 10 ms.
func (p *Process) ProcessorTime() (time.Duration, error) {
	const userField, tick = 11, 10 * time.Millisecond
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Pid()))
	if err != nil {
		return 0, err
	}
	// The fields count from the end of the program's name, which may hold spaces.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	var user, system int64
	if _, err := fmt.Sscan(strings.Join(fields[min(userField, len(fields)):], " "), &user, &system); err != nil {
		return 0, fmt.Errorf("processor time of %s: %w", describe(p.cmd), err)
	}
	return time.Duration(user+system) * tick, nil
}
