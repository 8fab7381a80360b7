// Package notes stores what each import last saw of its folder, so that the next
// one commits only the difference.
//
// The server is the authority. Its Shelf has the notes of every Source: one folder
// that goes to one place in a volume. A client's Drawer has copies of those notes,
// and the notes of exports, which reach the server when their folder is first
// imported. The package knows nothing of how a folder is read or recognised.
package notes

import (
	"math"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A Note is what was last seen under one name of a folder. The attributes are
// those on the folder's disk, which may hold less than the volume does.
type Note struct {
	// Node is the volume's node that stands for the name.
	Node     volume.ID
	Kind     volume.Kind
	Mode     uint32
	UID, GID uint32
	Mtime    volume.Time
	Content  content.Ref
	Target   string
	Rdev     uint32
	Xattrs   []Xattr
	Stamp    Stamp

	// Shared says that the file, or its node, has had other names too.
	Shared bool
	// MountPoint says that the folder was the top of a disk.
	MountPoint bool
	// Exported says that an export made the folder, so it has no disk of its own.
	Exported bool
	// LeftOut marks a folder of the server's or the import's own. It has no Node.
	LeftOut bool
}

// A Stamp changes whenever a file does, also if its time is set back.
// Times are in nanoseconds, and a field is zero where the system does not tell it.
type Stamp struct {
	Inode   uint64
	Changed int64
	// Born is known only of folders.
	Born int64
}

// An Xattr is enough of an extended attribute to tell whether it has changed.
type Xattr struct {
	Name string
	Sum  [16]byte
}

// SumXattr returns what a note keeps of an extended attribute.
func SumXattr(x volume.Xattr) Xattr {
	sum := blake3.Sum256([]byte(x.Value))
	return Xattr{x.Name, [16]byte(sum[:])}
}

// Of returns the note on a node that has these values.
func Of(node volume.ID, v volume.Values) *Note {
	n := &Note{
		Node: node, Kind: v.Kind, Mode: v.Mode, UID: v.UID, GID: v.GID, Mtime: v.Mtime,
		Content: v.Content, Target: v.Target, Rdev: v.Rdev,
	}
	for _, x := range v.Xattrs {
		n.Xattrs = append(n.Xattrs, SumXattr(x))
	}
	return n
}

// Equal reports whether two notes say the same.
func (n *Note) Equal(other *Note) bool { return string(n.encode()) == string(other.encode()) }

func (n *Note) encode() []byte {
	var w wire.Writer
	writeID(&w, n.Node)
	w.Uint(uint64(n.Kind))
	w.Uint(uint64(n.Mode))
	w.Uint(uint64(n.UID))
	w.Uint(uint64(n.GID))
	w.Int(n.Mtime.Sec)
	w.Uint(uint64(n.Mtime.Nsec))
	w.Uint(uint64(n.Content.Size))
	if n.Content.Size > 0 {
		w.Fixed(n.Content.Digest[:])
	}
	w.Text(n.Target)
	w.Uint(uint64(n.Rdev))
	w.Uint(uint64(len(n.Xattrs)))
	for _, x := range n.Xattrs {
		w.Text(x.Name)
		w.Fixed(x.Sum[:])
	}
	w.Uint(n.Stamp.Inode)
	w.Int(n.Stamp.Changed)
	w.Int(n.Stamp.Born)
	w.Bool(n.Shared)
	w.Bool(n.MountPoint)
	w.Bool(n.Exported)
	w.Bool(n.LeftOut)
	return w.Buf
}

func decodeNote(data []byte) (*Note, error) {
	r := wire.NewReader(data)
	n := &Note{Node: readID(r)}
	n.Kind = volume.Kind(r.UpTo(uint64(volume.BlockDevice)))
	n.Mode = uint32(r.UpTo(0o7777))
	n.UID = uint32(r.UpTo(math.MaxUint32))
	n.GID = uint32(r.UpTo(math.MaxUint32))
	n.Mtime.Sec = r.Int()
	n.Mtime.Nsec = uint32(r.UpTo(1e9 - 1))
	n.Content.Size = int64(r.UpTo(content.MaxSize))
	if n.Content.Size > 0 {
		r.Fixed(n.Content.Digest[:])
	}
	n.Target = r.Text(volume.MaxTarget)
	n.Rdev = uint32(r.UpTo(math.MaxUint32))
	for range r.Count(volume.MaxXattrCount) {
		x := Xattr{Name: r.Text(volume.MaxName)}
		r.Fixed(x.Sum[:])
		n.Xattrs = append(n.Xattrs, x)
	}
	n.Stamp = Stamp{Inode: r.Uint(), Changed: r.Int(), Born: r.Int()}
	n.Shared = r.Bool()
	n.MountPoint = r.Bool()
	n.Exported = r.Bool()
	n.LeftOut = r.Bool()
	return n, r.Close()
}

func writeID(w *wire.Writer, id volume.ID) {
	w.Uint(id.Origin)
	w.Uint(id.Counter)
}

func readID(r *wire.Reader) volume.ID { return volume.ID{Origin: r.Uint(), Counter: r.Uint()} }
