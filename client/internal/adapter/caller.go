package adapter

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A caller is the context of one request. The kernel interrupts a request for
// any signal, and some programs are signalled all the time, so it ends only if
// the process is being killed. It costs nothing unless the request has to wait.
type caller struct {
	interrupted <-chan struct{}
	pid         uint32

	mu       sync.Mutex
	killed   chan struct{}
	answered chan struct{}
}

// call returns a request's context. Call answer before the handler returns.
func call(interrupted <-chan struct{}, h *fuse.InHeader) *caller {
	return &caller{interrupted: interrupted, pid: h.Pid}
}

func (c *caller) answer() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.answered != nil {
		close(c.answered)
	}
}

func (c *caller) Deadline() (time.Time, bool) { return time.Time{}, false }
func (c *caller) Value(any) any               { return nil }

func (c *caller) Done() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.killed == nil {
		c.killed, c.answered = make(chan struct{}), make(chan struct{})
		go c.watch(c.killed, c.answered)
	}
	return c.killed
}

func (c *caller) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.killed:
		return context.Canceled
	default:
		return nil
	}
}

func (c *caller) watch(killed chan<- struct{}, answered <-chan struct{}) {
	select {
	case <-answered:
		return
	case <-c.interrupted:
	}
	// The kernel interrupts only once, and the fatal signal may come later.
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	for !dying(c.pid) {
		select {
		case <-answered:
			return
		case <-tick.C:
		}
	}
	close(killed)
}

// dying reports whether SIGKILL is pending for a thread, which is how the
// kernel delivers every fatal signal.
func dying(pid uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	for line := range bytes.Lines(status) {
		if name, value, _ := bytes.Cut(line, []byte(":")); string(name) == "SigPnd" || string(name) == "ShdPnd" {
			if pending, _ := strconv.ParseUint(string(bytes.TrimSpace(value)), 16, 64); pending&(1<<(syscall.SIGKILL-1)) != 0 {
				return true
			}
		}
	}
	return false
}
