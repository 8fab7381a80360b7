package dock

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// pace is how often an idle visit looks for work, and a busy one acknowledges.
const pace = time.Second / 2

// A Stall is an error that holds one kind of work up, and leaves the VA connected.
type Stall struct{ error }

// Stalled makes err a Stall.
func Stalled(err error) error { return Stall{err} }

func (s Stall) Unwrap() error { return s.error }

// ErrNoRoom says that this host cannot take what the VA has for it.
var ErrNoRoom = Stalled(errors.New("this host has no room for what is on the VA; free some, or raise --cache-size"))

// A Visit is the time for which a VA is connected. It is safe for concurrent use.
type Visit struct {
	*va.VA
	Device string
	// Rebuilding says that the visit is one of a rebuild's tour.
	Rebuilding bool

	dock *Dock
	ctx  context.Context
	end  context.CancelCauseFunc
	// turn is held for each step of the role.
	turn           sync.Mutex
	taking, giving atomic.Pointer[error]
	room           atomic.Int64
	// flushes counts the calls of Flush that are under way.
	flushes atomic.Int32
	// unrecorded is the last count of this host's work, which each edit notes in the root.
	unrecorded atomic.Pointer[va.Backlog]
	// counting keeps an older count from replacing a newer one.
	counting sync.Mutex
}

func newVisit(d *Dock, opened *va.VA, device string, rebuilding bool) *Visit {
	v := &Visit{VA: opened, Device: device, Rebuilding: rebuilding, dock: d}
	v.ctx, v.end = context.WithCancelCause(opened.Alive())
	v.check()
	v.countUnrecorded()
	return v
}

func (v *Visit) countUnrecorded() va.Backlog {
	v.counting.Lock()
	defer v.counting.Unlock()
	backlog := v.dock.Unrecorded()
	v.unrecorded.Store(&backlog)
	return backlog
}

// Context ends with the visit.
func (v *Visit) Context() context.Context { return v.ctx }

// Err says why the visit has ended, if it has.
func (v *Visit) Err() error { return context.Cause(v.ctx) }

// check asks the device whether it is still there.
func (v *Visit) check() bool {
	room, err := v.Room()
	v.room.Store(room)
	return err == nil && v.Err() == nil
}

// LastRoom is the VA's room when it was last asked.
func (v *Visit) LastRoom() int64 { return v.room.Load() }

// Stalls says what holds up replaying and recording, if anything.
func (v *Visit) Stalls() (taking, giving error) {
	none := new(error)
	return *cmp.Or(v.taking.Load(), none), *cmp.Or(v.giving.Load(), none)
}

// Edit is that of the VA. It also acknowledges what this host has, and drops what is spent.
func (v *Visit) Edit(change func(*va.Edit) error) error {
	var (
		ledger   = v.dock.Ledger
		root     *va.Root
		unsynced error
	)
	err := v.VA.Edit(func(e *va.Edit) error {
		err := change(e)
		if errors.Is(err, va.ErrUnchanged) {
			return err
		}
		// What the VA says that this host has, it must have after a power cut too.
		holdings := ledger.Holdings()
		if unsynced = ledger.store.Sync(); unsynced != nil {
			return va.ErrUnchanged
		}
		root = e.Root
		me := root.Host(v.dock.Host)
		me.Has, me.Turn, me.Unrecorded = holdings.Has, root.Turn, *v.unrecorded.Load()
		me.Owed = holdings.Owed(root, me.Name).Size()
		root.Here = root.Here.Without(v.dock.Role.Spent(root))
		return err
	})
	if root == nil || v.Root().Turn < root.Turn {
		return cmp.Or(unsynced, err)
	}
	if setErr := ledger.setRoot(root); !disk.IsFull(setErr) {
		err = cmp.Or(err, setErr)
	}
	if sent := ledger.Holdings().Unsent.Within(root.Here.With(root.Everywhere()...)); len(sent) > 0 {
		err = cmp.Or(err, ledger.Write(new(kv.Batch), func(h *Holdings) { h.Unsent = h.Unsent.Without(sent) }))
	}
	return err
}

// Change is Edit for a change that is written whole or not at all.
func (v *Visit) Change(change func(*va.Edit) error) (refused error) {
	err := v.Edit(func(e *va.Edit) error {
		if refused = change(e); refused != nil {
			return va.ErrUnchanged
		}
		return nil
	})
	return cmp.Or(refused, err)
}

