package importer

import (
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// An opList builds all the operations of an import. The base of each is a note:
// what the folder had when it last agreed with the volume.
type opList struct {
	origin *volume.Origin
	now    volume.Time
	ops    []*volume.Op
}

func newOpList() *opList { return &opList{origin: volume.NewOrigin(), now: volume.TimeOf(time.Now())} }

func (l *opList) add(op *volume.Op) {
	op.ID, op.Host, op.Time = l.origin.Next(), "import", l.now
	l.ops = append(l.ops, op)
}

func baseOf(old *notes.Note) volume.Version { return volume.Version{Content: old.Content} }

// create returns the new node's id.
func (l *opList) create(at volume.Link, values volume.Values) volume.ID {
	op := &volume.Op{Kind: volume.OpCreate, To: at, New: values}
	l.add(op)
	op.Node = op.ID
	return op.Node
}

// checkCreate says why no volume could hold such a node, if so.
func checkCreate(at volume.Link, values volume.Values) error {
	id := volume.ID{Origin: 1}
	op := volume.Op{ID: id, Kind: volume.OpCreate, Node: id, To: at, New: values}
	return op.Check()
}

func (l *opList) link(at volume.Link, twin *notes.Note) {
	l.add(&volume.Op{Kind: volume.OpLink, Node: twin.Node, To: at, Base: baseOf(twin)})
}

func (l *opList) remove(at volume.Link, old *notes.Note) {
	l.add(&volume.Op{Kind: volume.OpRemove, Node: old.Node, From: at, Base: baseOf(old), Linked: old.Shared})
}

// update sets only what differs from the note, so that it undoes no other host's change
// to the rest. Touched says that the import has changed a folder's time, which it then sets back.
func (l *opList) update(at volume.Link, old *notes.Note, now volume.Values, touched bool) {
	changed, removed := compareXattrs(old.Xattrs, now.Xattrs)
	if len(removed) > 0 {
		removal := &volume.Op{Kind: volume.OpUpdate, Node: old.Node, Base: baseOf(old), Set: volume.RemoveXattrs}
		removal.New.Xattrs = removed
		l.add(removal)
	}
	if old.Mode != now.Mode {
		// Modes merge bit by bit, which takes the old one. This comes first, so that a conflict copy has it too.
		chmod := &volume.Op{Kind: volume.OpUpdate, Node: old.Node, To: at, Base: baseOf(old), Set: volume.SetMode}
		chmod.Seen, chmod.New.Mode = &volume.Seen{Mode: old.Mode}, now.Mode
		l.add(chmod)
	}
	op := &volume.Op{Kind: volume.OpUpdate, Node: old.Node, To: at, Base: baseOf(old)}
	op.New.Attrs = now.Attrs
	if old.Content != now.Content {
		op.Set |= volume.SetContent
		op.New.Content = now.Content
	}
	if old.Content != now.Content || old.Mtime != now.Mtime || touched {
		op.Set |= volume.SetMtime | volume.SetAtime
	}
	if old.UID != now.UID {
		op.Set |= volume.SetUID
	}
	if old.GID != now.GID {
		op.Set |= volume.SetGID
	}
	if len(changed) > 0 {
		op.Set |= volume.SetXattrs
		op.New.Xattrs = changed
	}
	if op.Set != 0 {
		l.add(op)
	}
}

// compareXattrs returns the attributes that are new or changed, and the names of those that have gone.
func compareXattrs(old []notes.Xattr, now []volume.Xattr) (changed, removed []volume.Xattr) {
	for _, x := range now {
		if !slices.Contains(old, notes.SumXattr(x)) {
			changed = append(changed, x)
		}
	}
	for _, was := range old {
		if !slices.ContainsFunc(now, func(x volume.Xattr) bool { return x.Name == was.Name }) {
			removed = append(removed, volume.Xattr{Name: was.Name})
		}
	}
	return changed, removed
}
