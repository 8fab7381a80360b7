package volume

import (
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// MaxOpsPerMessage bounds a batch of operations, and so a log entry.
const MaxOpsPerMessage = 4096

// An operation's mask has a bit for each part that is written out, and a new
// field takes the next bit. The others are as in the operation before it, or empty.
const (
	opHasAuthor = 1 << iota
	opHasAfter
	opHasSubject
	opHasFrom
	opHasTo
	opHasValues
	opHasStamp
	opHasChanged
	opHasOther
	opHasFollows
	opHasBorn
	opHasRare
	opIsAside
	opIsOutdated
	opIsStrict
	opHasSet
	opKeepsSet
	allOpBits = opKeepsSet<<1 - 1
)

// EncodeOps packs operations for a store or a message.
func EncodeOps(ops ...*Op) []byte {
	var w wire.Writer
	// The first release began with the count, so a larger number tells the version.
	w.Uint(MaxOpsPerMessage + Rules)
	writeOps(&w, ops, &Op{})
	return w.Buf
}

func (op *Op) mask(prev *Op) uint64 {
	v, sameSet := &op.New, op.In != nil && prev.In != nil && *op.In == *prev.In
	return bit(op.Author() != prev.Author(), opHasAuthor) |
		bit(op.After != prev.After, opHasAfter) |
		bit(op.Subject() != Sighting{Node: op.ID}, opHasSubject) |
		bit(op.From != Link{}, opHasFrom) |
		bit(op.To != Link{}, opHasTo) |
		bit(op.Set != 0 || v.Kind != 0 || v.Attrs != Attrs{} || v.Content != content.Ref{}, opHasValues) |
		bit(!op.Stamp.IsZero(), opHasStamp) |
		bit(op.Changed != Time{}, opHasChanged) |
		bit(op.Other != Sighting{}, opHasOther) |
		bit(op.Follows != nil, opHasFollows) |
		bit(v.Born != Time{}, opHasBorn) |
		bit(v.Target != "" || v.Rdev != 0 || len(v.Xattrs) > 0, opHasRare) |
		bit(op.Aside, opIsAside) |
		bit(op.Outdated, opIsOutdated) |
		bit(op.Strict, opIsStrict) |
		bit(op.In != nil && !sameSet, opHasSet) |
		bit(sameSet, opKeepsSet)
}

func writeOps(w *wire.Writer, ops []*Op, prev *Op) {
	w.Uint(uint64(len(ops)))
	for _, op := range ops {
		mask := op.mask(prev)
		w.Uint(mask)
		w.Uint(uint64(op.Kind))
		writeID(w, op.ID, prev.ID)
		writeTime(w, op.Time, prev.Time)
		writeHead(w, op, prev, mask)
		writeBody(w, op, prev, mask)
		if op.Kind == OpGroup {
			writeOps(w, op.Parts, op)
		}
		prev = op
	}
}

func writeHead(w *wire.Writer, op, prev *Op, mask uint64) {
	if mask&opHasAuthor != 0 {
		w.Text(op.User)
		w.Text(op.Host)
	}
	if mask&opHasAfter != 0 {
		w.Int(int64(op.After - prev.After))
	}
	if mask&opHasStamp != 0 {
		writeID(w, op.Stamp, op.ID)
	}
	if mask&opHasChanged != 0 {
		writeTime(w, op.Changed, op.Time)
	}
	if mask&opHasSubject != 0 {
		writeSighting(w, op.Subject(), prev.Node)
	}
	if mask&opHasOther != 0 {
		writeSighting(w, op.Other, prev.Other.Node)
	}
	if mask&opHasFollows != 0 {
		writeSighting(w, *op.Follows, op.Other.Node)
	}
	if mask&opHasSet != 0 {
		op.In.Write(w)
	}
}

// Write appends the mark.
func (m *SetMark) Write(w *wire.Writer) {
	writeID(w, m.Anchor, ID{})
	w.Uint(uint64(m.Kind))
	w.Uint(m.Cache)
	writeID(w, m.Seen, ID{})
	writeID(w, m.Shown, ID{})
}

// ReadSetMark reverses Write.
func ReadSetMark(r *wire.Reader) *SetMark {
	return &SetMark{
		Anchor: readID(r, ID{}), Kind: SetKind(r.UpTo(uint64(NamedFolder))), Cache: r.Uint(),
		Seen: readID(r, ID{}), Shown: readID(r, ID{}),
	}
}

func writeBody(w *wire.Writer, op, prev *Op, mask uint64) {
	v := &op.New
	if mask&opHasFrom != 0 {
		writeLink(w, op.From, prev.From.Dir)
	}
	if mask&opHasTo != 0 {
		writeLink(w, op.To, prev.To.Dir)
	}
	if mask&opHasValues != 0 {
		w.Uint(uint64(op.Set))
		w.Uint(uint64(v.Kind))
		w.Uint(uint64(v.Mode))
		w.Uint(uint64(v.UID))
		w.Uint(uint64(v.GID))
		writeTime(w, v.Mtime, prev.New.Mtime)
		writeTime(w, v.Atime, op.Time)
		WriteRef(w, v.Content)
	}
	if mask&opHasBorn != 0 {
		writeTime(w, v.Born, op.Time)
	}
	if mask&opHasRare != 0 {
		w.Text(v.Target)
		w.Uint(uint64(v.Rdev))
		writeXattrs(w, v.Xattrs)
	}
}

// DecodeOps reverses EncodeOps. Whether the operations make sense is for Check.
func DecodeOps(data []byte) ([]*Op, error) {
	d := opDecoder{Reader: wire.NewReader(data)}
	var ops []*Op
	switch head := d.Uint(); {
	case head <= MaxOpsPerMessage:
		d.Reader = wire.NewReader(data)
		ops = readFirstOps(d.Reader, &Op{}, MaxOpsPerMessage, OpGroup)
	case head == MaxOpsPerMessage+Rules:
		ops = d.ops(&Op{}, MaxOpsPerMessage, OpGroup)
	case head-MaxOpsPerMessage-Rules < 1<<8:
		d.newer = true
	default:
		d.Fail()
	}
	if d.newer {
		return nil, ErrNewer
	} else if err := d.Close(); err != nil {
		return nil, err
	}
	return ops, nil
}

type opDecoder struct {
	*wire.Reader
	newer bool
}

func (d *opDecoder) ops(prev *Op, most int, lastKind OpKind) (ops []*Op) {
	for n := d.Count(most); n > 0 && d.Err() == nil; n-- {
		mask := d.Uint()
		if mask > allOpBits {
			d.newer = true
			d.Fail()
		}
		op := &Op{
			Kind: OpKind(d.UpTo(uint64(lastKind))), ID: readID(d.Reader, prev.ID), Time: readTime(d.Reader, prev.Time),
			User: prev.User, Host: prev.Host, After: prev.After,
			Aside: mask&opIsAside != 0, Outdated: mask&opIsOutdated != 0, Strict: mask&opIsStrict != 0,
		}
		readHead(d.Reader, op, prev, mask)
		readBody(d.Reader, op, prev, mask)
		if op.Kind == OpGroup {
			op.Parts = d.ops(op, MaxGroupSize, OpGroup-1)
		}
		ops, prev = append(ops, op), op
	}
	return ops
}

func readHead(r *wire.Reader, op, prev *Op, mask uint64) {
	if mask&opHasAuthor != 0 {
		op.User, op.Host = r.Text(MaxUser), r.Text(MaxHost)
	}
	if mask&opHasAfter != 0 {
		op.After += uint64(r.Int())
	}
	if mask&opHasStamp != 0 {
		op.Stamp = readID(r, op.ID)
	}
	if mask&opHasChanged != 0 {
		op.Changed = readTime(r, op.Time)
	}
	op.Node = op.ID
	if mask&opHasSubject != 0 {
		op.SetSubject(readSighting(r, prev.Node))
	}
	if mask&opHasOther != 0 {
		op.Other = readSighting(r, prev.Other.Node)
	}
	if mask&opHasFollows != 0 {
		op.Follows = new(readSighting(r, op.Other.Node))
	}
	if mask&opHasSet != 0 {
		op.In = ReadSetMark(r)
	} else if mask&opKeepsSet != 0 {
		op.In = prev.In
	}
}

func readBody(r *wire.Reader, op, prev *Op, mask uint64) {
	v := &op.New
	if mask&opHasFrom != 0 {
		op.From = readLink(r, prev.From.Dir)
	}
	if mask&opHasTo != 0 {
		op.To = readLink(r, prev.To.Dir)
	}
	if mask&opHasValues != 0 {
		op.Set, v.Kind = Fields(r.UpTo(uint64(allFields))), Kind(r.UpTo(uint64(BlockDevice)))
		v.Mode, v.UID, v.GID = uint32(r.UpTo(0o7777)), readUint32(r), readUint32(r)
		v.Mtime, v.Atime = readTime(r, prev.New.Mtime), readTime(r, op.Time)
		v.Content = ReadRef(r)
	}
	if mask&opHasBorn != 0 {
		v.Born = readTime(r, op.Time)
	}
	if mask&opHasRare != 0 {
		v.Target, v.Rdev, v.Xattrs = r.Text(MaxTarget), readUint32(r), readXattrs(r)
	}
}

// A sighting's mask.
const (
	sightingHasBase = 1 << iota
	sightingHasSeen
	sightingIsLinked
	sightingHasNamers
	sightingHasRare
	allSightingBits = sightingHasRare<<1 - 1
)

func writeSighting(w *wire.Writer, s Sighting, near ID) {
	mask, seen := bit(s.Base != Version{}, sightingHasBase)|bit(s.Linked, sightingIsLinked), s.Seen
	if seen != nil {
		rare := len(seen.Cowriters)+len(seen.Conflicts)+len(seen.Xattrs)+len(seen.Names) > 0 || !seen.Original.IsZero()
		mask |= sightingHasSeen | bit(len(seen.Namers) > 0, sightingHasNamers) | bit(rare, sightingHasRare)
	}
	w.Uint(mask)
	writeID(w, s.Node, near)
	if mask&sightingHasBase != 0 {
		writeID(w, s.Base.Writer, s.Node)
		WriteRef(w, s.Base.Content)
	}
	if seen == nil {
		return
	}
	w.Uint(uint64(seen.Mode))
	w.Uint(uint64(seen.UID))
	w.Uint(uint64(seen.GID))
	if mask&sightingHasNamers != 0 {
		writeIDList(w, seen.Namers, s.Base.Writer)
	}
	if mask&sightingHasRare != 0 {
		writeIDList(w, seen.Cowriters, s.Base.Writer)
		writeIDList(w, seen.Conflicts, s.Base.Writer)
		writeXattrs(w, seen.Xattrs)
		writeID(w, seen.Original, ID{})
		w.Uint(uint64(len(seen.Names)))
		for _, l := range seen.Names {
			writeLink(w, l, s.Node)
		}
	}
}

func readSighting(r *wire.Reader, near ID) Sighting {
	mask := r.UpTo(allSightingBits)
	s := Sighting{Node: readID(r, near), Linked: mask&sightingIsLinked != 0}
	if mask&sightingHasBase != 0 {
		s.Base = Version{readID(r, s.Node), ReadRef(r)}
	}
	if mask&sightingHasSeen == 0 {
		return s
	}
	seen := &Seen{Mode: uint32(r.UpTo(0o7777)), UID: readUint32(r), GID: readUint32(r)}
	if mask&sightingHasNamers != 0 {
		seen.Namers = readIDList(r, s.Base.Writer)
	}
	if mask&sightingHasRare != 0 {
		seen.Cowriters, seen.Conflicts = readIDList(r, s.Base.Writer), readIDList(r, s.Base.Writer)
		seen.Xattrs, seen.Original = readXattrs(r), readID(r, ID{})
		for range r.Count(MaxLinks) {
			seen.Names = append(seen.Names, readLink(r, s.Node))
		}
	}
	s.Seen = seen
	return s
}

// Weight is a cheap upper bound on the length of op when encoded.
func (op *Op) Weight() int {
	const fixed = 512
	weight := fixed + op.Author().weight() + len(op.From.Name) + len(op.To.Name) + len(op.New.Target)
	weight += xattrsWeight(op.New.Xattrs) + op.Seen.weight() + op.Other.Seen.weight()
	if op.Follows != nil {
		weight += op.Follows.Seen.weight()
	}
	for _, part := range op.Parts {
		weight += part.Weight()
	}
	return weight
}

const perItem = 24

func (s *Seen) weight() int {
	if s == nil {
		return 0
	}
	weight := perItem*(2+len(s.Cowriters)+len(s.Namers)+len(s.Conflicts)+len(s.Names)) + xattrsWeight(s.Xattrs)
	for _, l := range s.Names {
		weight += len(l.Name)
	}
	return weight
}

func xattrsWeight(xattrs []Xattr) (weight int) {
	for _, x := range xattrs {
		weight += perItem + len(x.Name) + len(x.Value)
	}
	return weight
}