// Acknowledge tells the VA what this host has, and what it has yet to record, unless the VA knows.
func (v *Visit) Acknowledge() error {
	unrecorded := v.countUnrecorded()
	root, holdings := v.Root(), v.dock.Ledger.Holdings()
	known, owed := root.Host(v.dock.Host), holdings.Owed(root, v.dock.Host).Size()
	if known.Unrecorded == unrecorded && known.Owed == owed && slices.Equal(known.Has, holdings.Has) {
		return nil
	}
	return v.Edit(func(*va.Edit) error { return nil })
}

// step runs one of the role's. It notes a stall, and ends the visit for any other error.
func (v *Visit) step(ctx context.Context, stall *atomic.Pointer[error], step func(context.Context, *Visit) (bool, error)) (bool, error) {
	v.turn.Lock()
	defer v.turn.Unlock()
	if err := cmp.Or(v.Err(), context.Cause(ctx)); err != nil {
		return false, err
	}
	worked, err := step(v.ctx, v)
	if disk.IsFull(err) {
		err = ErrNoRoom
	}
	if err != nil && !errors.As(err, new(Stall)) {
		v.end(err)
		return false, v.Err()
	}
	stall.Store(&err)
	return worked, nil
}

func (v *Visit) take(ctx context.Context) (bool, error) {
	return v.step(ctx, &v.taking, v.dock.Role.Take)
}

func (v *Visit) give(ctx context.Context) (bool, error) {
	return v.step(ctx, &v.giving, v.dock.Role.Give)
}

// tidy acknowledges, and does some upkeep.
func (v *Visit) tidy(thorough bool) (more bool, err error) {
	if err = v.Acknowledge(); err == nil {
		more, err = v.Tidy(v.ctx, thorough)
	}
	if !v.check() || err != nil {
		v.end(err)
		return false, v.Err()
	}
	return more, nil
}

// work replays, records and cleans in the background, and returns why it stopped.
func (v *Visit) work(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { v.end(va.ErrAbsent) })()
	for tidied := time.Now(); v.Err() == nil; {
		took, _ := v.take(v.ctx)
		gave, _ := v.give(v.ctx)
		if (took || gave) && time.Since(tidied) < pace {
			continue
		}
		more, _ := v.tidy(false)
		if tidied = time.Now(); !took && !gave && !more {
			wake.Sleep(v.ctx, pace)
		}
	}
	return v.Err()
}

// Replay returns once this host has taken and given all that it can, and the
// VA has been cleaned. Stalls then says what is left.
func (v *Visit) Replay(ctx context.Context) error {
	for {
		took, errTake := v.take(ctx)
		gave, errGive := v.give(ctx)
		if err := cmp.Or(errTake, errGive); err != nil {
			return err
		} else if took || gave {
			continue
		}
		tidied, err := v.MakeRoom(ctx)
		if !tidied || err != nil {
			return err
		}
	}
}

// MakeRoom cleans the VA, and reports whether there was anything to do.
func (v *Visit) MakeRoom(ctx context.Context) (tidied bool, err error) {
	for more := true; more && err == nil; tidied = tidied || more {
		if more, err = v.tidy(v.LastRoom() < v.Capacity()/2); err == nil {
			err = context.Cause(ctx)
		}
	}
	return tidied, err
}

// Flush returns once this host has given all that it can. It replays only if that may make room.
func (v *Visit) Flush(ctx context.Context) error {
	v.flushes.Add(1)
	defer v.flushes.Add(-1)
	for {
		if gave, err := v.give(ctx); err != nil {
			return err
		} else if gave {
			continue
		}
		if _, stall := v.Stalls(); stall != nil {
			return v.Replay(ctx)
		}
		return v.Acknowledge()
	}
}

// Flushing reports whether someone waits for this host's work to be on the VA.
func (v *Visit) Flushing() bool { return v.flushes.Load() > 0 }

func (v *Visit) close(why error) error {
	v.end(why)
	v.turn.Lock()
	defer v.turn.Unlock()
	if errors.Is(why, va.ErrRefused) {
		return v.Close()
	}
	return cmp.Or(v.Acknowledge(), v.Close())
}
