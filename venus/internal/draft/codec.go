package draft

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A head says what a draft's records lie over.
type head struct {
	base  content.Ref
	floor uint64
	// cut is nil unless some of the records make a whole version.
	cut *Version
}

func numbered(t byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64(table.Key(t), number)
}

// stageHead returns the key of the head that it has added to b, if any.
func (d *Draft) stageHead(b *kv.Batch, label Label, h head, count int) (key []byte) {
	const longestHint = 512
	if label.Note != nil {
		key = append(numbered(table.Drafts, d.number), label.Path[max(0, len(label.Path)-longestHint):]...)
	}
	if d.headKey != nil && !bytes.Equal(key, d.headKey) {
		b.Delete(d.headKey)
	}
	if key == nil {
		return nil
	}
	s := storedHead{base: h.base, floor: h.floor, size: d.now.size, clock: d.now.clock, count: count, note: label.Note}
	if h.cut != nil {
		s.hasCut, s.cutClock, s.cutSize = true, h.cut.clock, h.cut.size
	}
	b.Put(key, s.encode())
	return key
}

// A storedHead also has the draft's size and clock, and the count of its records, by which a lost one is noticed.
type storedHead struct {
	base                   content.Ref
	floor, clock, cutClock uint64
	size, cutSize          int64
	hasCut                 bool
	count                  int
	note                   []byte
}

func (s storedHead) encode() []byte {
	var w wire.Writer
	volume.WriteRef(&w, s.base)
	for _, number := range []uint64{s.floor, s.clock, s.cutClock, uint64(s.size), uint64(s.cutSize), uint64(s.count)} {
		w.Uint(number)
	}
	w.Bool(s.hasCut)
	w.Bytes(s.note)
	return w.Buf
}

func decodeHead(value []byte) (storedHead, error) {
	r := wire.NewReader(value)
	s := storedHead{
		base: volume.ReadRef(r), floor: r.Uint(), clock: r.Uint(), cutClock: r.Uint(),
		size: int64(r.UpTo(content.MaxSize)), cutSize: int64(r.UpTo(content.MaxSize)), count: int(r.UpTo(math.MaxInt32)),
		hasCut: r.Bool(), note: bytes.Clone(r.Bytes(len(value))),
	}
	return s, r.Close()
}

// keyOf has all of a record but its bytes, so that recovery reads none of those.
func (d *Draft) keyOf(r *record) []byte {
	w := wire.Writer{Buf: binary.BigEndian.AppendUint64(numbered(table.Ranges, d.number), r.born)}
	for _, number := range []int64{int64(r.kind), r.offset, r.length, r.from} {
		w.Uint(uint64(number))
	}
	volume.WriteRef(&w, r.file)
	return w.Buf
}

func decodeKey(key []byte) (draft uint64, r *record, err error) {
	const fixed = 1 + 8 + 8
	if len(key) < fixed {
		return 0, nil, wire.ErrMalformed
	}
	in := wire.NewReader(key[fixed:])
	number := func() int64 { return int64(in.UpTo(content.MaxSize)) }
	r = &record{
		born: binary.BigEndian.Uint64(key[9:]), kind: kind(in.UpTo(uint64(shared))),
		offset: number(), length: number(), from: number(), file: volume.ReadRef(in), stored: true,
	}
	if r.length == 0 || !r.file.IsHole() && r.from+r.length > r.file.Size {
		in.Fail()
	}
	return binary.BigEndian.Uint64(key[1:]), r, in.Close()
}

func (d *Draft) stage(b *kv.Batch, r *record) {
	if r.kind != written {
		b.Put(d.keyOf(r), nil)
		return
	}
	r.file = content.ChunkRef(r.data)
	b.PutBlob(d.keyOf(r), r.data)
}
