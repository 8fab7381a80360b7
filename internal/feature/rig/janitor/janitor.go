// Package janitor clears away a scratch folder, the mounts in it and a group of
// processes. It does so from a process of its own, and so also when the program
// that made them is killed.
package janitor

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
)

//go:embed janitor.sh
var script string

// A Janitor cleans up at Sweep, or else when this process ends.
type Janitor struct {
	// Dir is the scratch folder.
	Dir string
	// anchor keeps the group in being, so that its number cannot be reused.
	anchor, sweeper *exec.Cmd
	// The sweeper starts work when alive is closed, by us or by the kernel.
	alive *os.File
}

// New makes a scratch folder in parent, or else in the temporary folder.
func New(parent string) (*Janitor, error) {
	made, err := os.MkdirTemp(parent, "cfs-")
	if err != nil {
		return nil, err
	}
	j, err := watch(made)
	if err != nil {
		return nil, errors.Join(err, os.Remove(made))
	}
	return j, nil
}

func watch(dir string) (*Janitor, error) {
	// The mount table has absolute paths with no links in them.
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, err
	}
	watched, alive, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer func() { _ = watched.Close() }()
	j := &Janitor{Dir: dir, alive: alive, anchor: exec.Command("sleep", "infinity")}
	j.anchor.Dir, j.anchor.SysProcAttr = "/", &syscall.SysProcAttr{Setpgid: true}
	if err := j.anchor.Start(); err != nil {
		return nil, errors.Join(err, alive.Close())
	}
	j.sweeper = exec.Command("sh", "-c", script, "janitor", strconv.Itoa(j.anchor.Process.Pid), dir)
	j.sweeper.Dir, j.sweeper.Stdin, j.sweeper.SysProcAttr = "/", watched, &syscall.SysProcAttr{Setsid: true}
	if err := j.sweeper.Start(); err != nil {
		_ = j.anchor.Process.Kill()
		_ = j.anchor.Wait()
		return nil, errors.Join(err, alive.Close())
	}
	return j, nil
}

// Adopt makes cmd, once started, and its children members of the group. They
// do not get the terminal's Ctrl-C.
func (j *Janitor) Adopt(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: j.anchor.Process.Pid}
}

// Sweep cleans up now.
func (j *Janitor) Sweep() error {
	_ = j.alive.Close()
	err := j.sweeper.Wait()
	_ = j.anchor.Process.Kill()
	_ = j.anchor.Wait()
	if err != nil {
		return fmt.Errorf("%s could not be cleared away; unmount what is in it and remove it", j.Dir)
	}
	return nil
}
