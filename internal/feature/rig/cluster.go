package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig/janitor"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// A Cluster is a set of servers, mounts and links with a scratch folder. None
// of them outlives Close, or the death of this process.
type Cluster struct {
	// DeadAfter, unless it is zero, is how soon the hosts made from now on take a silent server for gone.
	DeadAfter time.Duration

	ctx     context.Context
	binary  string
	janitor *janitor.Janitor

	mu        sync.Mutex
	named     map[string]int
	processes []*Process
	closers   []func()
	logs      []string
	crashes   []error
}

// NewCluster prepares to run the cfs program at binary. Its scratch folder is
// made in parent, or else in the temporary folder; keep that path short, since
// sockets go there. Once ctx ends, commands and waits fail.
func NewCluster(ctx context.Context, binary, parent string) (*Cluster, error) {
	binary, err := filepath.Abs(binary)
	if err != nil {
		return nil, err
	}
	j, err := janitor.New(parent)
	if err != nil {
		return nil, err
	}
	return &Cluster{ctx: ctx, binary: binary, janitor: j, named: map[string]int{}}, nil
}

// Dir is the scratch folder. Whatever is mounted in it is unmounted at the end.
func (c *Cluster) Dir() string { return c.janitor.Dir }

// Lifetime ends when the cluster's commands and waits do.
func (c *Cluster) Lifetime() context.Context { return c.ctx }

// Err is not nil once the cluster's context has ended.
func (c *Cluster) Err() error { return c.ctx.Err() }

// NewDir makes an empty folder in the scratch folder, such as "device2" for
// the second of the kind "device".
func (c *Cluster) NewDir(kind string) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.named[kind]++
	dir := filepath.Join(c.Dir(), fmt.Sprint(kind, c.named[kind]))
	return dir, os.Mkdir(dir, 0o755)
}

// Link starts a link to the server at target.
func (c *Cluster) Link(target string, shape testbed.Shape) (*testbed.Link, error) {
	return c.keep(testbed.NewLink(target, shape, testbed.LinkOptions{LimitSender: c.limitSendBuffer}))
}

// Branch starts a link to another target over the wires of trunk.
func (c *Cluster) Branch(trunk *testbed.Link, target string) (*testbed.Link, error) {
	return c.keep(trunk.Branch(target))
}

func (c *Cluster) keep(link *testbed.Link, err error) (*testbed.Link, error) {
	if err != nil {
		return nil, err
	}
	c.AtClose(link.Close)
	return link, nil
}

// AtClose has Close run closer, once the processes have ended.
func (c *Cluster) AtClose(closer func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closers = append(c.closers, closer)
}

// Logs returns what the long-running processes have printed or logged, by the
// name of its file. Close removes those files.
func (c *Cluster) Logs() map[string]string {
	c.mu.Lock()
	files := slices.Clone(c.logs)
	c.mu.Unlock()
	logs := map[string]string{}
	for _, file := range files {
		if text, _ := os.ReadFile(file); len(text) > 0 {
			logs[file] = string(text)
		}
	}
	return logs
}

// Close kills what still runs and removes the scratch folder. It reports any
// panic or data race that a child has printed.
func (c *Cluster) Close() error {
	c.mu.Lock()
	processes, closers := c.processes, c.closers
	c.mu.Unlock()
	for _, p := range slices.Backward(processes) {
		p.Kill()
	}
	for _, closer := range closers {
		closer()
	}
	for file, text := range c.Logs() {
		c.noteCrash(file, text)
	}
	err := c.janitor.Sweep()
	c.mu.Lock()
	defer c.mu.Unlock()
	return errors.Join(append(c.crashes, err)...)
}

func (c *Cluster) watchLog(file string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Contains(c.logs, file) {
		c.logs = append(c.logs, file)
	}
}

// The last form is go-fuse's, which survives a panic in a handler.
var crashReport = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: )|panic in FS handler`)

func (c *Cluster) noteCrash(origin, output string) {
	if at := crashReport.FindStringIndex(output); at != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.crashes = append(c.crashes, fmt.Errorf("%s:\n%.8000s", origin, output[at[0]:]))
	}
}
