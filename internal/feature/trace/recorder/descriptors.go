package recorder

import (
	"slices"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/venus"
)

// descriptors numbers the open files. The kernel's requests do not tell two
// opens of one file apart, so any with the right access stands for the others.
// Its lock is held while a line that names one is added, so that none follows its close.
type descriptors struct {
	sync.Mutex
	last   trace.Descriptor
	byNode map[uint64][]descriptor
}

type descriptor struct {
	number trace.Descriptor
	access trace.Flags
	// guessed says that the file was opened before the recording began.
	guessed bool
}

func access(flags uint32) trace.Flags {
	switch flags & syscall.O_ACCMODE {
	case syscall.O_RDONLY:
		return trace.Reading
	case syscall.O_WRONLY:
		return trace.Writing
	}
	return trace.Reading | trace.Writing
}

func (d *descriptors) find(node uint64, need trace.Flags) trace.Descriptor {
	for _, file := range slices.Backward(d.byNode[node]) {
		if file.access&need == need {
			return file.number
		}
	}
	return 0
}

// opened adds an open of a node at a path.
func (c call) opened(node uint64, op trace.Op, status fuse.Status) {
	c.open.Lock()
	defer c.open.Unlock()
	c.openLocked(node, op, status, false)
}

func (c call) openLocked(node uint64, op trace.Op, status fuse.Status, guessed bool) trace.Descriptor {
	if op.Path == "" {
		return 0
	}
	d := &c.open
	d.last++
	op.Kind, op.File = trace.Open, d.last
	if status.Ok() {
		a, err := c.fs.tree.Stat(venus.Handle(node))
		if err != nil || a.Inode == c.Own {
			return 0
		}
		op.Result = trace.Found(a.Mode, a.Size)
		if guessed && op.Flags.Has(trace.Writing) {
			// The size is that after the write which showed the file to be open.
			op.Result = trace.Result{Type: trace.File}
		}
		if d.byNode == nil {
			d.byNode = map[uint64][]descriptor{}
		}
		d.byNode[node] = append(d.byNode[node], descriptor{op.File, op.Flags & (trace.Reading | trace.Writing), guessed})
	}
	c.add(op, status)
	return op.File
}

// need returns a descriptor for a node, and makes up its open if the recording
// has missed that. It needs the lock.
func (c call) need(node uint64, access trace.Flags) trace.Descriptor {
	if file := c.open.find(node, access); file != 0 {
		return file
	}
	return c.openLocked(node, trace.Op{Path: c.path(node), Flags: access}, fuse.OK, true)
}

// addOpen adds an operation that only an open file can have.
func (c call) addOpen(node uint64, access trace.Flags, op trace.Op, status fuse.Status) {
	c.open.Lock()
	defer c.open.Unlock()
	if op.File = c.need(node, access); op.File != 0 {
		c.add(op, status)
	}
}

func (c call) addIfOpen(node uint64, access trace.Flags, op trace.Op, status fuse.Status) (added bool) {
	c.open.Lock()
	defer c.open.Unlock()
	if op.File = c.open.find(node, access); op.File != 0 {
		c.add(op, status)
	}
	return op.File != 0
}

func (c call) closed(node uint64, access trace.Flags) {
	c.open.Lock()
	defer c.open.Unlock()
	files := c.open.byNode[node]
	i := slices.IndexFunc(files, func(f descriptor) bool { return f.access == access && !f.guessed })
	var kept []descriptor
	for j, file := range files {
		if j == i || i < 0 && file.guessed && access.Has(file.access) {
			c.add(trace.Op{Kind: trace.Close, File: file.number}, fuse.OK)
		} else {
			kept = append(kept, file)
		}
	}
	if delete(c.open.byNode, node); kept != nil {
		c.open.byNode[node] = kept
	}
}
