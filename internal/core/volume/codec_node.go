package volume

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A node's mask has a bit for each field that is written out. The others are
// as in the node before it, or empty. The common bits fit one byte.
const (
	hasID = 1 << iota
	hasSeq
	hasType
	hasMtime
	hasCtime
	hasDir
	hasNoDigest
	hasAtime
	hasWriter
	hasOwner
	hasLinkCount
	hasSHA1
	hasTarget
	hasRdev
	hasXattrs
	// The first release wrote these two, which are now only read.
	hasFirstConflict
	hasFirstForks
	hasMergedInto
	isDeleted
	hasBorn
	hasMaker
	hasEditor
	hasNamer
	hasNamers
	hasDeletions
	hasConflicts
	hasCowriters
	hasDropped
	isSucceeded
	hasMissedBits
	hasOriginal
	hasAncestor
	hasTurn
	allNodeBits = hasTurn<<1 - 1
)

// MaxNodesPerMessage bounds what one encoded list can make its reader allocate.
const MaxNodesPerMessage = 1 << 15

// EncodeNodes packs nodes for a store or a message. Names, sizes and hashes
// go in columns of their own, where they compress best.
func EncodeNodes(nodes ...*Node) []byte {
	var e nodeEncoder
	prev := &Node{}
	for _, n := range nodes {
		e.encode(n, prev)
		prev = n
	}
	out := wire.Writer{Buf: make([]byte, 0, 16+len(e.rows.Buf)+len(e.names)+len(e.sizes.Buf)+len(e.hashes.Buf))}
	out.Bytes(e.rows.Buf)
	out.Bytes(e.names)
	out.Bytes(e.sizes.Buf)
	out.Fixed(e.hashes.Buf)
	return out.Buf
}

type nodeEncoder struct {
	rows, sizes, hashes wire.Writer
	names               []byte
	conflicts           conflictCodec
}

func nodeMask(n, prev *Node) uint64 {
	return bit(n.ID != ID{prev.ID.Origin, prev.ID.Counter + 1}, hasID) |
		bit(n.Seq != prev.Seq, hasSeq) |
		bit(n.Kind != prev.Kind || n.Mode != prev.Mode, hasType) |
		bit(n.Mtime != prev.Mtime, hasMtime) |
		bit(n.Ctime != prev.Ctime, hasCtime) |
		bit(n.Parent() != prev.Parent(), hasDir) |
		bit(n.Kind == File && n.Content.IsHole(), hasNoDigest) |
		bit(n.Atime != n.Mtime, hasAtime) |
		bit(n.Writer != n.ID, hasWriter) |
		bit(n.UID != prev.UID || n.GID != prev.GID, hasOwner) |
		bit(len(n.Links) != 1, hasLinkCount) |
		bit(n.SHA1 != content.SHA1{}, hasSHA1) |
		bit(n.Target != "", hasTarget) |
		bit(n.Rdev != 0, hasRdev) |
		bit(len(n.Xattrs) > 0, hasXattrs) |
		bit(!n.MergedInto.IsZero(), hasMergedInto) |
		bit(n.Deleted, isDeleted) |
		bit(n.Born != prev.Born, hasBorn) |
		bit(n.Maker != prev.Maker, hasMaker) |
		bit(n.Editor != n.Maker, hasEditor) |
		bit(n.Namer != n.Maker, hasNamer) |
		bit(len(n.Namers) > 0, hasNamers) |
		bit(len(n.Deletions) > 0, hasDeletions) |
		bit(len(n.Conflicts) > 0, hasConflicts) |
		bit(len(n.Cowriters) > 0, hasCowriters) |
		bit(!slices.Equal(n.Dropped, n.usuallyDropped()), hasDropped) |
		bit(n.Succeeded, isSucceeded) |
		bit(n.MissedBits != 0, hasMissedBits) |
		bit(!n.Original.IsZero(), hasOriginal) |
		bit(n.Ancestor != nil, hasAncestor) |
		bit(n.Turn != Turn{} || len(n.Sides) > 0, hasTurn)
}

// usuallyDropped is what a record that does not say has dropped: a deleted node's version.
func (n *Node) usuallyDropped() []ID {
	if n.Deleted && n.MergedInto.IsZero() {
		return n.writers()
	}
	return nil
}

