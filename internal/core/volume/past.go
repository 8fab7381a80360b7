package volume

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// Every state that a volume has been in is a read-only tree under the folder
// Snapshots. Its nodes are not stored: a past ID is a node's own, with the
// sequence number in the high bits of the counter. Only the top of a state that
// has been given a name, a snapshot, is a record.

// Snapshots is the ID of the folder that holds them. It has no name in the tree.
var Snapshots = ID{Counter: 2}

// SnapshotsName is what that folder answers to, at the top of a volume.
const SnapshotsName = ".snapshots"

const (
	counterBits = 24
	counterMask = 1<<counterBits - 1
	pastBit     = 1 << 63
	// namedBit keeps a snapshot's nodes apart from those of the same state under its number.
	namedBit = 1 << 62
	maxPast  = namedBit>>counterBits - 1
)

// An Era is one state of a volume, as a snapshot or by its number. The zero Era is the present.
type Era uint64

// Numbered returns the state at a sequence number.
func Numbered(seq uint64) Era { return Era(pastBit | min(seq, maxPast)<<counterBits) }

// Snapshot returns the same state for a snapshot to name.
func Snapshot(seq uint64) Era { return Numbered(seq) | namedBit }

// Seq is the era's sequence number.
func (e Era) Seq() uint64 { return uint64(e) >> counterBits & maxPast }

// IsSnapshot reports whether the era is one that can have a name.
func (e Era) IsSnapshot() bool { return e&namedBit != 0 }

// Name is that of a numbered era in the folder Snapshots.
func (e Era) Name() string { return fmt.Sprint("@", e.Seq()) }

// ParseEra reverses Name.
func ParseEra(name string) (Era, bool) {
	seq, err := strconv.ParseUint(strings.TrimPrefix(name, "@"), 10, 64)
	return Numbered(seq), err == nil && Numbered(seq).Name() == name
}

// Of returns the ID that a node has in the era.
func (e Era) Of(id ID) ID { return ID{id.Origin, id.Counter | uint64(e)} }

// Era returns the one that id belongs to.
func (id ID) Era() Era { return Era(id.Counter &^ counterMask) }

// Present returns the node's own ID.
func (id ID) Present() ID { return ID{id.Origin, id.Counter & counterMask} }

// ReadOnly reports whether id is of the past, or the folder that holds it.
func (id ID) ReadOnly() bool { return id.Era() != 0 || id == Snapshots }

// Show returns a record of the era as it appears under Snapshots. The top of a
// snapshot counts as deleted until it is given its name.
func (e Era) Show(n *Node) *Node {
	n = n.Clone()
	n.ID, n.Conflicts = e.Of(n.ID), nil
	for i := range n.Links {
		n.Links[i].Dir = e.Of(n.Links[i].Dir)
	}
	if n.ID.Present() == Root {
		n.Links, n.Deleted = []Link{{Snapshots, e.Name()}}, e.IsSnapshot()
	}
	return n
}

// Held is what a name held from one sequence number on.
type Held struct {
	Seq uint64
	// Node is nil if the name was free, and Path is where the node was then.
	Node *Node
	Path string
}

// A Restoration undoes what happened between two sequence numbers, and nothing later.
type Restoration struct {
	To, From uint64
	// Origin gives its operations their ids, so that repeating it changes nothing twice.
	Origin uint64
	Author
}

// NoSnapshots is the record of the folder Snapshots until there has been one.
func NoSnapshots() *Node { return &Node{ID: Snapshots, Kind: Dir, Attrs: Attrs{Mode: 0o555}} }

// CheckSnapshotName says why a snapshot cannot have a name, if so.
func CheckSnapshotName(name string) error {
	if CheckName(name) != nil || name[0] == '@' {
		return fmt.Errorf("%.80q cannot name a snapshot; use a file name that does not start with @", name)
	}
	return nil
}

// checkPast lets through the two operations on the past: a link that names a
// snapshot, and the removal of that name.
func (op *Op) checkPast() error {
	top := !op.ID.ReadOnly() && op.Node.Present() == Root && op.Node.Era() == Snapshot(op.Node.Era().Seq())
	switch {
	case top && op.Kind == OpLink && op.To.Dir == Snapshots && CheckSnapshotName(op.To.Name) == nil:
	case top && op.Kind == OpRemove && op.From.Dir == Snapshots:
	default:
		return syscall.EROFS
	}
	return nil
}

func (op *Op) touchesPast() bool {
	return op.ID.ReadOnly() || op.Stamp.ReadOnly() || op.From.Dir.ReadOnly() || op.To.Dir.ReadOnly() ||
		slices.ContainsFunc(op.mentions(), ID.ReadOnly)
}

// snapshot never makes a conflict: it names a state as asked, or does nothing.
func (t *txn) snapshot() {
	switch n, op := t.node(t.op.Node), t.op; {
	case n != nil && op.Kind == OpLink && n.Deleted && t.child(op.To) == nil:
		t.link(n, op.To)
	case n.Live() && op.Kind == OpRemove && n.Links[0] == op.From:
		t.unlink(n, op.From)
	default:
		t.note(Refused)
	}
}
