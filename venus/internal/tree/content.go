package tree

import (
	"context"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
)

// A reader is a file's content as it stands: a version of its draft, or else what was last saved.
type reader struct {
	version *draft.Version
	saved   content.Ref
	source  draft.Source
}

// look returns a reader of an open file, which reads ahead of a range. The caller closes it.
func (t *Tree) look(ctx context.Context, node Handle, ahead supply.Range) (reader, error) {
	h, f, n, err := t.files.findWithRecord(node)
	if err != nil {
		return reader{}, err
	}
	f.mu.Lock()
	r := reader{saved: h.content}
	if f.draft != nil {
		r.version = f.draft.Look()
		r.saved = r.version.Base()
	}
	f.mu.Unlock()
	base := t.supply.Open(n, r.saved)
	if ahead.Length > 0 {
		if f.unexpected.Swap(false) {
			t.planner.Missed(n)
		}
		base.ReadAhead(ctx, &f.ahead, ahead)
	}
	r.source = func(file content.Ref) content.Loader {
		if file != base.Content {
			return t.supply.Open(n, file).Loader(ctx)
		}
		return func(p content.Piece) ([]byte, error) {
			if file.IsRecipe() {
				f.order.note(p, &t.files.turns)
			}
			return base.Load(ctx, p)
		}
	}
	return r, nil
}

func (r reader) close() {
	if r.version != nil {
		r.version.Release()
	}
}

func (r reader) size() int64 {
	if r.version != nil {
		return r.version.Size()
	}
	return r.saved.Size
}

func (r reader) readAt(p []byte, offset int64) (int, error) {
	if r.version != nil {
		return r.version.ReadAt(p, offset, r.source)
	}
	p = p[:max(0, min(int64(len(p)), r.saved.Size-offset))]
	if err := content.ReadAt(r.saved, p, offset, r.source(r.saved)); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Read fills p from an open file, and stops short only at its end.
func (t *Tree) Read(ctx context.Context, node Handle, p []byte, offset int64) (int, error) {
	r, err := t.look(ctx, node, supply.Range{Offset: offset, Length: int64(len(p))})
	if err != nil {
		return 0, err
	}
	defer r.close()
	return r.readAt(p, offset)
}

// Find returns the first offset, from the given one, that is in a hole or in
// data. The end counts as a hole. If there is none the error is ENXIO.
func (t *Tree) Find(ctx context.Context, node Handle, offset int64, hole bool) (at int64, err error) {
	r, err := t.look(ctx, node, supply.Range{})
	if err != nil {
		return 0, err
	}
	defer r.close()
	if r.version != nil {
		at, err = r.version.Find(offset, hole, r.source)
	} else {
		at, err = content.Seek(r.saved, offset, r.saved.Size, hole, r.source(r.saved))
	}
	if err == nil && (offset >= r.size() || at == r.size() && !hole) {
		err = syscall.ENXIO
	}
	return at, err
}

// Write writes all of p to an open file, or none of it. It needs nothing of what the file held.
func (t *Tree) Write(ctx context.Context, node Handle, p []byte, offset int64) error {
	return t.write(ctx, node, p, offset, false)
}

// WriteBack is Write for the pages of a memory mapping, whose program cannot be told of an error.
// It may overdraw the cache. If it fails all the same, the file is torn.
func (t *Tree) WriteBack(ctx context.Context, node Handle, p []byte, offset int64) error {
	err := t.write(ctx, node, p, offset, true)
	if h, f := t.files.find(node); err != nil && f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		t.handles.lock()
		t.files.noteEdit(f)
		f.torn = true
		t.handles.unlock()
		// Failing this, it is tried again soon.
		_ = t.files.log(h, f)
	}
	return err
}

func (t *Tree) write(ctx context.Context, node Handle, p []byte, offset int64, writeBack bool) error {
	length := int64(len(p))
	if offset < 0 || offset > content.MaxSize-length {
		return syscall.EFBIG
	}
	return t.edit(ctx, node, edit{from: offset, bytes: length, writeBack: writeBack}, func(d *draft.Draft) { d.Write(p, offset) })
}

// Truncate sets the size of a file that is open for writing.
func (t *Tree) Truncate(ctx context.Context, node Handle, size int64) error {
	if size < 0 || size > content.MaxSize {
		return syscall.EFBIG
	}
	return t.edit(ctx, node, edit{from: size, free: true}, func(d *draft.Draft) { d.Truncate(size) })
}

// Allocate makes a range of an open file ready for writing: it clears it with zero, and with grow
// extends the file over it. Unless it only clears, it reserves room in the cache while the file is open.
func (t *Tree) Allocate(ctx context.Context, node Handle, offset, length int64, zero, grow bool) error {
	if offset < 0 || length < 0 || offset > content.MaxSize-length {
		return syscall.EFBIG
	}
	if grow || !zero {
		if err := t.files.promise(ctx, node, length); err != nil {
			return err
		}
	}
	e := edit{from: content.MaxSize, free: true}
	if zero {
		e = edit{from: offset}
	}
	return t.edit(ctx, node, e, func(d *draft.Draft) {
		if zero {
			d.Zero(offset, length)
		}
		if grow && offset+length > d.Size() {
			d.Truncate(offset + length)
		}
	})
}

// An edit describes a change to a draft.
type edit struct {
	// from is the first offset that it changes, and bytes is how many it stores.
	from, bytes int64
	// shares is how many it names in another file.
	shares int64
	// free says that it needs no room, and writeBack that it may overdraw the cache.
	free, writeBack bool
}

// edit changes an open file. Whatever can fail comes before the change.
func (t *Tree) edit(ctx context.Context, node Handle, e edit, change func(*draft.Draft)) error {
	fs := t.files
	h, f, _, err := fs.findWithRecord(node)
	if err != nil {
		return err
	} else if err := fs.store.Intact(); err != nil {
		return err
	} else if err := fs.admit(ctx, f, e); err != nil {
		return err
	} else if err := t.beforeEdit(h, f); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	d := fs.draftOf(h, f)
	if d.Buffered() >= mostBufferedInOne && !e.free {
		if err := fs.log(h, f); err != nil {
			return err
		}
	}
	change(d)
	size := d.Size()
	f.overwritten = f.overwritten || e.from < f.whole
	t.handles.lock()
	fs.noteEdit(f)
	f.size, f.written, f.torn = size, f.written+e.bytes+e.shares, f.torn && size > 0
	// A smaller file is soon closed, and may be deleted before it need go at all.
	const leastStreamed = 16 << 20
	streams := f.written >= leastStreamed && h.content.Size == 0 && !h.unlinked && !fs.metered
	t.handles.unlock()
	if streams && size%(4*content.ChunkSize) < e.bytes && fs.steward.Policy() == volume.Shared {
		// The upload of a large new file overlaps its writing.
		t.view.Outbox.Stream(d.Pins.Unoffered())
	}
	return nil
}

// A Draft is the unsaved content of a file, for an archive of pending work.
type Draft struct {
	Node *volume.Node
	*draft.Version
}

// Drafts returns the files that have writes which the outbox does not have. The caller releases each.
func (t *Tree) Drafts() (drafts []Draft) {
	_ = t.files.each(func(h *handle, f *openFile) error {
		f.mu.Lock()
		defer f.mu.Unlock()
		n, _, err := t.files.describe(h, f)
		if err == nil && f.draft != nil && !n.unlinked {
			d := Draft{n.node.Clone(), f.draft.Look()}
			d.Node.Mtime = n.mtime
			drafts = append(drafts, d)
		}
		return nil
	})
	return drafts
}
