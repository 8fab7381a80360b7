package venus

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
)

// offloadSlice is how much of an unfinished file goes to the home while a write waits.
const offloadSlice = 16 << 20

// reserve makes sure that the cache can pin more bytes. It waits for uploads to
// free some, and when only unfinished files are left it sends parts of them ahead.
func (fs *files) reserve(ctx context.Context, size int) error {
	fits := func() bool { return fs.cache.Usage().Room() >= fs.buffered.Load()+int64(size) }
	for freed := true; !fits(); {
		if !freed {
			return syscall.ENOSPC
		}
		if err := fs.awaitRoom(ctx, fits); err != nil || fits() {
			return err
		}
		if freed = fs.offload(ctx); ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

func (fs *files) awaitRoom(ctx context.Context, fits func() bool) error {
	defer fs.uploader.Hurry()()
	v := fs.tree.view
	return fs.awaitUploads(ctx, func() bool {
		if golden, _ := fs.steward.Undelivered(); golden > 0 {
			return fits()
		}
		v.Lock()
		defer v.Unlock()
		for e := range v.Queue().All() {
			if moving(e) {
				return fits()
			}
		}
		return true
	})
}

// offload gives the home some chunks of open files, which no operation names
// yet, and reports whether that let any be unpinned.
func (fs *files) offload(ctx context.Context) (freed bool) {
	if !fs.link.State().Connected || fs.steward.Policy() == volume.Stationary {
		return false
	}
	_ = fs.each(func(h *handle, f *openFile) error {
		f.mu.Lock()
		fs.tree.view.Lock()
		kept, private := f.keeper, h.unlinked
		fs.tree.view.Unlock()
		var err error
		if f.draft != nil && !private {
			err = fs.withDraft(f, f.draft.Spill)
		}
		f.mu.Unlock()
		if private || freed {
			return err
		}
		if freed = fs.offloadSaved(ctx, h); freed || kept == nil {
			return err
		}
		if chunks := kept.oldest(offloadSlice); len(chunks) > 0 {
			if err = errors.Join(err, fs.uploader.Offload(ctx, chunks)); err == nil {
				kept.forget(chunks)
				freed = true
			}
		}
		return err
	})
	return freed
}

// offloadSaved does so for what closes of duplicated descriptors have saved.
func (fs *files) offloadSaved(ctx context.Context, h *handle) (freed bool) {
	v := fs.tree.view
	v.Lock()
	defer v.Unlock()
	about := v.Queue().About(h.id)
	if len(about) == 0 || !about[len(about)-1].Held {
		return false
	}
	var (
		held   = about[len(about)-1]
		chunks []content.Ref
		sent   = map[content.Ref]bool{}
	)
	for _, p := range held.Blocks {
		if !p.IsRecipe() && len(chunks) < offloadSlice/content.ChunkSize {
			chunks, sent[p.Ref] = append(chunks, p.Ref), true
		}
	}
	v.Unlock()
	freed = len(chunks) > 0 && fs.uploader.Offload(ctx, chunks) == nil
	if v.Lock(); freed && held.Held && v.Queue().Has(held) {
		held.Blocks = slices.DeleteFunc(held.Blocks, func(p content.Piece) bool {
			if sent[p.Ref] {
				fs.cache.Release(p.Ref)
			}
			return sent[p.Ref]
		})
	}
	return freed
}

// stream lets the upload of a large new file overlap its writing. It needs the file's lock.
func (fs *files) stream(node Handle) {
	// A smaller file is soon closed, and may be deleted before it need go at all.
	const least = 16 << 20
	h, f := fs.find(node)
	fs.tree.view.Lock()
	wanted := f.written >= least && !h.unlinked && !fs.metered && fs.steward.Policy() == volume.Shared
	fs.tree.view.Unlock()
	if wanted {
		fs.uploader.Offer(f.keeper.unoffered())
	}
}

// A keeper pins one draft's blocks, until the draft or the home has no more need of that.
type keeper struct {
	cache *cache.Cache

	mu    sync.Mutex
	pins  map[content.Ref]int
	order []content.Ref
	// fresh counts the last of order that have not been offered to the uploader.
	fresh int
}

func (k *keeper) Keep(ref content.Ref, block []byte) error {
	if err := k.cache.Keep(ref, block); err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.pins == nil {
		k.pins = map[content.Ref]int{}
	}
	if k.pins[ref]++; k.pins[ref] == 1 && !ref.IsRecipe() {
		k.order, k.fresh = append(k.order, ref), k.fresh+1
	}
	return nil
}

// Release passes over a block that the home has taken.
func (k *keeper) Release(ref content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.pins[ref] == 0 {
		return
	}
	if k.pins[ref]--; k.pins[ref] == 0 {
		delete(k.pins, ref)
	}
	k.cache.Release(ref)
}

// oldest returns pinned chunks of about the given size in all.
func (k *keeper) oldest(size int64) (chunks []content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for len(k.order) > 0 && k.pins[k.order[0]] == 0 {
		k.order = k.order[1:]
	}
	for i := 0; i < len(k.order) && size > 0; i++ {
		if ref := k.order[i]; k.pins[ref] > 0 {
			chunks, size = append(chunks, ref), size-ref.Size
		}
	}
	return chunks
}

func (k *keeper) unoffered() []content.Ref {
	k.mu.Lock()
	defer k.mu.Unlock()
	chunks := k.order[max(0, len(k.order)-k.fresh):]
	k.fresh = 0
	return chunks
}

func (k *keeper) forget(chunks []content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, ref := range chunks {
		for range k.pins[ref] {
			k.cache.Release(ref)
		}
		delete(k.pins, ref)
	}
}
