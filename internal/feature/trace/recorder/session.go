package recorder

import (
	"path"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/venus"
)

// A session is one recording.
type session struct {
	Request
	fs    *FS
	start time.Time
	ended chan struct{}
	open  descriptors

	mu      sync.Mutex
	waiting Part
	over    bool
	why     error
}

func newSession(fs *FS, r Request) *session {
	return &session{Request: r, fs: fs, start: time.Now(), ended: make(chan struct{}), waiting: Part{Lines: []byte(trace.Header)}}
}

func (s *session) begin() call { return call{s, time.Since(s.start)} }

func (s *session) end(why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLocked(why)
}

func (s *session) endLocked(why error) {
	if !s.over {
		s.over, s.why = true, why
		s.fs.current.CompareAndSwap(s, nil)
		close(s.ended)
	}
}

func (s *session) take() (part Part, ended bool, why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	part, s.waiting = s.waiting, Part{}
	return part, s.over, s.why
}

// add writes an operation down. That happens before the kernel has the answer,
// so an operation always follows those that led to it.
func (c call) add(op trace.Op, status fuse.Status) {
	switch errno := syscall.Errno(status); errno {
	case 0:
	case syscall.ESTALE, syscall.ENOSYS, syscall.EINTR:
		// The kernel tries again in another way, or the program has been killed.
		return
	default:
		op.Result = trace.Result{Errno: errno}
	}
	if max(op.Offset, op.ToOffset, op.Length) > trace.MaxSize || min(op.Offset, op.ToOffset, op.Length) < 0 || op.Check() != nil {
		return
	}
	op.At = c.at
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.waiting.Lines) > c.fs.backlog {
		c.endLocked(errBehind)
	}
	if c.over {
		return
	}
	if c.waiting.Lines = op.AppendLine(c.waiting.Lines); op.Kind != trace.Entry {
		c.waiting.Operations++
	}
}

func (s *session) path(node uint64) string { return s.fs.tree.Path(venus.Handle(node)) }

// child returns "" for a name in a folder that has been deleted.
func (s *session) child(dir uint64, name string) string {
	if at := s.path(dir); at != "" {
		return path.Join(at, name)
	}
	return ""
}

// addAt adds an operation on a path, if there is one.
func (c call) addAt(at string, op trace.Op, status fuse.Status) {
	if op.Path = at; at != "" {
		c.add(op, status)
	}
}

// addOn adds an operation on a node, which it names by path or else by descriptor.
func (c call) addOn(node uint64, op trace.Op, status fuse.Status) {
	if op.Path = c.path(node); op.Path != "" {
		c.add(op, status)
		return
	}
	if op.Kind == trace.Lstat {
		op.Kind = trace.Stat
	}
	c.addIfOpen(node, 0, op, status)
}

func found(a *fuse.Attr) trace.Result { return trace.Found(a.Mode, int64(a.Size)) }
