package venus

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// Open opens a file. Each Open, and each Create, needs one Release. ESTALE
// asks the caller to look the name up again.
func (t *Tree) Open(node Handle, write bool) error {
	var (
		f       *openFile
		priming chan struct{}
	)
	t.view.Lock()
	h, n, err := t.handles.get(node)
	switch {
	case err != nil:
	case n.Kind == volume.Dir:
		err = syscall.EISDIR
	case n.Kind != volume.File:
		err = syscall.EINVAL
	case write && n.ID.ReadOnly():
		err = syscall.EROFS
	case write && h.frozen != nil && !h.unlinked && !h.warned && h.file == nil:
		// Writing to a version that is already old would make a needless conflict.
		h.warned, err = true, syscall.ESTALE
	default:
		if err = t.mayOpen(h, write); err == nil {
			f = t.files.acquire(h, write)
			priming = f.priming
		}
	}
	t.view.Unlock()
	if write && priming != nil {
		<-priming
	}
	if err == nil && !write {
		if t.planner.Opened(n) {
			f.unexpected.Store(true)
		}
		t.supply.cache.Touch(n.Content)
	}
	return err
}

// Prime passes all of a small file to fill, if it is cached and has just been
// opened for the first time, for reading. That saves the caller asking for it.
// No writer can open the file until fill returns.
func (t *Tree) Prime(node Handle, fill func([]byte)) {
	const largest = 128 << 10
	t.view.Lock()
	h := t.handles.numbered(node)
	if h == nil || h.file == nil || h.opened || h.content.IsHole() || h.content.Size > largest {
		t.view.Unlock()
		return
	}
	priming, whole := make(chan struct{}), content.Piece{Ref: h.content}
	h.opened, h.file.priming = true, priming
	t.view.Unlock()
	defer close(priming)
	if data, err := t.files.cache.Get(whole); err == nil {
		fill(data)
	}
}

// Release ends an Open. The last writer's publishes the file.
func (t *Tree) Release(node Handle, write bool) error {
	h, f := t.files.find(node)
	if f == nil {
		return syscall.EBADF
	}
	t.view.Lock()
	if f.opens--; write {
		f.writers--
	}
	t.view.Unlock()
	return t.files.settle(h, f)
}

// Flush saves a file's changes so that they survive the death of this process.
// In strong mode it also waits for the home, as long as that is in reach.
func (t *Tree) Flush(ctx context.Context, node Handle) error {
	h, f := t.files.find(node)
	if f == nil {
		return syscall.EBADF
	}
	t.view.Lock()
	changed := f.unconfirmed
	t.view.Unlock()
	wait := changed && t.files.strong.Load()
	err := t.files.save(h, f, wait)
	if err == nil && wait {
		err = t.files.awaitHome(ctx, h)
	}
	if err != nil || !changed {
		return err
	}
	// The file is saved all the same, but mv must not delete its source.
	return t.view.CheckOpen()
}

// Fsync makes a file's changes, and all earlier ones, survive a power cut.
func (t *Tree) Fsync(node Handle) error {
	if h, f := t.files.find(node); f != nil {
		if err := t.files.save(h, f, true); err != nil {
			return err
		}
	}
	return cmp.Or(t.files.store.Sync(), t.files.store.Verify())
}

// awaitHome waits until the home has a file's saves, or cannot take them.
func (fs *files) awaitHome(ctx context.Context, h *handle) error {
	defer fs.uploader.Hurry()()
	v := fs.tree.view
	return fs.awaitUploads(ctx, func() bool {
		v.Lock()
		defer v.Unlock()
		for _, e := range v.Queue().About(h.id) {
			if moving(e) {
				return false
			}
		}
		if h.file != nil && !h.file.dirty {
			h.file.unconfirmed = false
		}
		return true
	})
}

func moving(e *outbox.Entry) bool {
	return !e.Held && !e.Damaged && !e.Jammed && (e.Committed == 0 || len(e.Blocks) > 0)
}

// awaitUploads waits for done, but only while uploading can go on.
func (fs *files) awaitUploads(ctx context.Context, done func() bool) error {
	for {
		moved, changed := fs.tree.view.Moved.Next(), fs.link.Changed.Next()
		if done() || !fs.link.State().Connected || fs.uploader.Problem() != nil || fs.steward.Problem() != nil {
			return nil
		}
		select {
		case <-moved:
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Read fills p from an open file, and stops short only at its end.
func (t *Tree) Read(ctx context.Context, node Handle, p []byte, offset int64) (n int, err error) {
	err = t.use(ctx, node, reading{offset, int64(len(p))}, func(d *content.Draft, load content.Loader) (err error) {
		n, err = d.ReadAt(p, offset, load)
		return err
	})
	return n, err
}

// Find returns the first offset, from the given one, that is in a hole or in
// data. The end counts as a hole. If there is none the error is ENXIO.
func (t *Tree) Find(ctx context.Context, node Handle, offset int64, hole bool) (at int64, err error) {
	err = t.use(ctx, node, reading{}, func(d *content.Draft, load content.Loader) (err error) {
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

// A reading is a range that a program reads, which may lead to reading ahead.
type reading struct{ offset, length int64 }

// use runs a user that changes nothing.
func (t *Tree) use(ctx context.Context, node Handle, r reading, user draftUser) error {
	h, f := t.files.find(node)
	n, err := t.record(node)
	if f == nil || err != nil {
		return orErrno(err, syscall.EBADF)
	}
	f.mu.Lock()
	file, edited := t.supply.open(n, h.content), f.draft != nil
	from, until, first := f.ahead.advance(r, t.supply.reach())
	f.mu.Unlock()
	if r.length > 0 {
		if f.unexpected.Swap(false) {
			t.planner.Missed(n)
		}
		file.readAhead(ctx, r, from, until, first)
	}
	if !edited {
		return user(content.NewDraft(file.content, nil), func(p content.Piece) ([]byte, error) {
			if file.content.IsRecipe() {
				f.order.note(p, &t.files.turns)
			}
			return file.load(ctx, p)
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
	h, f := t.files.find(node)
	n, err := t.record(node)
	if f == nil || err != nil {
		return orErrno(err, syscall.EBADF)
	} else if err := t.files.store.Intact(); err != nil {
		return err
	}
	return t.retrying(ctx, h, f, n, func(load content.Loader) error {
		if f.draft == nil {
			f.keeper = &keeper{cache: t.files.cache}
			f.draft = content.NewDraft(h.content, f.keeper)
		}
		if err := t.files.withDraft(f, func() error { return user(f.draft, load) }); err != nil {
			return err
		}
		at := t.author.now()
		t.view.Lock()
		defer t.view.Unlock()
		f.dirty, f.size, f.mtime, f.ctime, f.written = true, f.draft.Size(), at, at, f.written+*written
		f.unconfirmed = true
		return nil
	})
}

type missError struct {
	content.Piece
	// of is the file that the block belongs to, if that is not the draft's base.
	of *suppliedFile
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
		block, err := cmp.Or(miss.of, t.supply.open(n, base)).load(ctx, miss.Piece)
		if err != nil {
			return err
		}
		if fetched == nil {
			fetched = map[content.Ref][]byte{}
		}
		fetched[miss.Ref] = block
	}
}