func (e *nodeEncoder) encode(n, prev *Node) {
	w, mask := &e.rows, nodeMask(n, prev)
	w.Uint(mask)
	if mask&hasID != 0 {
		writeID(w, n.ID, prev.ID)
	}
	if mask&hasSeq != 0 {
		w.Int(int64(n.Seq - prev.Seq))
	}
	if mask&hasType != 0 {
		w.Uint(uint64(n.Kind))
		w.Uint(uint64(n.Mode))
	}
	if mask&hasMtime != 0 {
		writeTime(w, n.Mtime, prev.Mtime)
	}
	if mask&hasCtime != 0 {
		writeTime(w, n.Ctime, prev.Ctime)
	}
	if mask&hasAtime != 0 {
		writeTime(w, n.Atime, n.Ctime)
	}
	if mask&hasWriter != 0 {
		writeID(w, n.Writer, n.ID)
	}
	if mask&hasOwner != 0 {
		w.Uint(uint64(n.UID))
		w.Uint(uint64(n.GID))
	}
	if mask&hasLinkCount != 0 {
		w.Uint(uint64(len(n.Links)))
	}
	for i, l := range n.Links {
		if i > 0 || mask&hasDir != 0 {
			writeID(w, l.Dir, n.ID)
		}
		e.names = append(append(e.names, l.Name...), 0)
	}
	switch n.Kind {
	case File:
		e.sizes.Uint(uint64(n.Content.Size))
		if mask&hasNoDigest == 0 {
			e.hashes.Fixed(n.Content.Digest[:])
		}
	case Dir:
		// A client's prediction from a partial view can count below zero.
		e.sizes.Int(n.Entries)
		e.sizes.Int(n.Subdirs)
	}
	e.encodeRare(n, mask)
	e.encodeHistory(n, mask)
}

func (e *nodeEncoder) encodeRare(n *Node, mask uint64) {
	w := &e.rows
	if mask&hasSHA1 != 0 {
		e.hashes.Fixed(n.SHA1[:])
	}
	if mask&hasTarget != 0 {
		w.Text(n.Target)
	}
	if mask&hasRdev != 0 {
		w.Uint(uint64(n.Rdev))
	}
	if mask&hasXattrs != 0 {
		writeXattrs(w, n.Xattrs)
	}
	if mask&hasMergedInto != 0 {
		writeID(w, n.MergedInto, n.ID)
	}
}

func (e *nodeEncoder) encodeHistory(n *Node, mask uint64) {
	w, authors := &e.rows, &e.conflicts.authors
	if mask&hasBorn != 0 {
		writeTime(w, n.Born, n.Ctime)
	}
	if mask&hasMaker != 0 {
		authors.write(w, n.Maker)
	}
	if mask&hasEditor != 0 {
		authors.write(w, n.Editor)
	}
	if mask&hasNamer != 0 {
		authors.write(w, n.Namer)
	}
	if mask&hasNamers != 0 {
		writeIDList(w, n.Namers, n.Writer)
	}
	if mask&hasDeletions != 0 {
		e.conflicts.writeDeletions(w, n.Deletions)
	}
	if mask&hasConflicts != 0 {
		e.conflicts.write(w, n)
	}
	if mask&hasCowriters != 0 {
		writeIDList(w, n.Cowriters, n.Writer)
	}
	if mask&hasDropped != 0 {
		writeIDList(w, n.Dropped, n.Writer)
	}
	if mask&hasMissedBits != 0 {
		w.Uint(uint64(n.MissedBits))
	}
	if mask&hasOriginal != 0 {
		writeID(w, n.Original, n.ID)
	}
	if mask&hasAncestor != 0 {
		WriteRef(w, *n.Ancestor)
	}
	if mask&hasTurn != 0 {
		w.Uint(uint64(n.Turn.Kind))
		w.Uint(n.Turn.Cache)
		writeID(w, n.Turn.Last, n.Writer)
		writeID(w, n.Turn.Before, ID{})
		authors.write(w, n.Turn.By)
		writeIDList(w, n.Sides, n.ID)
	}
}

