package va

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
)

// How long a medium may take over one call. Cheap keys pause for many seconds as they write.
const (
	readPatience  = 10 * time.Second
	writePatience = time.Minute
)

// A guard is a medium that cannot hang its callers, and that is never touched
// again once it has failed: whatever is there may be another host's by now.
type guard struct {
	medium Medium
	// alive ends with the first failure.
	alive context.Context
	fail  context.CancelCauseFunc

	mu       sync.Mutex
	calls    int
	released bool
	drained  chan struct{}
}

func newGuard(m Medium) *guard {
	g := &guard{medium: m, drained: make(chan struct{})}
	g.alive, g.fail = context.WithCancelCause(context.Background())
	return g
}

type outcome[T any] struct {
	value T
	err   error
}

// watch runs a call that may be left behind, so it must share no memory with its caller.
func watch[T any](ctx context.Context, patience time.Duration, call func() (T, error), discard func(T)) (T, error) {
	o, err := watchdog.Call[outcome[T]]{
		Limit: patience,
		Work: func(func()) (o outcome[T]) {
			o.value, o.err = call()
			return o
		},
		Discard: func(o outcome[T]) {
			if o.err == nil && discard != nil {
				discard(o.value)
			}
		},
	}.Do(ctx)
	if err != nil {
		return o.value, err
	}
	return o.value, o.err
}

func guarded[T any](g *guard, patience time.Duration, call func() (T, error), discard func(T)) (value T, err error) {
	if g.alive.Err() != nil || !g.enter() {
		return value, context.Cause(g.alive)
	}
	value, err = watch(g.alive, patience, func() (T, error) {
		defer g.leave()
		return call()
	}, discard)
	if err == nil || errors.Is(err, io.EOF) || errors.Is(err, fs.ErrNotExist) || disk.IsFull(err) {
		return value, err
	}
	if !errors.Is(err, ErrAbsent) {
		err = fmt.Errorf("the VA failed, or was pulled out (%w)", err)
	}
	g.fail(err)
	return value, context.Cause(g.alive)
}

func (g *guard) write(call func() error) error {
	_, err := guarded(g, writePatience, func() (bool, error) { return true, call() }, nil)
	return err
}

func (g *guard) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.released {
		g.calls++
	}
	return !g.released
}

func (g *guard) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.calls--; g.calls == 0 && g.released {
		close(g.drained)
	}
}

// release keeps the medium's lock until the last call has come back, however
// late, but does not wait long for that.
func (g *guard) release() {
	g.fail(ErrAbsent)
	g.mu.Lock()
	if g.released = true; g.calls == 0 {
		close(g.drained)
	}
	g.mu.Unlock()
	_, _ = watch(context.Background(), time.Second, func() (bool, error) {
		<-g.drained
		g.medium.Release()
		return true, nil
	}, nil)
}

func (g *guard) free() (int64, error) { return guarded(g, readPatience, g.medium.Free, nil) }

func (g *guard) List() ([]string, error) { return guarded(g, readPatience, g.medium.List, nil) }
func (g *guard) Sync() error             { return g.write(g.medium.Sync) }

func (g *guard) Remove(name string) error {
	return g.write(func() error { return g.medium.Remove(name) })
}

func (g *guard) Create(name string) (seglog.File, error) {
	return g.open(writePatience, g.medium.Create, name)
}

func (g *guard) Open(name string) (seglog.File, error) {
	return g.open(readPatience, g.medium.Open, name)
}

func (g *guard) open(patience time.Duration, open func(string) (seglog.File, error), name string) (seglog.File, error) {
	f, err := guarded(g, patience, func() (seglog.File, error) { return open(name) }, func(f seglog.File) { _ = f.Close() })
	if err != nil {
		return nil, err
	}
	return guardedFile{g, f}, nil
}

type guardedFile struct {
	guard *guard
	file  seglog.File
}

func (f guardedFile) ReadAt(p []byte, offset int64) (int, error) {
	own := make([]byte, len(p))
	n, err := guarded(f.guard, readPatience, func() (int, error) { return f.file.ReadAt(own, offset) }, nil)
	return copy(p, own[:n]), err
}

func (f guardedFile) WriteAt(p []byte, offset int64) (int, error) {
	own := bytes.Clone(p)
	return guarded(f.guard, writePatience, func() (int, error) { return f.file.WriteAt(own, offset) }, nil)
}

func (f guardedFile) Size() (int64, error) { return guarded(f.guard, readPatience, f.file.Size, nil) }
func (f guardedFile) Sync() error          { return f.guard.write(f.file.Sync) }

func (f guardedFile) Truncate(size int64) error {
	return f.guard.write(func() error { return f.file.Truncate(size) })
}

func (f guardedFile) StartFlush() {
	if flusher, ok := f.file.(disk.Flusher); ok {
		_ = f.guard.write(func() error {
			flusher.StartFlush()
			return nil
		})
	}
}

// Close waits only for a medium that works.
func (f guardedFile) Close() error {
	_, err := watch(f.guard.alive, writePatience, func() (bool, error) { return true, f.file.Close() }, nil)
	return err
}
