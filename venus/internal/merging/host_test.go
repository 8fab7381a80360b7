package merging

import (
	"cmp"
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A host makes the operations that a mount would, and the checks that its kernel would.
type host struct {
	world  *world
	author volume.Author
	store  memory
	view   *view.View
	// tx is the view as it stands. One goroutine plays the whole world, so it can be kept.
	tx     *view.Tx
	signer *outbox.Author
	// open has the files that a program has left open.
	open []volume.ID
}

func (h *host) start() (err error) {
	h.world.starts++
	h.open = nil
	h.signer = &outbox.Author{Author: h.author, Origin: volume.OriginAt(h.world.starts << 32), Store: &h.store}
	h.view, err = view.Open(view.Options{Store: &h.store, Cache: newCache(), Author: h.signer, TailSize: 1 << 30})
	if err == nil {
		h.view.Read(func(tx *view.Tx) { h.tx = tx })
	}
	return err
}

func (h *host) sign(op volume.Op) *volume.Op {
	h.world.clock++
	op.Time = volume.Time{Nsec: h.world.clock}
	if op.Kind == volume.OpCreate {
		op.Node = volume.ID{}
	}
	return h.signer.Sign(op)
}

var errRefused = errors.New("the host's own view refused the operation")

func (h *host) do(op *volume.Op, when outbox.Release) error {
	done, err := h.tx.Do(op, when)
	if err == nil && done.Outcome == volume.Refused {
		return errRefused
	}
	return err
}

// find returns the name at the end of a path, and what it holds, if anything.
func (h *host) find(at string) (l volume.Link, n *volume.Node, err error) {
	n, err = h.tx.Node(volume.Root)
	for name := range strings.SplitSeq(at, "/") {
		switch {
		case err != nil:
			return l, nil, err
		case n == nil:
			return l, nil, syscall.ENOENT
		case n.Kind != volume.Dir:
			return l, nil, syscall.ENOTDIR
		}
		l = volume.Link{Dir: n.ID, Name: name}
		n, err = h.tx.Child(l)
	}
	return l, n, err
}

func (h *host) call(c judge.Call) error {
	l, n, err := h.find(c.Path)
	switch {
	case err != nil:
		return err
	case c.Verb == judge.Write || c.Verb == judge.Append:
		return h.write(c, l, n)
	case c.Verb == judge.Mkdir:
		return h.create(l, volume.Values{Kind: volume.Dir, Attrs: volume.Attrs{Mode: judge.FolderMode}})
	case c.Verb == judge.MakeLink:
		return h.create(l, volume.Values{Kind: volume.Symlink, Target: c.Data, Attrs: volume.Attrs{Mode: judge.LinkMode}})
	case n == nil:
		return syscall.ENOENT
	case c.Verb == judge.Rmdir && n.Kind != volume.Dir:
		return syscall.ENOTDIR
	case c.Verb == judge.Unlink && n.Kind == volume.Dir:
		return syscall.EISDIR
	case c.Verb == judge.Rmdir || c.Verb == judge.Unlink:
		return h.do(h.sign(volume.Op{Kind: volume.OpRemove, From: l}.On(n)), outbox.AtOnce)
	case c.Verb == judge.Link || c.Verb == judge.Rename || c.Verb == judge.Exchange:
		return h.name(c, l, n)
	}
	return h.setAttr(c, n)
}

func (h *host) create(l volume.Link, v volume.Values) error {
	return h.do(h.sign(volume.Op{Kind: volume.OpCreate, To: l, New: v}), outbox.AtOnce)
}

func (h *host) write(c judge.Call, l volume.Link, n *volume.Node) error {
	switch {
	case n == nil:
		file := volume.Values{Kind: volume.File, Attrs: volume.Attrs{Mode: judge.FileMode}}
		if err := h.do(h.sign(volume.Op{Kind: volume.OpCreate, To: l, New: file}), outbox.WhenSaved); err != nil {
			return err
		}
		n, _ = h.tx.Child(l)
	case n.Kind == volume.Dir:
		return syscall.EISDIR
	case n.Kind == volume.Symlink:
		return syscall.ELOOP
	case c.Verb == judge.Append:
		c.Data = h.world.texts[n.Content] + c.Data
	}
	op := h.sign(volume.Op{Kind: volume.OpUpdate, Set: volume.SetMtime}.On(n))
	op.New.Mtime = op.Time
	if ref := h.world.ref(c.Data); ref != n.Content {
		op.Set, op.New.Content = op.Set|volume.SetContent, ref
	}
	if err := h.do(op, outbox.WhenPublished); err != nil {
		return err
	}
	if c.Open {
		h.open = append(h.open, n.ID)
	}
	if c.Fsync || !slices.Contains(h.open, n.ID) {
		return h.tx.Publish(n.ID)
	}
	return nil
}

func (h *host) closeAll() (err error) {
	for _, id := range h.open {
		err = cmp.Or(err, h.tx.Publish(id))
	}
	h.open = nil
	return err
}

func (h *host) name(c judge.Call, from volume.Link, n *volume.Node) error {
	to, other, err := h.find(c.To)
	op := volume.Op{Kind: volume.OpRename, From: from, To: to}.On(n)
	switch {
	case err != nil:
		return err
	case c.Verb == judge.Link:
		op = volume.Op{Kind: volume.OpLink, To: to}.On(n)
	case other == nil && c.Verb == judge.Exchange:
		return syscall.ENOENT
	case other == nil:
	case other.ID == n.ID:
		return nil
	case c.Verb == judge.Exchange:
		op.Kind, op.Other = volume.OpExchange, volume.Op{Kind: volume.OpExchange}.On(other).Subject()
	default:
		op.Other = other.Sighting()
	}
	return h.do(h.sign(op), outbox.AtOnce)
}

func (h *host) setAttr(c judge.Call, n *volume.Node) error {
	op := volume.Op{Kind: volume.OpUpdate}
	switch _, has := n.Xattr(c.To); {
	case c.Verb == judge.Chmod:
		op.Set, op.New.Mode = volume.SetMode, c.Mode
	case c.Verb == judge.Touch:
		op.Set, op.New.Mtime = volume.SetMtime, volume.Time{Sec: c.Mtime / 1e9, Nsec: uint32(c.Mtime % 1e9)}
	case c.Data != "":
		op.Set, op.New.Xattrs = volume.SetXattrs, []volume.Xattr{{Name: c.To, Value: c.Data}}
	case has:
		op.Set, op.New.Xattrs = volume.RemoveXattrs, []volume.Xattr{{Name: c.To}}
	default:
		return syscall.ENODATA
	}
	return h.do(h.sign(op.On(n)), outbox.AtOnce)
}

func (h *host) repair(at, keep string) error {
	l, _, err := h.find(at)
	if err != nil {
		return err
	}
	me := conflicts.Self{Author: h.author, Wrote: h.signer.Wrote}
	disputing, _ := h.tx.Disputing(l)
	repairs, err := conflicts.Request{Name: l, Disputing: disputing, Keep: api.Keep(keep), Me: me, Sign: h.sign}.Plan(h.tx.Records())
	for _, repair := range repairs {
		err = cmp.Or(err, h.do(repair.Op, outbox.AtOnce))
	}
	return err
}

// look reads all that some records show. Names lists a folder's entries.
func (w *world) look(records volume.Records, names func(dir volume.ID) []string, inConflict []*volume.Node) (judge.Sight, error) {
	shown, files := judge.Sight{Tree: judge.Tree{}}, map[volume.ID]*judge.File{}
	var visit func(dir *volume.Node, at string) error
	visit = func(dir *volume.Node, at string) error {
		entries := names(dir.ID)
		if int64(len(entries)) != dir.Entries {
			return errors.New(at + " has the wrong count of entries")
		}
		for _, name := range entries {
			id, _ := records.Child(volume.Link{Dir: dir.ID, Name: name})
			n, _ := records.Node(id)
			if files[id] == nil {
				files[id] = w.file(n)
			}
			shown.Tree[path.Join(at, name)] = files[id]
			if n.Kind != volume.Dir {
				continue
			} else if err := visit(n, path.Join(at, name)); err != nil {
				return err
			}
		}
		return nil
	}
	pathOf := func(l volume.Link) string {
		if l == (volume.Link{}) {
			return ""
		}
		at, _, _ := volume.Path(records, &volume.Node{Links: []volume.Link{l}})
		return at
	}
	for _, d := range conflicts.Among(records, inConflict) {
		shown.Conflicts = append(shown.Conflicts, judge.Conflict{Path: pathOf(d.Name()), Copy: pathOf(d.At)})
	}
	slices.SortFunc(shown.Conflicts, func(a, b judge.Conflict) int { return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Copy, b.Copy)) })
	root, _ := records.Node(volume.Root)
	return shown, visit(root, "")
}

func (w *world) file(n *volume.Node) *judge.File {
	f := &judge.File{Data: w.texts[n.Content], Mode: n.Mode, Mtime: n.Mtime.Time().UnixNano()}
	switch n.Kind {
	case volume.Dir:
		f.Kind = judge.Folder
	case volume.Symlink:
		f.Kind, f.Data = judge.Symlink, n.Target
	}
	for _, x := range n.Xattrs {
		if f.Xattrs == nil {
			f.Xattrs = map[string]string{}
		}
		f.Xattrs[x.Name] = x.Value
	}
	return f
}
