package tree

import (
	"cmp"
	"context"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Open opens a file. Each Open, and each Create, needs one Release. ESTALE
// asks the caller to look the name up again.
func (t *Tree) Open(node Handle, write bool) error {
	f, n, err := t.open(node, write, true)
	if err != nil {
		return err
	}
	if write && n.MayBeDatabase() {
		t.countDescriptor(f, +1)
	}
	if n.Turn.Kind == volume.SQLite {
		t.noteConnection(f, n.ID, write)
		t.handles.awaitWatcher()
	}
	if !write {
		if t.planner.Opened(n) {
			f.unexpected.Store(true)
		}
		t.files.cache.Touch(n.Content)
		t.beginVisit(n)
	}
	return nil
}

// open is Open for any use of a file. With byName the caller has just found it, and is not using a descriptor that it has.
func (t *Tree) open(node Handle, write, byName bool) (f *openFile, n *volume.Node, err error) {
	var priming chan struct{}
	err = t.with(func(tx *view.Tx) error {
		h, record, err := t.handles.get(tx, node)
		if err == nil {
			err = t.mayOpen(h, record, write)
		}
		if err == nil && byName && len(record.Links) > 0 {
			err = t.mayUseBeside(tx, record.Links[0])
		}
		if err == nil && write && h.frozen == nil {
			err = t.mayChange(tx, record.Links[0])
		}
		if err != nil {
			return err
		}
		f, n = t.files.acquire(h, write), record
		priming = f.priming
		if write {
			t.join(tx, h, n)
		}
		return nil
	})
	if write && priming != nil {
		<-priming
	}
	return f, n, err
}

// Prime passes all of a small file to fill, if it is cached and has just been
// opened for the first time, for reading. That saves the caller asking for it.
// No writer can open the file until fill returns.
func (t *Tree) Prime(node Handle, fill func([]byte)) {
	const largest = 128 << 10
	t.handles.lock()
	h := t.handles.numbered(node)
	if h == nil || h.file == nil || h.opened || h.content.IsHole() || h.content.Size > largest {
		t.handles.unlock()
		return
	}
	priming, whole := make(chan struct{}), content.Piece{Ref: h.content}
	h.opened, h.file.priming = true, priming
	t.handles.unlock()
	defer close(priming)
	if data, err := t.files.cache.Get(whole); err == nil {
		fill(data)
	}
}

// Release ends an Open. The last writer's publishes the file.
func (t *Tree) Release(node Handle, write bool) error {
	t.handles.lock()
	h := t.handles.numbered(node)
	if h == nil || h.file == nil {
		t.handles.unlock()
		return syscall.EBADF
	}
	f := h.file
	f.opens--
	if write {
		f.writers--
	}
	process := f.set.process
	t.handles.unlock()
	if process {
		t.files.sweep(h, f)
	}
	err := t.files.settle(h, f)
	if err != nil {
		t.files.edited.Raise()
	}
	return err
}

// HasOpen reports whether a program has some content open, even if its file has been deleted.
func (t *Tree) HasOpen(file content.Ref) bool {
	defer t.handles.lock()()
	for h := range t.files.open {
		if h.content == file && h.file.opens > 0 {
			return true
		}
	}
	return false
}

const settingStrong = "strong"

// SetStrong makes closing a written file wait for the home, or not. The cache remembers it.
func (t *Tree) SetStrong(strong bool) error {
	t.files.strong.Store(strong)
	return t.files.store.SetFlag(settingStrong, strong)
}

// Strong reports what SetStrong has set.
func (t *Tree) Strong() bool { return t.files.strong.Load() }

// Flush saves a file's changes so that they survive the death of this process.
// In strong mode it also waits for the home, as long as that is in reach.
func (t *Tree) Flush(ctx context.Context, node Handle) error {
	h, f := t.files.find(node)
	if f == nil {
		return syscall.EBADF
	}
	t.countDescriptor(f, -1)
	t.handles.lock()
	changed := f.unconfirmed
	t.handles.unlock()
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
		if err := t.files.cutPresent(h, f, true, true); err != nil {
			return err
		}
	}
	return cmp.Or(t.files.store.Sync(), t.files.store.Verify())
}

// awaitHome waits until the home has a file's saves, or cannot take them.
func (fs *files) awaitHome(ctx context.Context, h *handle) error {
	return fs.awaitUploads(ctx, func() bool {
		defer fs.tree.handles.lock()()
		if fs.tree.view.Outbox.Moving(h.id) {
			return false
		}
		if h.file != nil && !h.file.dirty {
			h.file.unconfirmed = false
		}
		return true
	})
}

// awaitUploads hurries them and waits for done, but only while uploading can go on.
func (fs *files) awaitUploads(ctx context.Context, done func() bool) error {
	defer fs.tree.Hurry()()
	for {
		moved, changed := fs.tree.view.Moved.Next(), fs.link.Changed.Next()
		if done() || !fs.link.State().Connected || fs.uploader.Stopped() != nil || fs.steward.Problem() != nil {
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

// mayOpen needs the tree's lock.
func (t *Tree) mayOpen(h *handle, n *volume.Node, write bool) error {
	switch {
	case n.Kind == volume.Dir:
		return syscall.EISDIR
	case n.Kind != volume.File:
		return syscall.EINVAL
	case h.swept:
		return syscall.ESTALE
	case !write:
		return t.mayRead(h)
	case n.ID.ReadOnly():
		return syscall.EROFS
	case h.frozen != nil && !h.unlinked && !h.warned && h.file == nil:
		// Writing to a version that is already old would make a needless conflict.
		h.warned = true
		return syscall.ESTALE
	}
	if err := t.view.CheckWritable(); err != nil {
		return err
	}
	return t.mayRead(h)
}

// mayRead leaves what this host has written readable, so that it can be saved.
func (t *Tree) mayRead(h *handle) error {
	withheld := volume.Withheld(h.content)
	if t.view.Right() < access.MayRead {
		if withheld || !t.view.Outbox.Pending(h.id) && !t.files.steward.Golden.Lists(h.content) {
			return syscall.EACCES
		}
	} else if withheld {
		// The record came in a moment of lesser rights. A new connection mends that.
		if !t.view.Withheld() && t.view.SetWithheld(true) == nil {
			go t.files.link.Renew()
		}
		return syscall.EACCES
	}
	return nil
}
