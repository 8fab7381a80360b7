package adapter

import (
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// The kernel copies a write into its cached pages before it sends the request, and
// leaves the bytes there if that fails. So a refusal first has it drop those pages.

const (
	// answerTime is left for the answer, before a last page is dropped that the write covers only in part. The kernel
	// may keep that page locked until it has the answer, and a daemon that is killed while it waits for the lock never ends.
	answerTime = time.Millisecond
	// unlockedPatience only guards against a kernel that locks other pages too.
	unlockedPatience = 10 * time.Second
)

// A refusal is a failed write whose pages are being dropped.
type refusal struct {
	dropped chan struct{}
	// writtenBack says that the kernel has written back some of the file meanwhile.
	writtenBack atomic.Bool
}

// refusals has each node's refusal. The kernel sends one cached write to a file at a time.
type refusals struct {
	mu sync.Mutex
	of map[uint64]*refusal
}

func (rs *refusals) find(node uint64) *refusal {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.of[node]
}

func (rs *refusals) begin(node uint64) *refusal {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.of == nil {
		rs.of = map[uint64]*refusal{}
	}
	r := &refusal{dropped: make(chan struct{})}
	rs.of[node] = r
	return r
}

func (rs *refusals) end(node uint64, r *refusal) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.of[node] == r {
		delete(rs.of, node)
	}
	close(r.dropped)
}

func (rs *refusals) noteWriteBack(node uint64) {
	if r := rs.find(node); r != nil {
		r.writtenBack.Store(true)
	}
}

// await returns once the kernel has dropped the pages of a node's last refusal.
func (rs *refusals) await(cancel <-chan struct{}, node uint64) {
	if r := rs.find(node); r != nil {
		select {
		case <-r.dropped:
		case <-cancel:
		}
	}
}

// takeBack drops the pages of a failed write, and reports whether that has undone it. It has not if a mapping
// had changed them too: the kernel then writes them back first, and what the write has covered is gone.
func (fs *FS) takeBack(node uint64, offset, length int64) (undone bool) {
	r, unlockedDropped := fs.refusals.begin(node), make(chan struct{})
	end, page := offset+length, int64(os.Getpagesize())
	// The pages up to here have been written whole, or were cached.
	unlocked := max(offset, end-end%page)
	if length < page && end%page == 0 {
		unlocked = offset
	}
	drop := func(from, to int64) {
		if from < to {
			fs.server.InodeNotify(node, from, to-from)
		}
	}
	go func() {
		drop(offset, unlocked)
		close(unlockedDropped)
	}()
	select {
	case <-unlockedDropped:
	case <-time.After(unlockedPatience):
	}
	if r.writtenBack.Load() || unlocked == end {
		fs.refusals.end(node, r)
		return !r.writtenBack.Load()
	}
	time.AfterFunc(answerTime, func() {
		drop(unlocked, end)
		fs.refusals.end(node, r)
	})
	return true
}
