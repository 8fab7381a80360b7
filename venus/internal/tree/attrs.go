package tree

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Change sets the attributes that are not nil.
type Change struct {
	Mode, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *time.Time
}

// SetAttr changes a node's attributes, and returns the new ones.
func (t *Tree) SetAttr(ctx context.Context, node Handle, c Change) (Attr, error) {
	if c.Size == nil {
		a, err := t.setAttr(node, c)
		if err == nil && c.Mtime != nil {
			err = t.files.retimeCut(node)
		}
		return a, err
	}
	if _, _, err := t.open(node, true, false); err != nil {
		return Attr{}, err
	}
	err := t.Truncate(ctx, node, *c.Size)
	if err == nil {
		_, err = t.setAttr(node, c)
	}
	if err = cmp.Or(err, t.Release(node, true)); err != nil {
		return Attr{}, err
	}
	return t.Stat(node)
}

func (t *Tree) setAttr(node Handle, c Change) (Attr, error) {
	var op volume.Op
	set := func(field volume.Fields, to, from *uint32) {
		if from != nil {
			op.Set, *to = op.Set|field, *from
		}
	}
	set(volume.SetMode, &op.New.Mode, c.Mode)
	set(volume.SetUID, &op.New.UID, c.UID)
	set(volume.SetGID, &op.New.GID, c.GID)
	op.New.Mode &= 0o7777
	if c.Atime != nil {
		op.Set, op.New.Atime = op.Set|volume.SetAtime, volume.TimeOf(*c.Atime)
	}
	return t.describe(func(tx *view.Tx) (*handle, *volume.Node, error) {
		h, n, err := t.handles.get(tx, node)
		if err != nil {
			return nil, nil, err
		}
		if c.Mtime != nil && h.isDirty() {
			// The time belongs to the content being written, and travels with it.
			t.files.noteEdit(h.file)
			h.file.mtime = volume.TimeOf(*c.Mtime)
		} else if c.Mtime != nil {
			op.Set, op.New.Mtime = op.Set|volume.SetMtime, volume.TimeOf(*c.Mtime)
		}
		if op.Set != 0 {
			n, err = t.update(tx, h, op)
		}
		return h, n, err
	})
}

// update changes attributes through a handle.
func (t *Tree) update(tx *view.Tx, h *handle, change volume.Op) (*volume.Node, error) {
	_, n, err := t.handles.get(tx, h.number)
	if err != nil {
		return nil, err
	}
	change.Kind = volume.OpUpdate
	op := t.author.Sign(change.On(n))
	if err := op.Check(); err != nil {
		return nil, err
	}
	if h.frozen == nil {
		if err := t.do(tx, outbox.Addition{Op: op, Stay: t.files.stayOfAttrs(tx, n, op)}); err != nil {
			return nil, err
		}
	} else if err := t.updateFrozen(tx, h, op); err != nil {
		return nil, err
	}
	if h.file != nil {
		h.file.ctime = op.Time
	}
	_, n, err = t.handles.get(tx, h.number)
	return n, err
}

func (t *Tree) updateFrozen(tx *view.Tx, h *handle, op *volume.Op) error {
	if h.file != nil {
		op.In = h.file.set.mark
	}
	if !h.unlinked && (h.file == nil || !h.file.set.process) {
		if _, err := tx.Announce(op); err != nil && !errors.Is(err, syscall.ENOENT) {
			return err
		}
		t.handles.catchUp()
	}
	h.frozen = h.frozen.Clone()
	h.frozen.Absorb(op)
	return nil
}

// Xattr returns an extended attribute, or ENODATA.
func (t *Tree) Xattr(node Handle, name string) (string, error) {
	n, err := t.record(node)
	if err != nil {
		return "", err
	}
	if i, found := n.Xattr(name); found {
		return n.Xattrs[i].Value, nil
	}
	return "", syscall.ENODATA
}

// Xattrs returns the names of a node's extended attributes.
func (t *Tree) Xattrs(node Handle) ([]string, error) {
	n, err := t.record(node)
	if err != nil {
		return nil, err
	}
	names := make([]string, len(n.Xattrs))
	for i, x := range n.Xattrs {
		names[i] = x.Name
	}
	return names, nil
}

// An XattrMode says what SetXattr does, and what it requires of the attribute.
type XattrMode int

// The modes of SetXattr.
const (
	XattrSet XattrMode = iota
	XattrCreate
	XattrReplace
	XattrRemove
)

// SetXattr sets or removes an extended attribute.
func (t *Tree) SetXattr(node Handle, name, value string, mode XattrMode) error {
	return t.with(func(tx *view.Tx) error {
		h, n, err := t.handles.get(tx, node)
		if err != nil {
			return err
		}
		op := volume.Op{Set: volume.SetXattrs, New: volume.Values{Xattrs: []volume.Xattr{{Name: name, Value: value}}}}
		switch _, found := n.Xattr(name); {
		case found && mode == XattrCreate:
			return syscall.EEXIST
		case !found && mode >= XattrReplace:
			return syscall.ENODATA
		case mode == XattrRemove:
			op.Set = volume.RemoveXattrs
		}
		_, err = t.update(tx, h, op)
		return err
	})
}
