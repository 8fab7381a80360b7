package volume

import (
	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/wire"
)

// MaxOpsPerMessage bounds a batch of operations, and so a log entry.
const MaxOpsPerMessage = 4096

// EncodeOps packs operations for a store or a message.
func EncodeOps(ops ...*Op) []byte {
	var w wire.Writer
	writeOps(&w, ops, &Op{})
	return w.Buf
}

func writeOps(w *wire.Writer, ops []*Op, prev *Op) {
	w.Uint(uint64(len(ops)))
	for _, op := range ops {
		writeID(w, op.ID, prev.ID)
		w.Uint(uint64(op.Kind))
		w.Text(op.Host)
		writeTime(w, op.Time, prev.Time)
		if op.Kind == OpGroup {
			w.Bool(op.Strict)
			writeOps(w, op.Parts, op)
		} else {
			writeStep(w, op, prev)
		}
		prev = op
	}
}

func writeStep(w *wire.Writer, op, prev *Op) {
	if w.Bool(op.Changed != Time{}); op.Changed != (Time{}) {
		writeTime(w, op.Changed, op.Time)
	}
	writeID(w, op.Node, op.ID)
	writeID(w, op.Other, ID{})
	writeID(w, op.From.Dir, prev.From.Dir)
	w.Text(op.From.Name)
	writeID(w, op.To.Dir, prev.To.Dir)
	w.Text(op.To.Name)
	w.Bool(op.Linked)
	writeID(w, op.Base.Writer, ID{})
	WriteRef(w, op.Base.Content)
	w.Uint(uint64(op.Set))
	v := &op.New
	w.Uint(uint64(v.Kind))
	w.Uint(uint64(v.Mode))
	w.Uint(uint64(v.UID))
	w.Uint(uint64(v.GID))
	writeTime(w, v.Mtime, prev.New.Mtime)
	writeTime(w, v.Atime, op.Time)
	WriteRef(w, v.Content)
	w.Text(v.Target)
	w.Uint(uint64(v.Rdev))
	writeXattrs(w, v.Xattrs)
}

// DecodeOps reverses EncodeOps. Whether the operations make sense is for Check.
func DecodeOps(data []byte) ([]*Op, error) {
	r := wire.NewReader(data)
	ops := readOps(r, &Op{}, MaxOpsPerMessage, OpGroup)
	if err := r.Close(); err != nil {
		return nil, err
	}
	return ops, nil
}

func readOps(r *wire.Reader, prev *Op, most int, lastKind OpKind) []*Op {
	var ops []*Op
	for n := r.Count(most); n > 0 && r.Err() == nil; n-- {
		op := &Op{
			ID: readID(r, prev.ID), Kind: OpKind(r.UpTo(uint64(lastKind))),
			Host: r.Text(MaxHost), Time: readTime(r, prev.Time),
		}
		if op.Kind == OpGroup {
			op.Strict = r.Bool()
			op.Parts = readOps(r, op, MaxGroupSize, OpGroup-1)
		} else {
			readStep(r, op, prev)
		}
		ops, prev = append(ops, op), op
	}
	return ops
}

func readStep(r *wire.Reader, op, prev *Op) {
	if r.Bool() {
		op.Changed = readTime(r, op.Time)
	}
	op.Node, op.Other = readID(r, op.ID), readID(r, ID{})
	op.From = Link{readID(r, prev.From.Dir), r.Text(MaxName)}
	op.To = Link{readID(r, prev.To.Dir), r.Text(MaxName)}
	op.Linked, op.Base = r.Bool(), Version{readID(r, ID{}), ReadRef(r)}
	op.Set = Fields(r.UpTo(uint64(allFields)))
	op.New = Values{
		Kind: Kind(r.UpTo(uint64(BlockDevice))),
		Attrs: Attrs{
			Mode: uint32(r.UpTo(0o7777)), UID: readUint32(r), GID: readUint32(r),
			Mtime: readTime(r, prev.New.Mtime), Atime: readTime(r, op.Time),
		},
		Content: ReadRef(r), Target: r.Text(MaxTarget), Rdev: readUint32(r), Xattrs: readXattrs(r),
	}
}

// WriteRef writes a content reference; a hole takes no digest.
func WriteRef(w *wire.Writer, ref content.Ref) {
	w.Uint(uint64(ref.Size)<<1 | bit(!ref.IsHole(), 1))
	if !ref.IsHole() {
		w.Fixed(ref.Digest[:])
	}
}

// ReadRef reverses WriteRef.
func ReadRef(r *wire.Reader) content.Ref {
	head := r.Uint()
	ref := content.Ref{Size: int64(head >> 1)}
	if head&1 != 0 {
		r.Fixed(ref.Digest[:])
	}
	if !ref.Valid() {
		r.Fail()
		return content.Ref{}
	}
	return ref
}

// EncodeIDs packs a list of ids.
func EncodeIDs(ids []ID) []byte {
	var (
		w    wire.Writer
		prev ID
	)
	for _, id := range ids {
		writeID(&w, id, prev)
		prev = id
	}
	return w.Buf
}

// DecodeIDs reverses EncodeIDs.
func DecodeIDs(data []byte) ([]ID, error) {
	var (
		ids  []ID
		prev ID
	)
	r := wire.NewReader(data)
	for r.More() && len(ids) < MaxNodesPerMessage {
		prev = readID(r, prev)
		ids = append(ids, prev)
	}
	return ids, r.Close()
}

// EncodeResults packs the outcomes of a run of operations.
func EncodeResults(results []Result) []byte {
	var (
		w    wire.Writer
		prev ID
	)
	for _, r := range results {
		writeID(&w, r.Op, prev)
		w.Uint(uint64(r.Outcome))
		prev = r.Op
	}
	return w.Buf
}

// DecodeResults reverses EncodeResults.
func DecodeResults(data []byte) ([]Result, error) {
	var (
		results []Result
		prev    ID
	)
	r := wire.NewReader(data)
	for r.More() && len(results) < MaxOpsPerMessage {
		prev = readID(r, prev)
		results = append(results, Result{prev, Outcome(r.UpTo(uint64(Refused)))})
	}
	return results, r.Close()
}

// Encode packs a position.
func (p Position) Encode() []byte {
	var w wire.Writer
	w.Uint(p.Seq)
	w.Fixed(p.Chain[:])
	return w.Buf
}

// DecodePosition reverses Position.Encode.
func DecodePosition(data []byte) (Position, error) {
	r := wire.NewReader(data)
	p := Position{Seq: r.Uint()}
	r.Fixed(p.Chain[:])
	return p, r.Close()
}
