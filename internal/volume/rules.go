package volume

import (
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/content"
)

// NewRoot returns the top folder of an empty volume.
func NewRoot(attrs Attrs) *Node {
	return &Node{ID: Root, Kind: Dir, Attrs: attrs, Ctime: attrs.Mtime}
}

// Apply returns the records that op changes, with their Seq left as it was.
// Whatever other hosts have done since op was made, it keeps a valid tree and
// drops no content that op's host had not seen. Its only errors are r's.
func Apply(r Records, op *Op) ([]*Node, Outcome, error) {
	if op.Check() != nil {
		return nil, Refused, nil
	}
	t := run(r, op, false)
	if op.Kind == OpGroup && t.outcome != Applied && op.Strict {
		t.outcome = Refused
	} else if op.Kind == OpGroup && t.outcome >= Conflicted && t.err == nil {
		t = run(r, op, true)
		t.outcome = Conflicted
	}
	if t.err != nil || t.outcome == Refused {
		return nil, Refused, t.err
	}
	nodes := make([]*Node, len(t.order))
	for i, id := range t.order {
		nodes[i] = t.records.nodes[id]
	}
	return nodes, t.outcome, nil
}

func run(r Records, op *Op, forking bool) *txn {
	t := &txn{records: NewOverlay(r), forking: forking}
	for _, t.op = range op.Steps() {
		if t.op.touchesPast() {
			t.snapshot()
			continue
		}
		switch t.op.Kind {
		case OpCreate:
			t.create()
		case OpUpdate:
			t.update()
		case OpLink:
			t.addLink()
		case OpRemove:
			t.remove(t.op.Node, t.op.From)
		case OpRename:
			t.rename()
		case OpExchange:
			t.exchange()
		}
	}
	return t
}

// Precheck gives the error that POSIX has for op on the records that its own
// host sees. New content meets none: it is kept whatever became of its file.
func Precheck(r Records, op *Op) error {
	if err := op.Check(); err != nil {
		return err
	}
	t := &txn{records: NewOverlay(r), op: op}
	errno := t.objection(t.node(op.Node))
	if t.err == nil && errno != 0 {
		return errno
	}
	return t.err
}

func (t *txn) objection(n *Node) syscall.Errno {
	op := t.op
	switch {
	case op.Kind == OpGroup, op.Kind == OpUpdate && op.WritesContent():
		return 0
	case op.Kind == OpUpdate && n != nil:
		if !xattrsFit(n.Xattrs, op) {
			return syscall.ENOSPC
		}
		return 0
	case op.Kind != OpCreate && !n.Live():
		return syscall.ENOENT
	case op.Kind == OpRemove && n.Entries > 0:
		return syscall.ENOTEMPTY
	case op.Kind == OpRemove:
		return 0
	case op.Kind == OpLink && n.Kind == Dir:
		return syscall.EPERM
	case op.Kind == OpLink && len(n.Links) >= MaxLinks:
		return syscall.EMLINK
	}
	dir, there := t.node(op.To.Dir), t.child(op.To)
	switch {
	case !dir.Live():
		return syscall.ENOENT
	case dir.Kind != Dir:
		return syscall.ENOTDIR
	case n != nil && n.Kind == Dir && t.within(dir.ID, n.ID):
		return syscall.EINVAL
	case there == nil:
		return 0
	case there.ID != op.Other || n == nil:
		return syscall.EEXIST
	case op.Kind == OpExchange:
		if t.within(op.From.Dir, there.ID) {
			return syscall.EINVAL
		}
	case n.Kind == Dir && there.Kind != Dir:
		return syscall.ENOTDIR
	case n.Kind != Dir && there.Kind == Dir:
		return syscall.EISDIR
	case there.Entries > 0:
		return syscall.ENOTEMPTY
	}
	return 0
}

func xattrsFit(held []Xattr, op *Op) bool {
	size, all := 0, withXattrs(slices.Clone(held), op)
	for _, x := range all {
		size += len(x.Name) + len(x.Value) + 1
	}
	return size <= MaxXattrs && len(all) <= MaxXattrCount
}

// withXattrs applies op's changes to a sorted list of attributes.
func withXattrs(held []Xattr, op *Op) []Xattr {
	n := Node{Xattrs: held}
	for _, x := range op.New.Xattrs {
		i, found := n.Xattr(x.Name)
		if found {
			n.Xattrs = slices.Delete(n.Xattrs, i, i+1)
		}
		if op.Set&RemoveXattrs == 0 {
			n.Xattrs = slices.Insert(n.Xattrs, i, x)
		}
	}
	return n.Xattrs
}

// Absorb gives v the values that the OpUpdate op sets.
func (v *Values) Absorb(op *Op) {
	if op.Set&SetContent != 0 {
		v.Content = op.New.Content
	}
	if op.Set&SetMode != 0 {
		v.Mode = op.New.Mode
	}
	if op.Set&SetUID != 0 {
		v.UID = op.New.UID
	}
	if op.Set&SetGID != 0 {
		v.GID = op.New.GID
	}
	if op.Set&SetAtime != 0 {
		v.Atime = op.New.Atime
	}
	if op.Set&SetMtime != 0 {
		v.Mtime = op.New.Mtime
	}
	if op.Set&(SetXattrs|RemoveXattrs) != 0 && xattrsFit(v.Xattrs, op) {
		v.Xattrs = withXattrs(slices.Clone(v.Xattrs), op)
	}
}

// Values returns what an OpCreate needs to make a node like n.
func (n *Node) Values() Values {
	return Values{Kind: n.Kind, Attrs: n.Attrs, Content: n.Content, Target: n.Target, Rdev: n.Rdev, Xattrs: n.Xattrs}
}

