package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// windowSize spans many small records, yet wastes little between large blobs.
const windowSize = 32 << 10

// A Reader reads one segment through a buffer. It is for one goroutine.
type Reader struct {
	file     io.ReaderAt
	size     int64
	log      LogID
	segment  uint64
	window   []byte
	windowAt int64
	err      error // of the first read that failed
}

// NewReader reads the first size bytes of a segment's file.
func NewReader(file io.ReaderAt, size int64, log LogID, segment uint64) *Reader {
	return &Reader{file: file, size: size, log: log, segment: segment}
}

// bytesAt returns n bytes that are valid until the next call, if there are so many.
func (r *Reader) bytesAt(offset int64, n int) ([]byte, bool) {
	if r.err != nil || offset < 0 || int64(n) > r.size-offset {
		return nil, false
	}
	if offset < r.windowAt || offset+int64(n) > r.windowAt+int64(len(r.window)) {
		want := int(min(int64(max(n, windowSize)), r.size-offset))
		r.window = slices.Grow(r.window[:0], want)[:want]
		got, err := r.file.ReadAt(r.window, offset)
		r.window, r.windowAt = r.window[:got], offset
		if got < n {
			if !errors.Is(err, io.EOF) {
				r.err = err
			}
			return nil, false
		}
	}
	return r.window[offset-r.windowAt:][:n], true
}

// Scan visits the changes and marks that start in [from, to) and whose heads
// are sound. It searches past damage, and does not read values.
func (r *Reader) Scan(from, to int64, visit func(*Record) error) error {
	expected := max(from, PreambleSize)
	for offset := expected; offset < to; {
		head, ok := r.bytesAt(offset, HeadSize)
		if !ok {
			break
		}
		fixed := [HeadSize]byte(head)
		found := r.verify(offset, fixed)
		if found == nil && offset == expected {
			found = r.mend(offset, fixed)
		}
		if found == nil {
			offset++
			continue
		}
		if found.Kind == Summary {
			break
		}
		offset, expected = found.End(), found.End()
		if err := visit(found); err != nil {
			return err
		}
	}
	return r.err
}

// verify returns the record at offset if, with the given head, it is sound.
func (r *Reader) verify(offset int64, head [HeadSize]byte) *Record {
	whole := r.withKey(offset, head)
	if whole == nil {
		return nil
	}
	return r.accept(offset, whole)
}

// withKey returns a copy of a plausible head and the key that follows it.
func (r *Reader) withKey(offset int64, head [HeadSize]byte) []byte {
	_, keyLength, ok := parseHead(head[:])
	if !ok {
		return nil
	}
	stored, ok := r.bytesAt(offset, HeadSize+keyLength)
	if !ok {
		return nil
	}
	whole := slices.Clone(stored)
	copy(whole, head[:])
	return whole
}

func (r *Reader) accept(offset int64, whole []byte) *Record {
	if binary.LittleEndian.Uint32(whole) != headSum(r.log, r.segment, offset, whole) {
		return nil
	}
	found, _, _ := parseHead(whole)
	found.Key, found.Segment, found.Offset = whole[HeadSize:], r.segment, offset
	return &found
}

// mend undoes one flipped bit in a head or key. Without its key, a damaged
// record could not even hide the older value that it replaced.
func (r *Reader) mend(offset int64, head [HeadSize]byte) *Record {
	for bit := range HeadSize * 8 {
		guess := head
		guess[bit/8] ^= 1 << (bit % 8)
		if found := r.verify(offset, guess); found != nil {
			return found
		}
	}
	whole := r.withKey(offset, head)
	for bit := HeadSize * 8; bit < len(whole)*8; bit++ {
		whole[bit/8] ^= 1 << (bit % 8)
		if found := r.accept(offset, whole); found != nil {
			return found
		}
		whole[bit/8] ^= 1 << (bit % 8)
	}
	return nil
}

// Load checks a record's value, and gives a Put its Value. It fails with
// kv.ErrDamaged or a read error.
func (r *Reader) Load(rec *Record) error {
	value, err := r.value(rec)
	if err == nil && rec.Kind == Put {
		rec.Value = append([]byte{}, value...)
	}
	return err
}

func (r *Reader) value(rec *Record) ([]byte, error) {
	value, ok := r.bytesAt(rec.ValueOffset(), int(rec.Length))
	if r.err != nil {
		return nil, r.err
	}
	if !ok || Checksum(value) != rec.Sum {
		return nil, rec.damaged()
	}
	return value, nil
}

// ReadValue reads and checks a record's value with no buffer in between.
func ReadValue(file io.ReaderAt, rec *Record) ([]byte, error) {
	value := make([]byte, rec.Length)
	n, err := file.ReadAt(value, rec.ValueOffset())
	if n < len(value) && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if n < len(value) || Checksum(value) != rec.Sum {
		return nil, rec.damaged()
	}
	return value, nil
}

func (r *Record) damaged() error {
	return fmt.Errorf("segment %d, offset %d: %w", r.Segment, r.Offset, kv.ErrDamaged)
}
