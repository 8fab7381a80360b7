package record

import (
	"fmt"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const maxPooledBuffer = 8 << 20

var (
	batches = sync.Pool{New: func() any { return new(Batch) }}
	kinds   = [...]Kind{kv.Put: Put, kv.PutBlob: Blob, kv.Delete: Delete}
)

// A Batch is a list of changes, encoded for one write. Copying and summing the
// values needs no lock; only Place depends on where the batch goes.
type Batch struct {
	// Records share no memory with the changes, and outlive Release.
	Records []*Record
	buf     []byte // starts with room for a preamble
}

// Encode checks and copies a list of changes, which must not be empty.
func Encode(changes []kv.Change) (*Batch, error) {
	size := PreambleSize
	for _, c := range changes {
		switch {
		case c.Action < kv.Put || c.Action > kv.Delete:
			return nil, fmt.Errorf("unknown action %d", c.Action)
		case len(c.Key) == 0 || len(c.Key) > MaxKey:
			return nil, fmt.Errorf("a key has %d bytes, and must have 1 to %d", len(c.Key), MaxKey)
		case len(c.Value) > MaxValue:
			return nil, fmt.Errorf("a value has %d bytes, and may have at most %d", len(c.Value), MaxValue)
		}
		size += HeadSize + len(c.Key) + len(c.Value)
	}
	b := batches.Get().(*Batch)
	b.buf = slices.Grow(b.buf[:0], size)[:PreambleSize]
	for _, c := range changes {
		b.add(kinds[c.Action], c.Key, c.Value)
	}
	b.Records[len(changes)-1].Last = true
	return b, nil
}

func (b *Batch) add(kind Kind, key, value []byte) {
	if kind == Delete {
		value = nil
	}
	start := len(b.buf) + HeadSize
	b.buf = append(append(b.buf[:start], key...), value...)
	// Summing the copy keeps the sum true if the caller's bytes are changing.
	r := &Record{Kind: kind, Length: uint32(len(value)), Sum: Checksum(b.buf[start+len(key):])}
	if kind == Put {
		both := slices.Clone(b.buf[start:])
		r.Key, r.Value = both[:len(key):len(key)], both[len(key):]
	} else {
		r.Key = slices.Clone(key)
	}
	b.Records = append(b.Records, r)
}

// Size returns the bytes that the records take.
func (b *Batch) Size() int64 { return int64(len(b.buf) - PreambleSize) }

// Place numbers the records and returns the bytes to write at a position. At
// the start of a segment they include its preamble.
func (b *Batch) Place(log LogID, at Position, attempt uint16) []byte {
	rest, offset := b.buf[PreambleSize:], max(at.Offset, PreambleSize)
	for i, r := range b.Records {
		r.Seq, r.Segment, r.Offset, r.Attempt = at.Seq+1+uint64(i), at.Segment, offset, attempt
		r.putHead(log, rest)
		rest, offset = rest[r.Size():], r.End()
	}
	if at.Offset > 0 {
		return b.buf[PreambleSize:]
	}
	copy(b.buf, SegmentFormat.Preamble(log))
	return b.buf
}

// Release lets another batch use b's memory.
func (b *Batch) Release() {
	if cap(b.buf) <= maxPooledBuffer {
		clear(b.Records)
		b.Records = b.Records[:0]
		batches.Put(b)
	}
}
