// Package daemon lets a command go on in the background. A daemon is this program run again with
// a variable set. On a pipe it tells its parent that it is ready, or why it is not.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	daemonVariable = "CARAVANFS_DAEMON"
	readyWord      = "ready"
	logLimit       = 8 << 20
)

// Is reports whether this process is a daemon.
func Is() bool { return os.Getenv(daemonVariable) != "" }

// Start runs the same command line as a daemon, and returns once that has detached or failed.
func Start(ctx context.Context) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	child := exec.Command(program, os.Args[1:]...)
	child.Env = append(os.Environ(), daemonVariable+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	answers, err := child.StdoutPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	answer, _ := io.ReadAll(answers)
	if string(answer) == readyWord {
		return child.Process.Release()
	}
	if err := child.Wait(); len(answer) == 0 {
		return fmt.Errorf("the daemon died as it started (%w); try --foreground to see why", err)
	}
	return errors.New(string(answer))
}

var answerParent sync.Once

// TellParent passes err on, and in a daemon that is not ready yet to its parent too.
func TellParent(err error) error {
	if err != nil && Is() {
		answerParent.Do(func() { _, _ = os.Stdout.WriteString(err.Error()) })
	}
	return err
}

// Detach lets the parent go, and sends all further output to a log. Outside a daemon it does nothing.
func Detach(logPath string) {
	if !Is() {
		return
	}
	flags := os.O_WRONLY | os.O_CREATE | os.O_APPEND
	if info, err := os.Stat(logPath); err == nil && info.Size() > logLimit {
		flags |= os.O_TRUNC
	}
	// Without a log, standard error stays the null device.
	if log, err := os.OpenFile(logPath, flags, 0o600); err == nil {
		_ = unix.Dup2(int(log.Fd()), unix.Stderr)
		_ = log.Close()
	}
	_ = os.Chdir("/")
	answerParent.Do(func() {
		_, _ = os.Stdout.WriteString(readyWord)
		_ = unix.Dup2(unix.Stderr, unix.Stdout)
	})
}
