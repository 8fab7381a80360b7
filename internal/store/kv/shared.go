package kv

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/semaphore"
)

// ErrLeased says that a sole lease cannot be had, since others are held.
var ErrLeased = errors.New("the lease is held elsewhere")

// A Shared store may be in use by several processes at once.
type Shared interface {
	Store
	// Exclusive runs do while no other call with the same name runs, in any
	// process. Do reads and writes through tx, from one goroutine. What it wrote
	// is kept even if it fails, and others may not see it before Exclusive has
	// returned. If the store fails, a prefix of those batches is kept. A section
	// that stands still for many seconds may be ended, and then writes nothing more.
	Exclusive(name string, do func(tx Store) error) error
	// Stage does the slow part of storing a batch's blobs, so that an exclusive
	// section need not. Changes may then be added or taken out before its one Write.
	Stage(b *Batch) error
	// Watch calls heard, one call at a time, after each batch that announces the
	// topic. Several batches may make one call, and a call may come for no reason.
	Watch(topic string, heard func()) (stop func())
	// Lease holds a name for long work, beside any other leases of it that are
	// not sole. It waits for a sole one to end; asked for one, it does not wait.
	// If the lease lapses, held ends and release says why.
	Lease(ctx context.Context, name string, sole bool) (held context.Context, release func() error, err error)
	// Alone reports that no other process uses the store, and that reads are cheap.
	Alone() bool
}

// Share returns s if it is Shared, and else makes it so within this process.
func Share(s Store) Shared {
	if shared, ok := s.(Shared); ok {
		return shared
	}
	return &alone{Store: s}
}

type alone struct {
	Store
	Watchers
	locks Locks
	// leases has a semaphore for each name.
	leases sync.Map
}

func (a *alone) Write(b *Batch) error {
	err := a.Store.Write(b)
	if err == nil {
		a.Tell(b.Topics...)
	}
	return err
}

func (a *alone) Exclusive(name string, do func(Store) error) error {
	defer a.locks.Lock(name)()
	return do(a)
}

func (a *alone) Lease(ctx context.Context, name string, sole bool) (context.Context, func() error, error) {
	const all = 1 << 30
	stored, _ := a.leases.LoadOrStore(name, semaphore.NewWeighted(all))
	places, taken := stored.(*semaphore.Weighted), int64(1)
	if sole {
		if taken = all; !places.TryAcquire(all) {
			return nil, nil, ErrLeased
		}
	} else if err := places.Acquire(ctx, 1); err != nil {
		return nil, nil, err
	}
	return ctx, sync.OnceValue(func() error {
		places.Release(taken)
		return nil
	}), nil
}

func (a *alone) Stage(*Batch) error { return nil }
func (a *alone) Alone() bool        { return true }

// Locks is a mutex for each name. The zero value is ready.
type Locks struct {
	mu    sync.Mutex
	inUse map[string]*namedLock
}

type namedLock struct {
	sync.Mutex
	users int
}

// Lock waits for the named mutex.
func (l *Locks) Lock(name string) (unlock func()) {
	l.mu.Lock()
	lock := l.inUse[name]
	if lock == nil {
		if lock = new(namedLock); l.inUse == nil {
			l.inUse = map[string]*namedLock{}
		}
		l.inUse[name] = lock
	}
	lock.users++
	l.mu.Unlock()
	lock.Lock()
	return func() {
		lock.Unlock()
		l.mu.Lock()
		defer l.mu.Unlock()
		if lock.users--; lock.users == 0 {
			delete(l.inUse, name)
		}
	}
}