// DecodeNodes reverses EncodeNodes. The nodes share no memory with data.
func DecodeNodes(data []byte) ([]*Node, error) {
	in := wire.NewReader(data)
	d := nodeDecoder{rows: *wire.NewReader(in.Bytes(len(data))), names: in.Bytes(len(data))}
	d.sizes, d.hashes = *wire.NewReader(in.Bytes(len(data))), in
	var nodes []*Node
	for prev := (&Node{}); d.rows.More() && len(nodes) < MaxNodesPerMessage; {
		prev = d.decode(prev)
		nodes = append(nodes, prev)
	}
	if d.newer {
		return nil, ErrNewer
	}
	if d.rows.Close() != nil || d.sizes.Close() != nil || in.Close() != nil || len(d.names) > 0 {
		return nil, wire.ErrMalformed
	}
	return nodes, nil
}

// DecodeNode decodes a list of exactly one node.
func DecodeNode(data []byte) (*Node, error) {
	nodes, err := DecodeNodes(data)
	if err != nil {
		return nil, err
	} else if len(nodes) != 1 {
		return nil, wire.ErrMalformed
	}
	return nodes[0], nil
}

type nodeDecoder struct {
	rows, sizes wire.Reader
	hashes      *wire.Reader
	names       []byte
	conflicts   conflictCodec
	// newer says that a row has fields that this release does not know.
	newer bool
}

func (d *nodeDecoder) decode(prev *Node) *Node {
	r := &d.rows
	mask := r.Uint()
	if mask > allNodeBits {
		d.newer = true
		r.Fail()
	}
	n := &Node{
		ID: ID{prev.ID.Origin, prev.ID.Counter + 1}, Seq: prev.Seq, Kind: prev.Kind,
		Attrs: prev.Attrs, Ctime: prev.Ctime, Deleted: mask&isDeleted != 0,
		Born: prev.Born, Maker: prev.Maker, Succeeded: mask&isSucceeded != 0,
	}
	if mask&hasID != 0 {
		n.ID = readID(r, prev.ID)
	}
	if mask&hasSeq != 0 {
		n.Seq += uint64(r.Int())
	}
	if mask&hasType != 0 {
		n.Kind, n.Mode = Kind(r.UpTo(uint64(BlockDevice))), uint32(r.UpTo(0o7777))
	}
	if mask&hasMtime != 0 {
		n.Mtime = readTime(r, prev.Mtime)
	}
	if mask&hasCtime != 0 {
		n.Ctime = readTime(r, prev.Ctime)
	}
	if n.Atime = n.Mtime; mask&hasAtime != 0 {
		n.Atime = readTime(r, n.Ctime)
	}
	if n.Writer = n.ID; mask&hasWriter != 0 {
		n.Writer = readID(r, n.ID)
	}
	if mask&hasOwner != 0 {
		n.UID, n.GID = readUint32(r), readUint32(r)
	}
	d.decodeLinks(n, prev, mask)
	switch n.Kind {
	case File:
		n.Content.Size = int64(d.sizes.UpTo(content.MaxSize))
		if mask&hasNoDigest == 0 {
			d.hashes.Fixed(n.Content.Digest[:])
		}
	case Dir:
		n.Entries, n.Subdirs = d.sizes.Int(), d.sizes.Int()
	}
	d.decodeRare(n, mask)
	d.decodeHistory(n, mask)
	if n.Kind == 0 || !n.Content.Valid() {
		r.Fail()
	}
	return n
}

func (d *nodeDecoder) decodeLinks(n, prev *Node, mask uint64) {
	count := uint64(1)
	if mask&hasLinkCount != 0 {
		count = d.rows.UpTo(MaxLinks)
	}
	for i := range count {
		l := Link{Dir: prev.Parent()}
		if i > 0 || mask&hasDir != 0 {
			l.Dir = readID(&d.rows, n.ID)
		}
		name, rest, ok := bytes.Cut(d.names, []byte{0})
		if l.Name, d.names = string(name), rest; !ok || CheckName(l.Name) != nil {
			d.rows.Fail()
			return
		}
		n.Links = append(n.Links, l)
	}
}

