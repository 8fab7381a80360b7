package venus

import (
	"context"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// pinEvery is how often a connected cache renews its pin unasked.
const pinEvery = time.Hour

// keepPinned has the server keep the history that this cache may come to need:
// an offline edit rests on chunks of a version that others may have replaced long since.
func (v *Venus) keepPinned(ctx context.Context) {
	for home, err := v.link.Await(ctx, nil); err == nil; home, err = v.link.Await(ctx, nil) {
		asked := v.server.PinAsked.Next()
		turn, end := context.WithTimeout(ctx, pinEvery)
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			defer end()
			v.link.AwaitLoss(turn, home)
		}()
		// One that can only read has no work, and needs a pin only to stay behind.
		if v.Right() >= access.MayWrite || v.Right() == access.MayRead && v.follower.Hold.Held() {
			if err := v.pin(turn, home, asked); err != nil && turn.Err() == nil {
				v.options.Logger.Debug("cannot pin history", "error", err)
				wake.Sleep(turn, time.Minute)
				end()
			}
		}
		select {
		case <-asked:
			end()
		case <-ended:
		}
		if <-ended; ctx.Err() != nil {
			return
		}
	}
}

// pin makes sure of a pin at once, and moves it on when this cache is settled, unless asked again first.
func (v *Venus) pin(ctx context.Context, home remote.Home, asked <-chan struct{}) error {
	if err := v.golden.SaveKeeper(); err != nil {
		return err
	}
	oldest, borrowed := v.position().Seq, v.tree.files.borrowedFrom.Load()
	if borrowed != nil {
		oldest = min(oldest, *borrowed)
	}
	receipts, err := remote.Pin(ctx, home, v.golden.Keeper(), oldest, nil)
	retry := wake.Backoff{First: 10 * time.Millisecond, Longest: time.Minute}
	for err == nil {
		if seq, settled := v.settledAt(); settled && seq >= v.server.PinDue.Load() {
			v.tree.files.borrowedFrom.CompareAndSwap(borrowed, nil)
			_, err := remote.Pin(ctx, home, v.golden.Keeper(), seq, &receipts)
			return err
		}
		select {
		case <-time.After(retry.Next()):
		case <-asked:
			return nil
		case <-ctx.Done():
			return nil
		}
	}
	return err
}

// pinBack is for work that has come to rest on an earlier state than the cache's.
func (fs *files) pinBack(seq uint64) {
	for {
		last := fs.borrowedFrom.Load()
		if last != nil {
			seq = min(seq, *last)
		}
		if fs.borrowedFrom.CompareAndSwap(last, &seq) {
			break
		}
	}
	fs.pinAsked.Raise()
}

// settledAt returns the position, and whether nothing here rests on an earlier
// one, or on blocks that no record names. Work that waits for room does not, if it is all here.
func (v *Venus) settledAt() (seq uint64, settled bool) {
	seq, files, settled := v.unfinished()
	return seq, settled && !slices.ContainsFunc(files, func(file content.Ref) bool { return !v.pinsAll(content.Piece{Ref: file}) })
}

// unfinished returns the content of pending work, unless there is other work whose needs cannot be told.
func (v *Venus) unfinished() (seq uint64, files []content.Ref, told bool) {
	v.view.Lock()
	defer v.view.Unlock()
	for h := range v.tree.files.open {
		if h.file.dirty || h.frozen != nil {
			return 0, nil, false
		}
	}
	for e := range v.view.Queue().All() {
		for _, op := range e.Op.Steps() {
			// A link may bring back a file that another host has deleted.
			if op.Kind == volume.OpLink {
				return 0, nil, false
			} else if !op.New.Content.IsHole() {
				files = append(files, op.New.Content)
			}
		}
	}
	return v.view.Mirror().Position().Seq, files, true
}

// pinsAll reports whether every block under a piece is safe from eviction.
func (v *Venus) pinsAll(p content.Piece) bool {
	if p.IsHole() {
		return true
	} else if !v.cache.Pinned(p.Ref) || !v.cache.Has(p.Ref) {
		return false
	} else if !p.IsRecipe() {
		return true
	}
	recipe, err := v.cache.Get(p)
	for child := range p.Children(recipe) {
		if !v.pinsAll(child) {
			return false
		}
	}
	return err == nil
}