// Absorb gives n the values that the OpUpdate op sets.
func (n *Node) Absorb(op *Op) {
	v := n.Values()
	v.Absorb(op)
	n.Attrs, n.Xattrs, n.Ctime = v.Attrs, v.Xattrs, op.Time
	if op.Set&SetContent != 0 {
		n.Version, n.SHA1 = Version{op.ID, v.Content}, content.SHA1{}
	}
	if op.Set&Settle != 0 {
		n.Conflict = nil
	}
}

func (t *txn) newNode(id ID, v Values) *Node {
	n := &Node{
		ID: id, Kind: v.Kind, Attrs: v.Attrs, Deleted: true,
		Version: Version{t.op.ID, v.Content}, Target: v.Target, Rdev: v.Rdev,
	}
	if add := (&Op{New: v}); xattrsFit(nil, add) {
		n.Xattrs = withXattrs(nil, add)
	}
	return n
}

func (t *txn) create() {
	op := t.op
	if old := t.node(op.Node); old != nil {
		// A copied cache sent the same creation in another form.
		if t.note(Adjusted); old.Kind == File && op.New.Kind == File && old.Content != op.New.Content {
			t.fork(old, op.New)
		}
		return
	}
	n, to := t.newNode(op.Node, op.New), t.destination(op.To)
	if there := t.child(to); there != nil && alike(n, there) {
		t.note(Adjusted)
		t.edit(n, func(n *Node) { n.MergedInto = there.ID })
		return
	}
	t.place(n, to)
}

// alike reports whether two nodes can stand for each other under one name.
func alike(a, b *Node) bool {
	return a.Kind == b.Kind && a.Content == b.Content && a.Target == b.Target && a.Rdev == b.Rdev
}

func (t *txn) update() {
	op := t.op
	n := t.meant(op.Node, op.Base)
	switch {
	case op.WritesContent() && (n == nil || n.Kind != File):
		t.rescue()
	case n == nil || n.Deleted && !op.WritesContent():
		t.note(Refused)
	case !op.WritesContent():
		change := *op
		if n.Kind == File && !op.Base.Covers(n.Version) {
			// The time was meant for a version that is gone.
			t.note(Adjusted)
			change.Set &^= SetMtime
		}
		t.edit(n, func(n *Node) { n.Absorb(&change) })
	case n.Deleted:
		t.undelete(n)
	case n.Content == op.New.Content || op.Base.Covers(n.Version) && !t.forking:
		if !op.Base.Covers(n.Version) {
			t.note(Adjusted)
		}
		t.edit(n, func(n *Node) { n.Absorb(op) })
	default:
		v := n.Values()
		v.Absorb(op)
		t.fork(n, v)
	}
}

func (t *txn) addLink() {
	n := t.meant(t.op.Node, t.op.Base)
	if n == nil || n.Kind == Dir || len(n.Links) >= MaxLinks {
		t.note(Refused)
		return
	}
	if n.Deleted {
		t.note(Adjusted)
	}
	if to := t.destination(t.op.To); slices.Contains(n.Names(), to) {
		t.note(Adjusted)
	} else {
		t.place(n, to)
	}
}

// remove takes a name from a node, unless that would drop something unseen.
func (t *txn) remove(id ID, from Link) {
	n := t.meant(id, t.op.Base)
	held, ok := t.held(n, from)
	switch {
	case !ok || n.Entries > 0:
		t.note(Adjusted)
	case n.Kind == File && len(n.Links) == 1 && !t.op.Base.Covers(n.Version):
		if n.Conflict == nil {
			t.mark(n, Conflict{Kind: Undeleted, Name: held.Name, Op: n.Writer, Rival: t.op.ID})
		}
		t.note(Conflicted)
	default:
		if n = t.unlink(n, held); n.Deleted {
			t.edit(n, func(n *Node) { n.Writer = t.op.ID })
		}
	}
}

func (t *txn) rename() {
	op := t.op
	n := t.node(op.Node)
	if !n.Live() {
		t.note(Refused)
		return
	}
	from, ok := t.held(n, op.From)
	// If another host moved it first, the later move wins. But of several names
	// there is no telling which was moved, so none is taken away.
	moves := ok || n.Kind == Dir || !op.Linked && len(n.Links) == 1
	if !ok {
		t.note(Adjusted)
		from = n.Links[0]
	}
	to := t.destination(op.To)
	if n.Kind == Dir && t.within(to.Dir, n.ID) || !moves && len(n.Links) >= MaxLinks {
		t.note(Refused)
		return
	}
	if n = t.node(n.ID); slices.Contains(n.Links, to) {
		t.note(Adjusted)
		return
	}
	if moves {
		n = t.unlink(n, from)
	}
	if !op.Other.IsZero() {
		t.remove(op.Other, op.To)
	}
	if there := t.child(to); there != nil && there.Kind != Dir && alike(n, there) {
		t.note(Adjusted)
		t.unlink(there, to)
	}
	t.place(n, to)
}

func (t *txn) exchange() {
	a, b := t.node(t.op.Node), t.node(t.op.Other)
	from, okA := t.held(a, t.op.From)
	to, okB := t.held(b, t.op.To)
	if !okA || !okB || a.ID == b.ID || t.within(to.Dir, a.ID) || t.within(from.Dir, b.ID) {
		t.note(Refused)
		return
	}
	a, b = t.unlink(a, from), t.unlink(b, to)
	t.link(a, to)
	t.link(b, from)
}
