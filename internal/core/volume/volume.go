// Package volume is the vocabulary of a volume and the rules of its namespace.
//
// There is one kind of record, the Node. It lists its own names, so a folder's
// entries are only an index over nodes. An Op is a change that some host made,
// and Apply is the one function that turns records and an Op into new records.
// The home runs it to decide; a client runs it to predict.
//
// An Op says what its host had seen of each node, and it replaces or removes only
// that. What it cannot do without harming work that its host had not seen is
// left undone, or done under another name, and is noted on the node as a Conflict.
//
// The rules are deterministic. The package knows nothing of stores, clocks or networks.
package volume

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// Limits on what a volume holds.
const (
	MaxName       = 255
	MaxTarget     = 4095
	MaxLinks      = 1000
	MaxXattr      = 64 << 10
	MaxXattrs     = 256 << 10 // names and values of one node together
	MaxXattrCount = 1024
	MaxHost       = 64
	MaxUser       = 64
	MaxGroupSize  = 256
)

// An ID names a node or an operation. Its origin is random for each start of a
// daemon, so making one needs no network.
type ID struct{ Origin, Counter uint64 }

// Root is the ID of every volume's top folder.
var Root = ID{Counter: 1}

// IsZero reports whether id names nothing.
func (id ID) IsZero() bool { return id == ID{} }

func (id ID) String() string { return fmt.Sprintf("%x.%d", id.Origin, id.Counter) }

// IDSize is the length of an ID as a key.
const IDSize = 16

// AppendKey appends id in a form that sorts by origin and counter.
func (id ID) AppendKey(key []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(key, id.Origin), id.Counter)
}

// IDFromKey reads the first IDSize bytes of key, or gives zero if there are fewer.
func IDFromKey(key []byte) ID {
	if len(key) < IDSize {
		return ID{}
	}
	return ID{binary.BigEndian.Uint64(key), binary.BigEndian.Uint64(key[8:])}
}

// A Kind is a node's type.
type Kind uint8

// The kinds of node.
const (
	File Kind = iota + 1
	Dir
	Symlink
	FIFO
	Socket
	CharDevice
	BlockDevice
)

// A Time counts seconds and nanoseconds from 1970. It is only ever displayed.
type Time struct {
	Sec  int64
	Nsec uint32
}

// A Link is one name in one folder.
type Link struct {
	Dir  ID
	Name string
}

// A Version is a file's content and the operation that wrote it.
type Version struct {
	Writer  ID
	Content content.Ref
}

// An Author is who did something. The home verifies the user, and a volume with
// no server has none. The host is a label for people.
type Author struct{ User, Host string }

// Attrs are the attributes that programs can set.
type Attrs struct {
	Mode     uint32 // the twelve permission bits
	UID, GID uint32
	Atime    Time
	Mtime    Time
}

// An Xattr is an extended attribute.
type Xattr struct{ Name, Value string }

// A Node is a file, folder or other object. Nodes are shared: change only a Clone.
type Node struct {
	ID ID
	// Seq is the sequence number of the log entry that wrote this record.
	Seq  uint64
	Kind Kind
	// Links are the node's names; a deleted node keeps its last one, so that an
	// edit can bring it back. The root has none.
	Links   []Link
	Deleted bool
	Attrs
	Ctime Time
	// Maker made the node, and Born is when, by the maker's clock. Editor wrote
	// a file's present version, or last added to a folder. Namer last gave the node
	// a name. All are zero on what the first release stored.
	Maker, Editor, Namer Author
	Born                 Time
	// Version is a file's content. The Writer of any other node is its creation.
	Version
	// SHA1 is filled in on request. It is no part of the record's identity.
	SHA1   content.SHA1
	Target string
	Rdev   uint32
	// Entries counts a folder's names, and Subdirs those that are folders.
	Entries, Subdirs int64
	Xattrs           []Xattr
	// Conflicts wait for a person's decision. A deleted node has none.
	Conflicts []Conflict
	Stakes
	// Succeeded says that a host has put another file under a name that it took
	// from this one, as an editor does when it saves.
	Succeeded bool
	// MissedBits are the bits of the mode that were changed without the knowledge
	// of the host that last took a name from this node.
	MissedBits uint32
	// Original is the file of which this one began as a conflict copy.
	Original ID
	// Ancestor is the content that a file and its rival both started from, while a conflict keeps the file
	// beside that rival. It outlasts the conflict's note, so that the file's successor can inherit it.
	Ancestor *content.Ref
	// MergedInto makes the record an alias: operations that name it mean that node.
	MergedInto ID
	// Turn is zero unless the node is the anchor of a set. Sides then has the last few copies that the home has made of it.
	Turn  Turn
	Sides []ID
}

// Clone returns a copy that can be changed.
func (n *Node) Clone() *Node {
	c := *n
	c.Links, c.Xattrs, c.Conflicts = slices.Clone(n.Links), slices.Clone(n.Xattrs), slices.Clone(n.Conflicts)
	return &c
}

// Live reports whether n exists and has a name. It accepts nil.
func (n *Node) Live() bool { return n != nil && !n.Deleted }

// Names returns the links that n holds now. It accepts nil.
func (n *Node) Names() []Link {
	if !n.Live() {
		return nil
	}
	return n.Links
}

// Parent returns the folder of n's first link, or zero.
func (n *Node) Parent() ID {
	if len(n.Links) == 0 {
		return ID{}
	}
	return n.Links[0].Dir
}

// Placed reports whether n has a place in the tree, as every record from a home must.
func (n *Node) Placed() bool {
	if n.ID == Root || n.ID == Snapshots {
		return n.Kind == Dir && !n.Deleted && len(n.Links) == 0
	}
	return len(n.Links) > 0 || n.Deleted && !n.MergedInto.IsZero()
}

// Xattr returns the index of the named attribute, or where it belongs.
func (n *Node) Xattr(name string) (int, bool) {
	return slices.BinarySearchFunc(n.Xattrs, name, func(x Xattr, name string) int { return strings.Compare(x.Name, name) })
}

// CheckName says why name cannot stand in a folder, if so.
func CheckName(name string) error {
	if len(name) > MaxName {
		return syscall.ENAMETOOLONG
	}
	if name == "" || name == "." || name == ".." {
		return syscall.EINVAL
	}
	for i := range len(name) {
		if name[i] == '/' || name[i] == 0 {
			return syscall.EINVAL
		}
	}
	return nil
}

// CheckPath says why path cannot lead from the top of a volume to something in it, if so.
func CheckPath(path string) error {
	for name := range strings.SplitSeq(path, "/") {
		if err := CheckName(name); err != nil {
			return err
		}
	}
	return nil
}

// Relink calls unlink for each name that is lost when the nodes in before
// become those in after, and then link for each name gained. The lists are
// parallel, and before holds nil for a new node.
func Relink(before, after []*Node, unlink, link func(Link, *Node)) {
	for i, old := range before {
		for _, l := range old.Names() {
			if !slices.Contains(after[i].Names(), l) {
				unlink(l, old)
			}
		}
	}
	for i, n := range after {
		for _, l := range n.Names() {
			if !slices.Contains(before[i].Names(), l) {
				link(l, n)
			}
		}
	}
}
