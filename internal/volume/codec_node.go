package volume

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/wire"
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
	hasConflict
	hasForks
	hasMergedInto
	isDeleted
	allNodeBits = isDeleted<<1 - 1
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
}

func bit(set bool, value uint64) uint64 {
	if set {
		return value
	}
	return 0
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
		bit(n.Conflict != nil, hasConflict) |
		bit(len(n.Forks) > 0, hasForks) |
		bit(!n.MergedInto.IsZero(), hasMergedInto) |
		bit(n.Deleted, isDeleted)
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
	if c := n.Conflict; c != nil {
		w.Uint(uint64(c.Kind))
		w.Text(c.Name)
		w.Text(c.Host)
		writeTime(w, c.Time, n.Ctime)
		writeID(w, c.Op, n.ID)
		writeID(w, c.Rival, n.ID)
	}
	if mask&hasForks != 0 {
		w.Uint(uint64(len(n.Forks)))
		for _, id := range n.Forks {
			writeID(w, id, n.ID)
		}
	}
	if mask&hasMergedInto != 0 {
		writeID(w, n.MergedInto, n.ID)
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
	if d.rows.Close() != nil || d.sizes.Close() != nil || in.Close() != nil || len(d.names) > 0 {
		return nil, wire.ErrMalformed
	}
	return nodes, nil
}

// DecodeNode decodes a list of exactly one node.
func DecodeNode(data []byte) (*Node, error) {
	nodes, err := DecodeNodes(data)
	if len(nodes) != 1 || err != nil {
		return nil, wire.ErrMalformed
	}
	return nodes[0], nil
}

type nodeDecoder struct {
	rows, sizes wire.Reader
	hashes      *wire.Reader
	names       []byte
}

func (d *nodeDecoder) decode(prev *Node) *Node {
	r := &d.rows
	mask := r.UpTo(allNodeBits)
	n := &Node{
		ID: ID{prev.ID.Origin, prev.ID.Counter + 1}, Seq: prev.Seq, Kind: prev.Kind,
		Attrs: prev.Attrs, Ctime: prev.Ctime, Deleted: mask&isDeleted != 0,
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
	if mask&hasConflict != 0 {
		n.Conflict = &Conflict{
			Kind: ConflictKind(r.UpTo(uint64(Undeleted))), Name: r.Text(MaxName), Host: r.Text(MaxHost),
			Time: readTime(r, n.Ctime), Op: readID(r, n.ID), Rival: readID(r, n.ID),
		}
	}
	if mask&hasForks != 0 {
		for range r.Count(maxForks) {
			n.Forks = append(n.Forks, readID(r, n.ID))
		}
	}
	if mask&hasMergedInto != 0 {
		n.MergedInto = readID(r, n.ID)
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
	const fixed, perItem = 256, 24
	weight := fixed + len(n.Target) + perItem*(len(n.Links)+len(n.Xattrs)+len(n.Forks))
	for _, l := range n.Links {
		weight += len(l.Name)
	}
	for _, x := range n.Xattrs {
		weight += len(x.Name) + len(x.Value)
	}
	if n.Conflict != nil {
		weight += fixed + MaxName
	}
	return weight
}

// writeID writes id relative to one that is likely to be near it.
func writeID(w *wire.Writer, id, near ID) {
	const reach = 1 << 40
	if step := int64(id.Counter - near.Counter); id.Origin == near.Origin && -reach < step && step < reach {
		w.Int(step * 2)
		return
	}
	w.Int(1)
	w.Uint(id.Origin)
	w.Uint(id.Counter)
}

func readID(r *wire.Reader, near ID) ID {
	if step := r.Int(); step%2 == 0 {
		return ID{near.Origin, near.Counter + uint64(step/2)}
	}
	return ID{r.Uint(), r.Uint()}
}

func writeTime(w *wire.Writer, t, near Time) {
	w.Int(t.Sec - near.Sec)
	w.Int(int64(t.Nsec) - int64(near.Nsec))
}

func readTime(r *wire.Reader, near Time) Time {
	sec, nsec := near.Sec+r.Int(), int64(near.Nsec)+r.Int()
	if nsec < 0 || nsec >= 1e9 {
		r.Fail()
		return Time{}
	}
	return Time{sec, uint32(nsec)}
}

func readUint32(r *wire.Reader) uint32 { return uint32(r.UpTo(math.MaxUint32)) }

func writeXattrs(w *wire.Writer, xattrs []Xattr) {
	w.Uint(uint64(len(xattrs)))
	for _, x := range xattrs {
		w.Text(x.Name)
		w.Text(x.Value)
	}
}

func readXattrs(r *wire.Reader) []Xattr {
	var xattrs []Xattr
	for range r.Count(MaxXattrCount) {
		xattrs = append(xattrs, Xattr{r.Text(MaxName), r.Text(MaxXattr)})
	}
	return xattrs
}
