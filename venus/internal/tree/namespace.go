package tree

import (
	"cmp"
	"context"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Spec describes a node to make.
type Spec struct {
	// Mode has the type bits and the permission bits.
	Mode, UID, GID, Device uint32
	Target                 string
}

func (s Spec) values(parent *volume.Node, at volume.Time) volume.Values {
	v := volume.Values{
		Kind:   volume.Kind(max(0, slices.Index(typeBits[:], s.Mode&syscall.S_IFMT))),
		Attrs:  volume.Attrs{Mode: s.Mode & 0o7777, UID: s.UID, GID: s.GID, Atime: at, Mtime: at},
		Target: s.Target, Rdev: s.Device,
	}
	if parent.Mode&syscall.S_ISGID != 0 {
		if v.GID = parent.GID; v.Kind == volume.Dir {
			v.Mode |= syscall.S_ISGID
		}
	}
	return v
}

// do carries out an operation that the Tree's user asked for, and so already
// knows the effects of, unless it met a conflict.
func (t *Tree) do(tx *view.Tx, a outbox.Addition) error {
	if err := cmp.Or(t.mayChange(tx, a.Op.From), t.mayChange(tx, a.Op.To)); err != nil {
		return err
	}
	done, err := tx.Add(a)
	t.handles.catchUp()
	if err != nil {
		return err
	}
	if done.Outcome == volume.Refused {
		return syscall.ESTALE
	}
	t.noteVisit(tx, a.Op)
	if done.Deleted != nil {
		t.handles.disband(done.Deleted.ID)
	}
	if n := done.Deleted; n != nil && t.handles.current(n.ID) != nil {
		h := t.handles.current(n.ID)
		t.handles.freeze(h, n, true)
		h.unlinked = true
		if h.file != nil {
			h.file.orphans, done.Orphans = append(h.file.orphans, done.Orphans...), nil
			t.files.deleted = append(t.files.deleted, h)
		}
	}
	t.files.cache.ReleaseAll(done.Orphans)
	if done.Outcome != volume.Applied {
		t.handles.observe(done.Changes)
	}
	return nil
}

// Make creates a node of any type. The caller has looked the name up.
func (t *Tree) Make(dir Handle, name string, spec Spec) (Attr, error) {
	return t.describe(func(tx *view.Tx) (*handle, *volume.Node, error) {
		return t.make(tx, dir, name, spec, outbox.AtOnce)
	})
}

func (t *Tree) make(tx *view.Tx, dir Handle, name string, spec Spec, when outbox.Release) (*handle, *volume.Node, error) {
	_, parent, err := t.handles.get(tx, dir)
	if err != nil {
		return nil, nil, err
	}
	at := t.author.Now()
	op := t.author.Sign(volume.Op{Kind: volume.OpCreate, Time: at, To: volume.Link{Dir: parent.ID, Name: name}, New: spec.values(parent, at)})
	add := outbox.Addition{Op: op, When: when}
	if when == outbox.WhenSaved {
		if add.Stay, err = t.stayOfNew(tx, op.To); err != nil {
			return nil, nil, err
		}
	}
	if err := t.do(tx, add); err != nil {
		return nil, nil, err
	}
	n, err := tx.Node(op.Node)
	if err != nil {
		return nil, nil, err
	}
	return t.handles.bind(n), n, nil
}

// Create makes a file and opens it for writing. Other hosts see it once its
// last writer has released it. With no name it has none until Link gives it one.
func (t *Tree) Create(dir Handle, name string, spec Spec) (Attr, error) {
	if err := t.view.CheckWritable(); err != nil {
		return Attr{}, err
	}
	spec.Mode = spec.Mode&^syscall.S_IFMT | syscall.S_IFREG
	create := t.make
	if name == "" {
		create = t.makeNameless
	}
	return t.describe(func(tx *view.Tx) (*handle, *volume.Node, error) {
		h, n, err := create(tx, dir, name, spec, outbox.WhenSaved)
		if err == nil {
			f := t.files.acquire(h, true)
			t.files.noteEdit(f)
			f.mtime, f.ctime = n.Mtime, n.Ctime
			t.join(tx, h, n)
		}
		return h, n, err
	})
}

func (t *Tree) makeNameless(tx *view.Tx, dir Handle, _ string, spec Spec, _ outbox.Release) (*handle, *volume.Node, error) {
	_, parent, err := t.handles.get(tx, dir)
	if err != nil {
		return nil, nil, err
	}
	v := spec.values(parent, t.author.Now())
	n := &volume.Node{ID: t.author.NextID(), Kind: volume.File, Attrs: v.Attrs, Ctime: v.Mtime}
	h := t.handles.bind(n)
	t.handles.freeze(h, n, true)
	h.unlinked = true
	return h, h.frozen, nil
}

// Link gives a node a further name. The caller has looked the name up.
func (t *Tree) Link(node, dir Handle, name string) (Attr, error) {
	parent, err := t.record(dir)
	if err != nil {
		return Attr{}, err
	}
	to := volume.Link{Dir: parent.ID, Name: name}
	if named, err := t.files.name(node, to); err != nil {
		return Attr{}, err
	} else if !named {
		if err := t.link(node, to); err != nil {
			return Attr{}, err
		}
	}
	return t.describe(func(tx *view.Tx) (*handle, *volume.Node, error) {
		n, err := tx.Child(to)
		if n == nil {
			return nil, nil, orErrno(err, syscall.ENOENT)
		}
		return t.handles.bind(n), n, nil
	})
}

func (t *Tree) link(node Handle, to volume.Link) error {
	if err := t.files.saveHandle(node); err != nil {
		return err
	}
	return t.with(func(tx *view.Tx) error {
		_, n, err := t.handles.get(tx, node)
		if err != nil {
			return err
		}
		return t.do(tx, outbox.Addition{Op: t.author.Sign(volume.Op{Kind: volume.OpLink, To: to}.On(n))})
	})
}

func orErrno(err error, errno syscall.Errno) error {
	if err != nil {
		return err
	}
	return errno
}

// Remove takes a name away: an empty folder's if folder is set, else any other's.
func (t *Tree) Remove(ctx context.Context, dir Handle, name string, folder bool) error {
	link, err := t.resolve(ctx, dir, name)
	if err != nil {
		return err
	}
	defer t.files.dropDeleted()
	return t.with(func(tx *view.Tx) error {
		switch n, err := tx.Child(link); {
		case n == nil:
			return orErrno(err, syscall.ENOENT)
		case n.ID.ReadOnly():
			return syscall.EROFS
		case folder && n.Kind != volume.Dir:
			return syscall.ENOTDIR
		case !folder && n.Kind == volume.Dir:
			return syscall.EISDIR
		default:
			return t.remove(tx, n, link)
		}
	})
}

func (t *Tree) remove(tx *view.Tx, n *volume.Node, name volume.Link) error {
	stay, err := t.stayOfRemoval(tx, n, name)
	if err != nil {
		return err
	}
	return t.do(tx, outbox.Addition{Op: t.author.Sign(volume.Op{Kind: volume.OpRemove, From: name}.On(n)), Stay: stay})
}

// A RenameMode says what becomes of a node that already has the new name.
type RenameMode int

// The modes of Rename.
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Rename moves a name.
func (t *Tree) Rename(ctx context.Context, fromDir Handle, fromName string, toDir Handle, toName string, mode RenameMode) error {
	from, err := t.resolve(ctx, fromDir, fromName)
	if err != nil {
		return err
	}
	to, err := t.resolve(ctx, toDir, toName)
	if err != nil {
		return err
	}
	// What takes another's place must bring along all that was written to it.
	err = t.files.saveNamed(ctx, from)
	if err == nil && mode == Exchange {
		err = t.files.saveNamed(ctx, to)
	}
	if err != nil {
		return err
	}
	refreshed := t.restaged(from, to)
	defer t.files.dropDeleted()
	return t.with(func(tx *view.Tx) error {
		if t.handles.finished < t.handles.queued {
			// The caller may be moving an old handle away from a name that is about to be invalidated.
			t.handles.invalidate(Invalidation{Handle: toDir, Name: toName})
			t.handles.invalidate(Invalidation{Handle: fromDir, Name: fromName})
		}
		return t.rename(tx, from, to, mode, refreshed)
	})
}

// rename is a look if it puts the first of two versions in place of the second.
func (t *Tree) rename(tx *view.Tx, from, to volume.Link, mode RenameMode, refreshed [2]content.Ref) error {
	n, err := tx.Child(from)
	if n == nil {
		return orErrno(err, syscall.ENOENT)
	}
	op := volume.Op{Kind: volume.OpRename, From: from, To: to}.On(n)
	switch other, err := tx.Child(to); {
	case err != nil || other == nil && mode == Exchange:
		return orErrno(err, syscall.ENOENT)
	case other == nil && to == volume.Link{Dir: volume.Root, Name: volume.SnapshotsName}:
		return syscall.EROFS
	case other == nil:
	case mode == NoReplace:
		return syscall.EEXIST
	case other.ID == n.ID:
		return nil
	case mode == Exchange:
		op.Kind, op.Other = volume.OpExchange, volume.Op{Kind: volume.OpExchange}.On(other).Subject()
	default:
		op.Other = other.Sighting()
	}
	add := outbox.Addition{Op: t.author.Sign(op)}
	if op.Kind == volume.OpRename && n.Content.Size > 0 && refreshed == [...]content.Ref{n.Content, op.Other.Base.Content} {
		add.Stay = outbox.Look
	}
	return t.do(tx, add)
}
