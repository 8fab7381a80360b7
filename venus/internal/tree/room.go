package tree

import (
	"context"
	"errors"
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
	fits := func() bool {
		return fs.cache.Usage().Room() >= fs.buffered.Load()+int64(size) && fs.cache.Admit(cache.NewWork, int64(size)) == nil
	}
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
	return fs.awaitUploads(ctx, func() bool {
		golden, _ := fs.steward.Undelivered()
		return golden == 0 && !fs.tree.view.Outbox.Summary().Moving || fits()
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
		fs.tree.handles.lock()
		kept, private, id := f.pins, h.unlinked, h.id
		fs.tree.handles.unlock()
		var err error
		if f.draft != nil && !private {
			err = fs.withDraft(f, f.draft.Spill)
		}
		f.mu.Unlock()
		if private || freed {
			return err
		}
		// Closes of duplicated descriptors may have saved some.
		freed = fs.tree.view.Outbox.Offload(id, offloadSlice/content.ChunkSize, func(chunks []content.Ref) error {
			return fs.uploader.Offload(ctx, chunks)
		})
		if freed || kept == nil {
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

// stream lets the upload of a large new file overlap its writing. It needs the file's lock.
func (fs *files) stream(node Handle) {
	// A smaller file is soon closed, and may be deleted before it need go at all.
	const least = 16 << 20
	h, f := fs.find(node)
	fs.tree.handles.lock()
	wanted := f.written >= least && !h.unlinked && !fs.metered && fs.steward.Policy() == volume.Shared
	fs.tree.handles.unlock()
	if wanted {
		fs.tree.view.Outbox.Stream(f.pins.unoffered())
	}
}

// draftPins pins one draft's blocks, until the draft or the home has no more need of that.
type draftPins struct {
	cache *cache.Cache

	mu    sync.Mutex
	pins  map[content.Ref]int
	order []content.Ref
	// fresh counts the last of order that have not been offered to the uploader.
	fresh int
}

func (k *draftPins) Keep(ref content.Ref, block []byte) error {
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
func (k *draftPins) Release(ref content.Ref) {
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
func (k *draftPins) oldest(size int64) (chunks []content.Ref) {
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

func (k *draftPins) unoffered() []content.Ref {
	k.mu.Lock()
	defer k.mu.Unlock()
	chunks := k.order[max(0, len(k.order)-k.fresh):]
	k.fresh = 0
	return chunks
}

func (k *draftPins) forget(chunks []content.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, ref := range chunks {
		for range k.pins[ref] {
			k.cache.Release(ref)
		}
		delete(k.pins, ref)
	}
}
