package tree

import (
	"bytes"
	"fmt"
	"os"
	"strings"
)

// For returns the tree as one thread of a program uses it.
func (t *Tree) For(thread uint32) *Tree {
	used := *t
	used.caller = thread
	return &used
}

// A process is what the system says of one. Its fields are zero if it says nothing.
type process struct {
	name, started string
	parent        uint32
}

func describeProcess(pid uint32) (p process) {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// The name is in brackets, and may itself have any character. The start time is the twentieth field after it.
	from, to := bytes.IndexByte(stat, '('), bytes.LastIndexByte(stat, ')')
	if fields := strings.Fields(string(stat[to+1:])); from >= 0 && to > from && len(fields) >= 20 {
		p.name, p.started = string(stat[from+1:to]), fields[19]
		_, _ = fmt.Sscan(fields[1], &p.parent)
	}
	return p
}

// callingProcess returns the id of the process whose thread uses the tree, or zero.
func (t *Tree) callingProcess() (pid uint32) {
	if t.caller == 0 {
		return 0
	}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", t.caller))
	_, rest, _ := bytes.Cut(status, []byte("\nTgid:"))
	_, _ = fmt.Fscan(bytes.NewReader(rest), &pid)
	return pid
}
