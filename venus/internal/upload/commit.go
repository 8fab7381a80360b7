package upload

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

const (
	// commitPause gathers a batch. Each commit costs an fsync on both sides, so
	// under a stream of work the pause grows to busyPause.
	commitPause = 20 * time.Millisecond
	busyPause   = 300 * time.Millisecond
	batchOps    = 2000
	batchBytes  = 2 << 20
)

func (u *Uploader) commitOps(ctx context.Context, home remote.Home) error {
	for pause := commitPause; ; {
		start := time.Now()
		if err := u.await(ctx, func() bool { return len(u.committable(1)) > 0 }); err != nil {
			return err
		}
		if time.Since(start) > busyPause {
			pause = commitPause
		}
		u.gather(ctx, pause)
		u.View.Lock()
		// The loss may not have ended ctx yet, and sealed work can no longer be cancelled.
		if u.Link.Lost(home) {
			u.View.Unlock()
			return remote.ErrOffline
		}
		entries := u.committable(batchOps)
		kept, err := u.promise(entries)
		if err == nil {
			err = u.View.Queue().Seal(entries)
		}
		u.View.Unlock()
		if err == nil && len(entries) > 0 {
			err = u.commit(ctx, home, entries, kept)
		}
		if err != nil {
			return err
		}
		if pause = min(2*pause+commitPause, busyPause); len(entries) == batchOps {
			pause = 0
		}
	}
}

// committable returns the leading entries whose content the home has, or that stays here.
func (u *Uploader) committable(most int) (entries []*outbox.Entry) {
	if u.Paused() != nil {
		return nil
	}
	size, jam := 0, jam{wanted: sync.OnceValue(u.namesWanted)}
	for e := range u.View.Queue().All() {
		if e.Held || e.Damaged || e.Committed != 0 {
			continue
		}
		u.place(e)
		// This host's work keeps its order while there is hope.
		hopeful := e.Lacks && e.Elsewhere == nil && !e.Jammed && !u.adopted(e)
		if e.Jammed = !hopeful && jam.holds(e, u.adopted); e.Jammed {
			continue
		}
		if hopeful || e.Stored < len(e.Blocks) || len(entries) == most || size > batchBytes {
			break
		}
		size += e.Op.Weight()
		entries = append(entries, e)
	}
	return entries
}

func (u *Uploader) commit(ctx context.Context, home remote.Home, entries []*outbox.Entry, kept []uint32) error {
	// The seal must outlast a power cut, or work that the home has could be cancelled here. So must the golden copies.
	if err := u.Store.Sync(); err != nil {
		return err
	}
	ops := make([]*volume.Op, len(entries))
	for i, e := range entries {
		ops[i] = e.Op
	}
	blocks := u.blocksOf(entries)
	seq, err := u.order(ctx, home, ops, kept)
	if errors.Is(err, remote.ErrIncomplete) {
		return u.findIncomplete(ctx, home, entries)
	} else if err != nil {
		return err
	}
	u.problem.Store(nil)
	u.Reached.Store(seq)
	u.Cache.Publish(blocks)
	u.View.Lock()
	defer u.View.Unlock()
	for _, e := range entries {
		if e.Committed = seq; u.Held() && u.View.Queue().Has(e) {
			u.View.Unpin(e.Blocks)
			e.Blocks, e.Stored = nil, 0
		}
	}
	defer u.View.Moved.Raise()
	return u.View.DropCommitted()
}

func (u *Uploader) blocksOf(entries []*outbox.Entry) (blocks []content.Ref) {
	u.View.Lock()
	defer u.View.Unlock()
	for _, e := range entries {
		for _, p := range e.Blocks {
			blocks = append(blocks, p.Ref)
		}
	}
	return blocks
}

func (u *Uploader) order(ctx context.Context, home remote.Home, ops []*volume.Op, kept []uint32) (uint64, error) {
	if len(kept) == 0 && !u.namesFirst() {
		return home.Commit(ctx, ops)
	}
	seq, conflicts, err := u.keepers.CommitKept(ctx, ops, u.Golden.Keeper(), kept)
	u.Conflicts.Add(int64(conflicts))
	return seq, err
}

var errDropped = errors.New("the home has dropped content before its commit, as a collection may; it is sent again")

// sentInVain reports whether all of an entry's content has been sent, and is sound here.
func (u *Uploader) sentInVain(e *outbox.Entry) bool {
	u.View.Lock()
	sent := e.Thorough && !e.Kept && u.View.Queue().Has(e)
	u.View.Unlock()
	return sent && !slices.ContainsFunc(filesOf(e), func(file content.Ref) bool {
		return content.Walk(content.Piece{Ref: file}, u.Cache.Get, func(p content.Piece) (err error) {
			if !p.IsHole() {
				_, err = u.Cache.Get(p)
			}
			return err
		}) != nil
	})
}

// findIncomplete sends again all that the cache has of the files that the home
// lacks. If that is not enough, the rest is sought elsewhere, or else the entry
// is set aside, so that the others can go.
func (u *Uploader) findIncomplete(ctx context.Context, home remote.Home, entries []*outbox.Entry) error {
	unavailable, err := u.unavailable(ctx, home, entries)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if unavailable[e] && u.sentInVain(e) {
			return errDropped
		}
	}
	u.View.Lock()
	defer u.View.Unlock()
	defer u.View.Moved.Raise()
	for _, e := range entries {
		switch {
		case !unavailable[e] || !u.View.Queue().Has(e) || e.Kept && u.namesFirst():
		case !e.Thorough:
			u.View.Widen(e)
			e.Thorough, e.Kept, e.Stored = true, false, 0
		case u.keepers != nil && !e.Sought && !u.hasAll(e):
			e.Lacks = true
		default:
			u.condemn(e)
		}
	}
	return nil
}
