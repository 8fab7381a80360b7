package upload

import (
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/pending"
	"github.com/caravanfs/caravanfs/venus/internal/remote"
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
		entries := u.committable(batchOps)
		err := u.View.Queue().Seal(entries)
		u.View.Unlock()
		if err == nil && len(entries) > 0 {
			err = u.commit(ctx, home, entries)
		}
		if err != nil {
			return err
		}
		if pause = min(2*pause+commitPause, busyPause); len(entries) == batchOps {
			pause = 0
		}
	}
}

// committable returns the leading entries whose content the home has.
func (u *Uploader) committable(most int) (entries []*pending.Entry) {
	if u.Paused() != nil {
		return nil
	}
	size := 0
	for e := range u.View.Queue().All() {
		if e.Held || e.Damaged || e.Committed != 0 {
			continue
		}
		if e.Stored < len(e.Blocks) || len(entries) == most || size > batchBytes {
			break
		}
		for _, op := range e.Op.Steps() {
			size += (&volume.Node{Target: op.New.Target, Xattrs: op.New.Xattrs, Links: []volume.Link{op.From, op.To}}).Weight()
		}
		entries = append(entries, e)
	}
	return entries
}

func (u *Uploader) commit(ctx context.Context, home remote.Home, entries []*pending.Entry) error {
	// The seal must outlast a power cut, or work that the home has could be cancelled here.
	if err := u.Store.Sync(); err != nil {
		return err
	}
	ops := make([]*volume.Op, len(entries))
	for i, e := range entries {
		ops[i] = e.Op
	}
	seq, err := home.Commit(ctx, ops)
	if errors.Is(err, remote.ErrIncomplete) {
		return u.findIncomplete(ctx, home, entries)
	} else if err != nil {
		return err
	}
	u.problem.Store(nil)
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

// findIncomplete sends again all that the cache has of the files that the home
// lacks. One that fails a second time is set aside, so that the rest can go.
func (u *Uploader) findIncomplete(ctx context.Context, home remote.Home, entries []*pending.Entry) error {
	var (
		files  []content.Ref
		owners []*pending.Entry
	)
	for _, e := range entries {
		for _, op := range e.Op.Steps() {
			files, owners = append(files, op.New.Content), append(owners, e)
		}
	}
	missing, err := home.Missing(ctx, files)
	if err != nil {
		return err
	}
	u.View.Lock()
	defer u.View.Unlock()
	defer u.View.Moved.Raise()
	for i, e := range owners {
		switch {
		case !missing[i] || !u.View.Queue().Has(e):
		case e.Thorough:
			// The home has not applied it, so overwriting or deleting the file may cancel it.
			e.Damaged, e.Sealed = true, false
			u.Logger.Error("a pending change is damaged and cannot be uploaded", "path", e.Path)
		default:
			u.View.Widen(e)
			e.Thorough, e.Stored = true, 0
		}
	}
	return nil
}
