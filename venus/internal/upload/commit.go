package upload

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

const (
	// commitPause gathers a batch. Each commit costs an fsync on both sides, so
	// under a stream of work the pause grows to busyPause.
	commitPause = 20 * time.Millisecond
	busyPause   = 300 * time.Millisecond
	batchOps    = 2000
)

func (u *Uploader) commitOps(ctx context.Context, home remote.Home) error {
	box := u.View.Outbox
	for pause := commitPause; ; {
		start := time.Now()
		if err := u.await(ctx, box.HasReady); err != nil {
			return err
		}
		if time.Since(start) > busyPause {
			pause = commitPause
		}
		u.gather(ctx, pause)
		box.Place(u.terms())
		batch, err := box.Ready(batchOps, func(b outbox.Batch) error { return u.approve(home, b) })
		if err == nil && len(batch.Ops) > 0 {
			err = u.commit(ctx, home, batch)
		}
		if err != nil && !errors.Is(err, errPaused) {
			return err
		}
		pause = min(2*pause+commitPause, busyPause)
		if len(batch.Ops) > batchOps/2 {
			pause = 0
		}
	}
}

var errPaused = errors.New("uploading has been paused meanwhile")

// approve lists as golden the content of a batch that stays here, unless the batch may not go after all.
func (u *Uploader) approve(home remote.Home, b outbox.Batch) error {
	// The loss may not have ended the worker's context yet.
	if u.Link.Lost(home) {
		return remote.ErrOffline
	} else if u.Paused() != nil || u.Brake.On() {
		return errPaused
	}
	copies := make([]golden.Copy, len(b.Copies))
	for i, c := range b.Copies {
		copies[i] = golden.Copy{File: c.File, Older: c.Older}
	}
	return u.Golden.Add(copies)
}

func (u *Uploader) commit(ctx context.Context, home remote.Home, b outbox.Batch) error {
	// The seal must outlast a power cut, or work that the home has could be cancelled here. So must the golden copies.
	if err := u.Store.Sync(); err != nil {
		return err
	}
	var blocks []content.Ref
	for _, p := range u.View.Outbox.Blocks(b.Entries...) {
		blocks = append(blocks, p.Ref)
	}
	seq, err := u.order(ctx, home, b)
	if errors.Is(err, remote.ErrIncomplete) {
		return u.findIncomplete(ctx, home, b.Entries)
	} else if err != nil {
		return err
	}
	u.problem.Store(nil)
	u.Reached.Store(seq)
	u.Cache.Publish(blocks)
	return u.View.With(func(tx *view.Tx) error {
		u.View.Outbox.Sent(b, seq, u.Held())
		return tx.DropCommitted()
	})
}

func (u *Uploader) order(ctx context.Context, home remote.Home, b outbox.Batch) (uint64, error) {
	if len(b.Kept) == 0 && !u.terms().NamesFirst {
		return home.Commit(ctx, b.Ops)
	}
	seq, conflicts, err := u.keepers.CommitKept(ctx, b.Ops, u.Golden.Keeper(), b.Kept)
	u.Conflicts.Add(int64(conflicts))
	return seq, err
}

var errDropped = errors.New("the home has dropped content before its commit, as a collection may; it is sent again")

// sentInVain reports whether all of an entry's content has been sent, and is sound here.
func (u *Uploader) sentInVain(e *outbox.Entry) bool {
	return u.View.Outbox.SentAll(e) && !slices.ContainsFunc(e.Files(), func(file content.Ref) bool {
		return !content.CanLoad(file, u.Cache.Get)
	})
}

// findIncomplete tells the outbox which entries of a refused commit lack content at the home.
func (u *Uploader) findIncomplete(ctx context.Context, home remote.Home, entries []*outbox.Entry) error {
	incomplete, _, err := u.sortByContent(ctx, home, entries)
	if err != nil {
		return err
	} else if slices.ContainsFunc(incomplete, u.sentInVain) {
		return errDropped
	}
	for _, e := range incomplete {
		if u.View.Outbox.Refused(e, u.terms()) {
			u.logDamage(e)
		}
	}
	return nil
}

func (u *Uploader) logDamage(e *outbox.Entry) {
	u.Logger.Error("a pending change is damaged and cannot be uploaded", "path", e.Path())
}
