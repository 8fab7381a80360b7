// Package recorder stands between the kernel and a mount's file system, and
// writes down their exchange as a trace when asked to. It never sees to a
// request itself, and never makes one wait for whoever reads the trace.
package recorder

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/venus"
)

const (
	// backlog is how much of a trace may wait for its reader: about a million operations.
	backlog = 64 << 20
	// pace is how often the reader gets what has gathered.
	pace = 50 * time.Millisecond
)

var (
	errBusy   = errors.New("the mount is being recorded already; stop that recording first")
	errBehind = errors.New("the recording was read too slowly and has ended early; record to a faster disk")
)

// A Tree names and describes nodes. It is what a recorder needs of a venus.Tree.
type Tree interface {
	Path(venus.Handle) string
	Stat(venus.Handle) (venus.Attr, error)
	InvalidateAll(context.Context) error
}

// An FS passes every request on. While nothing is recorded that costs one atomic load.
type FS struct {
	fuse.RawFileSystem
	tree    Tree
	backlog int
	current atomic.Pointer[session]
}

// Wrap returns inner, which shows tree, with a recorder in front.
func Wrap(inner fuse.RawFileSystem, tree Tree) *FS {
	return &FS{RawFileSystem: inner, tree: tree, backlog: backlog}
}

// A Request starts a recording.
type Request struct {
	// Name lets Stop end this recording and no other.
	Name string
	// Own is the inode that the trace is written to, if that is in the mount.
	// Recording those writes would never end.
	Own uint64
}

// A Part is some whole lines of a trace.
type Part struct {
	Lines      []byte
	Operations int
}

// Record emits a trace until Stop is called or ctx ends. The first Part is the
// header, and says that recording has begun. What was emitted has no gaps, also
// after an error.
func (fs *FS) Record(ctx context.Context, r Request, emit func(Part) error) error {
	s := newSession(fs, r)
	if !fs.current.CompareAndSwap(nil, s) {
		return errBusy
	}
	defer s.end(nil)
	// The kernel would go on answering from what it has learnt so far. Dropping
	// its names too would detach the mounts and working directories below them.
	if err := fs.tree.InvalidateAll(ctx); err != nil {
		return err
	}
	tick := time.NewTicker(pace)
	defer tick.Stop()
	for {
		part, ended, err := s.take()
		if len(part.Lines) > 0 {
			if err := emit(part); err != nil {
				return err
			}
		}
		if ended {
			return err
		}
		select {
		case <-tick.C:
		case <-s.ended:
		case <-ctx.Done():
			s.end(nil)
		}
	}
}

// Stop makes the Record with that name emit what is left, and return.
func (fs *FS) Stop(name string) {
	if s := fs.current.Load(); s != nil && s.Name == name {
		s.end(nil)
	}
}

// A call is one request. Its session is nil unless it is being recorded.
type call struct {
	*session
	at time.Duration
}

func (fs *FS) begin() call {
	if s := fs.current.Load(); s != nil {
		return s.begin()
	}
	return call{}
}

func (c call) on() bool { return c.session != nil }
