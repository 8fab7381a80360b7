package tree

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/supply"
)

// Read fills p from an open file, and stops short only at its end.
func (t *Tree) Read(ctx context.Context, node Handle, p []byte, offset int64) (n int, err error) {
	err = t.use(ctx, node, supply.Range{Offset: offset, Length: int64(len(p))}, func(d *content.Draft, load content.Loader) (err error) {
		n, err = d.ReadAt(p, offset, load)
		return err
	})
	return n, err
}

// Find returns the first offset, from the given one, that is in a hole or in
// data. The end counts as a hole. If there is none the error is ENXIO.
func (t *Tree) Find(ctx context.Context, node Handle, offset int64, hole bool) (at int64, err error) {
	err = t.use(ctx, node, supply.Range{}, func(d *content.Draft, load content.Loader) (err error) {
		if at, err = d.Find(offset, hole, load); err == nil && (offset >= d.Size() || at == d.Size() && !hole) {
			err = syscall.ENXIO
		}
		return err
	})
	return at, err
}

// Write writes all of p to an open file.
func (t *Tree) Write(ctx context.Context, node Handle, p []byte, offset int64) error {
	if offset < 0 || offset > content.MaxSize-int64(len(p)) {
		return syscall.EFBIG
	}
	if err := t.files.reserve(ctx, len(p)); err != nil {
		return err
	}
	return t.edit(ctx, node, new(int64(len(p))), func(d *content.Draft, load content.Loader) error {
		if t.files.shouldSpill(d, offset) {
			if err := d.Spill(); err != nil {
				return err
			}
			if offset == d.Size() && d.Base().Size == 0 {
				t.files.stream(node)
			}
		}
		return d.WriteAt(p, offset, load)
	})
}

// shouldSpill writes a stream out as it goes, but lets scattered writes gather,
// since each costs a whole chunk.
func (fs *files) shouldSpill(d *content.Draft, offset int64) bool {
	const (
		least      = 1 << 20
		appending  = 8 << 20
		altogether = 64 << 20
	)
	return d.Buffered() >= least && (fs.buffered.Load() >= altogether ||
		offset == d.Size() && (offset%content.ChunkSize == 0 || d.Buffered() >= appending))
}

// Truncate sets the size of a file that is open for writing.
func (t *Tree) Truncate(ctx context.Context, node Handle, size int64) error {
	if size < 0 || size > content.MaxSize {
		return syscall.EFBIG
	}
	return t.edit(ctx, node, new(int64), func(d *content.Draft, load content.Loader) error { return d.Truncate(size, load) })
}

// Allocate makes a range of an open file ready for writing: it clears it with
// zero, and with grow extends the file over it. Zeros take no space, so it
// reserves none.
func (t *Tree) Allocate(ctx context.Context, node Handle, offset, length int64, zero, grow bool) error {
	if offset < 0 || length < 0 || offset > content.MaxSize-length {
		return syscall.EFBIG
	}
	return t.edit(ctx, node, new(int64), func(d *content.Draft, load content.Loader) error {
		if zero {
			if err := d.Zero(offset, length, load); err != nil {
				return err
			}
		}
		if grow && offset+length > d.Size() {
			return d.Truncate(offset+length, load)
		}
		return nil
	})
}

// A draftUser works on a file's content. It may be run again after its loader fails.
type draftUser func(*content.Draft, content.Loader) error

// use runs a user that changes nothing.
func (t *Tree) use(ctx context.Context, node Handle, r supply.Range, user draftUser) error {
	h, f, n, err := t.files.findWithRecord(node)
	if err != nil {
		return err
	}
	f.mu.Lock()
	file, edited := t.supply.Open(n, h.content), f.draft != nil
	f.mu.Unlock()
	if r.Length > 0 {
		if f.unexpected.Swap(false) {
			t.planner.Missed(n)
		}
		file.ReadAhead(ctx, &f.ahead, r)
	}
	if !edited {
		return user(content.NewDraft(file.Content, nil), func(p content.Piece) ([]byte, error) {
			if file.Content.IsRecipe() {
				f.order.note(p, &t.files.turns)
			}
			return file.Load(ctx, p)
		})
	}
	return t.retrying(ctx, h, f, n, func(load content.Loader) error {
		if f.draft == nil {
			return user(content.NewDraft(h.content, nil), load)
		}
		return user(f.draft, load)
	})
}

// edit runs a user that changes an open file. By its end, written counts the bytes.
func (t *Tree) edit(ctx context.Context, node Handle, written *int64, user draftUser) error {
	h, f, n, err := t.files.findWithRecord(node)
	if err != nil {
		return err
	} else if err := t.files.store.Intact(); err != nil {
		return err
	}
	return t.retrying(ctx, h, f, n, func(load content.Loader) error {
		if f.draft == nil {
			f.pins = &draftPins{cache: t.files.cache}
			f.draft = content.NewDraft(h.content, f.pins)
		}
		if err := t.files.withDraft(f, func() error { return user(f.draft, load) }); err != nil {
			return err
		}
		at := t.author.Now()
		defer t.handles.lock()()
		f.dirty, f.size, f.mtime, f.ctime, f.written = true, f.draft.Size(), at, at, f.written+*written
		f.unconfirmed = true
		return nil
	})
}

type missError struct {
	content.Piece
	// of is the file that the block belongs to, if that is not the draft's base.
	of *supply.File
}

func (missError) Error() string { return "a block is not in the cache" }

// retrying runs try under the file's lock with only the cache to load from. It
// fetches what that lacks with the lock let go, and tries again.
func (t *Tree) retrying(ctx context.Context, h *handle, f *openFile, n *volume.Node, try func(content.Loader) error) error {
	var fetched map[content.Ref][]byte
	load := func(p content.Piece) ([]byte, error) {
		if h.content.IsRecipe() {
			f.order.note(p, &t.files.turns)
		}
		if block, ok := fetched[p.Ref]; ok {
			return block, nil
		}
		if block, err := t.files.cache.Get(p); err == nil {
			return block, nil
		}
		return nil, missError{Piece: p}
	}
	for {
		f.mu.Lock()
		err, base := try(load), h.content
		if f.draft != nil {
			base = f.draft.Base()
		}
		f.mu.Unlock()
		var miss missError
		if err == nil || !errors.As(err, &miss) {
			return err
		}
		block, err := cmp.Or(miss.of, t.supply.Open(n, base)).Load(ctx, miss.Piece)
		if err != nil {
			return err
		}
		if fetched == nil {
			fetched = map[content.Ref][]byte{}
		}
		fetched[miss.Ref] = block
	}
}
