package adapter

import (
	"context"
	"os"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/kernel"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
)

// The kernel copies a write into its cached pages before it sends the request, and
// leaves the bytes there if that fails. So a refusal first has it drop those pages.

const (
	// answerTime is left for the answer on an older kernel, before a last page is dropped that the write covers only in
	// part. The kernel may keep that page locked until it has the answer, and a daemon that is killed while it waits
	// for the lock never ends.
	answerTime = time.Millisecond
	// unlockedPatience only guards against a kernel that locks other pages too.
	unlockedPatience = 10 * time.Second
	// writeBackLead is how long before a write a write-back of its bytes may arrive. The kernel copies
	// a write even into pages that are being written back, and sends it once those have been answered.
	writeBackLead = time.Second
)

// A refusal is a failed write whose pages are being dropped.
type refusal struct{ dropped chan struct{} }

// A writeBack spans the pages of a file that the kernel has written back since the last write, up to some time.
type writeBack struct {
	from, to int64
	at       time.Time
}

// refusals has each node's refusal and write-back. The kernel sends one cached write to a file at a time.
type refusals struct {
	mu          sync.Mutex
	of          map[uint64]*refusal
	writtenBack map[uint64]writeBack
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

func (rs *refusals) noteWriteBack(node uint64, offset, length int64) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.writtenBack == nil {
		rs.writtenBack = map[uint64]writeBack{}
	}
	span := writeBack{offset, offset + length, time.Now()}
	if old, found := rs.writtenBack[node]; found && time.Since(old.at) < writeBackLead {
		span.from, span.to = min(span.from, old.from), max(span.to, old.to)
	}
	rs.writtenBack[node] = span
}

// takeWriteBack returns a node's write-back, and forgets it.
func (rs *refusals) takeWriteBack(node uint64) writeBack {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	span := rs.writtenBack[node]
	delete(rs.writtenBack, node)
	return span
}

// mayCarry reports whether the write-back may have had bytes of a write that has only now arrived.
func (w writeBack) mayCarry(from, to int64) bool {
	return w.from < to && from < w.to && time.Since(w.at) < writeBackLead
}

// await returns once the kernel has dropped the pages of a node's last refusal.
// It does not heed an interruption, since a harmless signal would then let the program read them.
func (rs *refusals) await(node uint64) {
	if r := rs.find(node); r != nil {
		select {
		case <-r.dropped:
		case <-time.After(unlockedPatience):
		}
	}
}

// isCached reports whether programs can read a page without asking for it. It waits for no lock of the kernel's.
// Kernels before 7.3 may also say so of a locked page, which holds nothing but a part of a write.
func (fs *FS) isCached(node uint64, offset int64) bool {
	// If the mount is cut off meanwhile, go-fuse ends the wait only once all requests have been answered.
	n, _ := watchdog.Call[int]{Limit: unlockedPatience, Work: func(func()) int {
		n, _ := fs.server.InodeRetrieveCache(node, offset, make([]byte, 1))
		return n
	}}.Do(context.Background())
	return n > 0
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
	// The rest of the write is in one page. If that was not cached, it is locked, and nobody will ever read it.
	dropLater := unlocked < end
	if dropLater && kernel.AtLeast(7, 3) {
		dropLater = false
		if fs.isCached(node, unlocked-unlocked%page) {
			unlocked = end
		}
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
	undone = !fs.refusals.takeWriteBack(node).mayCarry(offset, end)
	if !undone || !dropLater {
		fs.refusals.end(node, r)
		return undone
	}
	time.AfterFunc(answerTime, func() {
		drop(unlocked, end)
		fs.refusals.end(node, r)
	})
	return true
}
