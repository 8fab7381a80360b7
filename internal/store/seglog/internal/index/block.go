package index

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

const (
	// bbolt never splits a page of four values, so four blocks must fit in one.
	maxBlockEntries = 940
	minBlockEntries = maxBlockEntries / 4

	blockPrefix  = 'b'
	lastBlockKey = 'c'
)

// A block is one bbolt value, and holds all entries with keys in [low, high).
// The blocks cover the key space, so a checksum proves a key's absence too.
type block struct {
	id        uint64 // its place in the list of checksums
	low, high []byte // an empty high is past every key
	entries   []byte
}

func (b *block) isLast() bool { return len(b.high) == 0 }

func (b *block) covers(key []byte) bool {
	return bytes.Compare(b.low, key) <= 0 && before(key, b.high)
}

// before reports whether key is below a bound, where an empty bound is none.
func before(key, bound []byte) bool { return len(bound) == 0 || bytes.Compare(key, bound) < 0 }

// boltKey files a block under its upper bound, so that a seek lands on it.
func (b *block) boltKey() []byte {
	if b.isLast() {
		return []byte{lastBlockKey}
	}
	return append([]byte{blockPrefix}, b.high...)
}

func (b *block) encode() []byte {
	out := wire.Writer{Buf: make([]byte, 0, 16+len(b.low)+len(b.high)+len(b.entries))}
	out.Uint(b.id)
	out.Bytes(b.low)
	out.Bytes(b.high)
	out.Fixed(b.entries)
	return out.Buf
}

// blockSum is never zero, which marks an unused id.
func blockSum(data []byte) uint32 { return max(record.Checksum(data), 1) }

// parseBlock accepts only the current version of a block: an old one on a freed
// page is intact, yet wrong.
func parseBlock(data []byte, sums []uint32) (block, error) {
	rest := fields(data)
	b := block{id: rest.uint(), low: rest.bytes(), high: rest.bytes()}
	if b.entries = rest; rest == nil || b.id >= uint64(len(sums)) || sums[b.id] != blockSum(data) {
		return block{}, damaged("a block fails its checksum")
	}
	return b, nil
}

// appendEntry adds a key and a body, which for a Put holds the value and for a
// Blob says where it is.
func appendEntry(entries []byte, rec *record.Record) []byte {
	var room [64]byte
	body := wire.Writer{Buf: room[:0]}
	body.Uint(uint64(rec.Kind))
	body.Uint(rec.Segment)
	body.Uint(rec.Seq)
	if rec.Kind == record.Blob {
		body.Uint(uint64(rec.Offset))
		body.Uint(uint64(rec.Length))
		body.Uint(uint64(rec.Sum))
	}
	out := wire.Writer{Buf: entries}
	out.Bytes(rec.Key)
	out.Uint(uint64(len(body.Buf) + len(rec.Value)))
	out.Fixed(body.Buf)
	out.Fixed(rec.Value)
	return out.Buf
}

// nextEntry splits off the first entry.
func nextEntry(entries []byte) (key, body, rest []byte) {
	in := fields(entries)
	key, body = in.bytes(), in.bytes()
	return key, body, in
}

// parseEntry returns a record that shares its arguments' memory.
func parseEntry(key, body []byte) (record.Record, error) {
	in := fields(body)
	rec := record.Record{Key: key, Kind: record.Kind(in.uint()), Segment: in.uint(), Seq: in.uint()}
	if rec.Kind == record.Blob {
		rec.Offset, rec.Length, rec.Sum = int64(in.uint()&math.MaxInt64), uint32(in.uint()), uint32(in.uint())
	} else {
		rec.Value, rec.Length = in, uint32(len(in))
	}
	if in == nil || !rec.HasValue() || rec.Length > record.MaxValue {
		return record.Record{}, damaged("an entry is malformed")
	}
	return rec, nil
}

// split cuts a block into pieces of about equal size that are small enough.
func (b block) split() []block {
	var pieces []block
	for len(b.entries) > maxBlockEntries {
		target := len(b.entries) / (len(b.entries)/maxBlockEntries + 1)
		var last []byte
		size := 0
		for size < len(b.entries) {
			key, _, rest := nextEntry(b.entries[size:])
			end := len(b.entries) - len(rest)
			if size > 0 && (size >= target || end > maxBlockEntries) {
				break
			}
			last, size = key, end
		}
		if size == len(b.entries) {
			break
		}
		first, _, _ := nextEntry(b.entries[size:])
		bound := separator(last, first)
		pieces = append(pieces, block{low: b.low, high: bound, entries: b.entries[:size]})
		b.low, b.entries = bound, b.entries[size:]
	}
	return append(pieces, b)
}

// separator returns the shortest key above a and not above b.
func separator(a, b []byte) []byte {
	common := 0
	for common < len(a) && a[common] == b[common] {
		common++
	}
	return b[:common+1]
}

// fields reads varints and byte strings, and becomes nil at a fault. Unlike a
// wire.Reader it gives access to the rest of its input.
type fields []byte

func (f *fields) uint() uint64 {
	v, n := binary.Uvarint(*f)
	if n <= 0 {
		*f = nil
		return 0
	}
	*f = (*f)[n:]
	return v
}

func (f *fields) bytes() []byte {
	n := f.uint()
	if n > uint64(len(*f)) {
		*f = nil
		return nil
	}
	b := (*f)[:n:n]
	*f = (*f)[n:]
	return b
}