func (d *nodeDecoder) decodeRare(n *Node, mask uint64) {
	r := &d.rows
	if mask&hasSHA1 != 0 {
		d.hashes.Fixed(n.SHA1[:])
	}
	if mask&hasTarget != 0 {
		n.Target = r.Text(MaxTarget)
	}
	if mask&hasRdev != 0 {
		n.Rdev = readUint32(r)
	}
	if mask&hasXattrs != 0 {
		n.Xattrs = readXattrs(r)
	}
	if mask&hasFirstConflict != 0 {
		n.Conflicts = readFirstConflict(r, n)
	}
	if mask&hasFirstForks != 0 {
		skipFirstForks(r)
	}
	if mask&hasMergedInto != 0 {
		n.MergedInto = readID(r, n.ID)
	}
}

func (d *nodeDecoder) decodeHistory(n *Node, mask uint64) {
	r, authors := &d.rows, &d.conflicts.authors
	if mask&hasBorn != 0 {
		n.Born = readTime(r, n.Ctime)
	}
	if mask&hasMaker != 0 {
		n.Maker = authors.read(r)
	}
	n.Editor, n.Namer = n.Maker, n.Maker
	if mask&hasEditor != 0 {
		n.Editor = authors.read(r)
	}
	if mask&hasNamer != 0 {
		n.Namer = authors.read(r)
	}
	if mask&hasNamers != 0 {
		n.Namers = readIDList(r, n.Writer)
	}
	if mask&hasDeletions != 0 {
		n.Deletions = d.conflicts.readDeletions(r)
	}
	if mask&hasConflicts != 0 {
		n.Conflicts = d.conflicts.read(r, n)
	}
	if mask&hasCowriters != 0 {
		n.Cowriters = readIDList(r, n.Writer)
	}
	n.Dropped = n.usuallyDropped()
	if mask&hasDropped != 0 {
		n.Dropped = readIDList(r, n.Writer)
	}
	if mask&hasMissedBits != 0 {
		n.MissedBits = uint32(r.UpTo(0o7777))
	}
	if mask&hasOriginal != 0 {
		n.Original = readID(r, n.ID)
	}
	if mask&hasAncestor != 0 {
		n.Ancestor = new(ReadRef(r))
	}
	if mask&hasTurn != 0 {
		n.Turn = Turn{SetKind(r.UpTo(uint64(NamedFolder))), r.Uint(), readID(r, n.Writer), readID(r, ID{}), authors.read(r)}
		n.Sides = readIDList(r, n.ID)
	}
}

// Fingerprint is a short, non-zero hash of n's record. Unlike Seq, it can be
// compared between homes that have diverged.
func (n *Node) Fingerprint() uint64 {
	record := *n
	record.SHA1 = content.SHA1{}
	sum := blake3.Sum256(EncodeNodes(&record))
	return binary.LittleEndian.Uint64(sum[:]) | 1
}

// ContentCheck hashes the digests of all the nodes. It proves that abbreviated
// digests were completed rightly.
func ContentCheck(nodes []*Node) content.Digest {
	digests := make([]byte, 0, len(nodes)*content.DigestSize)
	for _, n := range nodes {
		digests = append(digests, n.Content.Digest[:]...)
	}
	return blake3.Sum256(digests)
}

// Weight is a cheap upper bound on the length of n when encoded.
func (n *Node) Weight() int {
	const fixed = 320
	items := len(n.Links) + len(n.Cowriters) + len(n.Dropped) + len(n.Namers)
	weight := fixed + len(n.Target) + perItem*items + n.Maker.weight() + n.Editor.weight() + n.Namer.weight()
	for _, l := range n.Links {
		weight += len(l.Name)
	}
	weight += xattrsWeight(n.Xattrs)
	if n.Turn != (Turn{}) || len(n.Sides) > 0 {
		weight += perItem*(3+len(n.Sides)) + n.Turn.By.weight()
	}
	if n.Ancestor != nil {
		weight += perItem + content.DigestSize
	}
	for _, d := range n.Deletions {
		weight += 2*perItem + d.weight()
	}
	for _, c := range n.Conflicts {
		weight += c.weight()
	}
	return weight
}

func (a Author) weight() int { return len(a.User) + len(a.Host) }
