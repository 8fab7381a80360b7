package tree

import (
	"context"
	"errors"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

const (
	// offloadSlice is how much of an unfinished file goes to the home at once.
	offloadSlice = 16 << 20
	// Writes gather in memory up to these sizes, for one file and for all.
	mostBufferedInOne = 8 << 20
	mostBuffered      = 64 << 20
	// mostRecords bounds the memory that drafts take to remember their edits.
	mostRecords = 256 << 10
)

// room is how much more can be written before anything is uploaded.
func (fs *files) room() int64 {
	return fs.cache.Usage().Room() - fs.drafts.Buffered() - fs.promised.Load()
}

// Room is how many more bytes programs can write before anything is uploaded.
func (t *Tree) Room() int64 { return max(0, t.files.room()) }

// overdraft is the room beyond the cache's size that is kept for write-back.
func (fs *files) overdraft() int64 { return max(fs.cacheSize/2, 4<<20) }

// admit returns once an edit can be kept, or says why it cannot.
func (fs *files) admit(ctx context.Context, f *openFile, e edit) error {
	if e.free {
		return nil
	}
	if fs.drafts.Buffered() >= mostBuffered {
		if err := fs.logAll(); err != nil {
			return err
		}
	}
	// A record that does not fit in memory is as bad as bytes that do not fit the cache.
	cost, promised := e.bytes+draft.RecordCost, min(e.bytes, max(0, f.promised.Load()))
	err := fs.makeRoom(ctx, func() bool {
		inCache := promised == e.bytes && promised > 0 || fs.room()+promised >= cost
		return inCache && fs.drafts.Records() < mostRecords && fs.cache.Admit(cache.NewWork, cost) == nil
	})
	if errors.Is(err, syscall.ENOSPC) && e.writeBack && fs.room()+fs.overdraft() >= cost {
		err = fs.cache.Admit(cache.WriteBack, cost)
	}
	if err == nil && promised > 0 {
		f.promised.Add(-promised)
		fs.promised.Add(-promised)
	}
	return err
}

// promise reserves room for writes to an open file. While the home takes chunks, a part of the cache does for any size.
func (fs *files) promise(ctx context.Context, node Handle, bytes int64) error {
	_, f := fs.find(node)
	if f == nil {
		return syscall.EBADF
	}
	if fs.canOffload() {
		bytes = min(bytes, max(0, fs.room()/4-f.promised.Load()))
	} else if err := fs.makeRoom(ctx, func() bool { return fs.room() >= bytes }); err != nil {
		return err
	}
	f.promised.Add(bytes)
	fs.promised.Add(bytes)
	return nil
}

// makeRoom returns once something fits. It waits for uploads to free
// room, and when only unfinished files are left it sends parts of them ahead.
func (fs *files) makeRoom(ctx context.Context, fits func() bool) error {
	if fits() {
		return nil
	}
	// That lets go of what has been overwritten.
	_ = fs.logAll()
	for freed := true; !fits(); {
		if !freed {
			return syscall.ENOSPC
		}
		err := fs.awaitUploads(ctx, func() bool {
			golden, _ := fs.steward.Undelivered()
			return golden == 0 && !fs.tree.view.Outbox.Summary().Moving || fits()
		})
		if err != nil || fits() {
			return err
		}
		freed = fs.offload(ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// offload gives the home some of an open file, which no operation names yet, and reports whether that has freed room.
func (fs *files) offload(ctx context.Context) (freed bool) {
	for _, way := range []func(context.Context, *handle, *openFile) bool{fs.offloadChunks, fs.flatten} {
		_ = fs.each(func(h *handle, f *openFile) error {
			fs.tree.handles.lock()
			private := h.unlinked || !f.everWritable
			fs.tree.handles.unlock()
			freed = freed || !private && fs.canOffload() && way(ctx, h, f)
			return nil
		})
	}
	return freed
}

func (fs *files) offloadChunks(ctx context.Context, h *handle, f *openFile) (freed bool) {
	f.mu.Lock()
	d := f.draft
	fs.tree.handles.lock()
	id := h.id
	fs.tree.handles.unlock()
	f.mu.Unlock()
	// Closes of duplicated descriptors may have saved some.
	freed = fs.tree.view.Outbox.Offload(id, offloadSlice/content.ChunkSize, func(chunks []content.Ref) error {
		return fs.uploader.Offload(ctx, blocksOf(chunks))
	})
	if freed || d == nil {
		return freed
	}
	chunks := d.Pins.Oldest(offloadSlice)
	return len(chunks) > 0 && fs.offloadBlocks(ctx, &d.Pins, blocksOf(chunks)) == nil
}

func blocksOf(chunks []content.Ref) []outbox.Block {
	blocks := make([]outbox.Block, len(chunks))
	for i, ref := range chunks {
		blocks[i].Ref = ref
	}
	return blocks
}

// offloadBlocks unpins chunks once the home has them durably.
func (fs *files) offloadBlocks(ctx context.Context, pins *draft.Pins, blocks []outbox.Block) error {
	if err := fs.uploader.Offload(ctx, blocks); err != nil {
		return err
	}
	for _, block := range blocks {
		pins.Forget([]content.Ref{block.Ref})
	}
	return nil
}

// flatten frees the room of a draft's records by building them into a new base, whose chunks only the home keeps.
// Nothing is published but the last whole version.
func (fs *files) flatten(ctx context.Context, h *handle, f *openFile) (freed bool) {
	f.building.Lock()
	defer f.building.Unlock()
	before := fs.drafts.Records()
	err := fs.withCut(h, f, func(n *volume.Node, v *draft.Version, c *cut) error {
		built, err := fs.build(ctx, n, v, true)
		if err != nil {
			return err
		}
		defer built.Drop()
		return fs.record(h, f, built, c.stamp, false)
	})
	if err == nil {
		err = fs.flattenUncut(ctx, h, f)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil && f.draft != nil {
		// Only now that no version needs them can the old records go.
		err = fs.log(h, f)
	}
	return err == nil && fs.drafts.Records() < before
}

func (fs *files) flattenUncut(ctx context.Context, h *handle, f *openFile) error {
	f.mu.Lock()
	n, _, err := fs.describe(h, f)
	d := f.draft
	if err != nil || d == nil || f.cut != nil {
		f.mu.Unlock()
		return err
	}
	v := d.Freeze()
	defer v.Release()
	f.mu.Unlock()
	// The records that go keep chunks pinned which the new base needs.
	for chunks := d.Pins.Oldest(offloadSlice); len(chunks) > 0; chunks = d.Pins.Oldest(offloadSlice) {
		if err := fs.offloadBlocks(ctx, &d.Pins, blocksOf(chunks)); err != nil {
			return err
		}
	}
	built, err := fs.build(ctx, n.node, v, true)
	if err != nil {
		return err
	}
	defer built.Drop()
	f.mu.Lock()
	defer f.mu.Unlock()
	n, path, err := fs.subject(h, f)
	if err != nil || f.draft != d {
		return err
	}
	return d.Rebase(built, fs.label(n, path, f.cut), nil)
}
