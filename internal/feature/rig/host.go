package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// A Host stands for one user's machine. What runs on it has a home and XDG
// folders of its own.
type Host struct {
	// Home is the folder that holds all the host's files.
	Home string
	// Env is added to the environment of what starts from now on.
	Env []string
	// Network, if set, is the only one that what starts from now on can see.
	Network *Network
	cluster *Cluster
}

// NewHost makes a host whose name starts with kind.
func (c *Cluster) NewHost(kind string) (*Host, error) {
	home, err := c.NewDir(kind)
	if err != nil {
		return nil, err
	}
	// The race detector would otherwise sleep for a second at each exit, and map fresh memory for each large allocation.
	const race = "GORACE=atexit_sleep_ms=0 clear_shadow_mmap_threshold=1073741824"
	h := &Host{Home: home, cluster: c, Env: []string{"HOME=" + home, race}}
	if c.DeadAfter != 0 {
		h.Env = append(h.Env, "CARAVANFS_DEAD_AFTER="+c.DeadAfter.String(), "CARAVANFS_HEARTBEAT="+(c.DeadAfter/4).String())
	}
	for variable, folder := range map[string]string{
		"XDG_CONFIG_HOME": ".config", "XDG_CACHE_HOME": ".cache", "XDG_DATA_HOME": ".data",
		"XDG_STATE_HOME": ".state", "XDG_RUNTIME_DIR": ".run",
	} {
		dir := filepath.Join(home, folder)
		if err := os.Mkdir(dir, 0o700); err != nil {
			return nil, err
		}
		h.Env = append(h.Env, variable+"="+dir)
	}
	return h, nil
}

// Command prepares any program to run on the host, in its home. The name "cfs"
// stands for the cluster's binary.
func (h *Host) Command(name string, args ...string) *exec.Cmd {
	if name == "cfs" {
		name = h.cluster.binary
	}
	if h.Network != nil {
		name, args = "nsenter", append([]string{"--net=" + h.Network.path(), name}, args...)
	}
	cmd := exec.CommandContext(h.cluster.ctx, name, args...)
	cmd.Dir, cmd.Env = h.Home, append(os.Environ(), h.Env...)
	// A killed command's children may hold its output open.
	cmd.WaitDelay = 5 * time.Second
	h.cluster.janitor.Adopt(cmd)
	return cmd
}

// A CommandError says that a command ran and failed.
type CommandError struct {
	Command string
	// Status is the exit status, or -1 after a signal.
	Status int
	Stderr string
}

func (e *CommandError) Error() string {
	return fmt.Sprintf("%s: exit status %d: %s", e.Command, e.Status, strings.TrimSpace(e.Stderr))
}

// Output runs a command made by Command and returns its standard output. If
// the command fails, the error is a [*CommandError].
func (h *Host) Output(cmd *exec.Cmd) (string, error) {
	var stdout, stderr strings.Builder
	if cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	cmd.Stderr = &stderr
	err := cmd.Run()
	h.cluster.noteCrash(describe(cmd), stderr.String())
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		if err = h.cluster.ctx.Err(); err == nil {
			return stdout.String(), &CommandError{describe(cmd), exit.ExitCode(), stderr.String()}
		}
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", describe(cmd), err)
	}
	return stdout.String(), err
}

// Cfs runs `cfs args...` on the host, as Output does.
func (h *Host) Cfs(args ...string) (string, error) { return h.Output(h.Command("cfs", args...)) }

func describe(cmd *exec.Cmd) string {
	return strings.Join(append([]string{filepath.Base(cmd.Path)}, cmd.Args[1:]...), " ")
}
