// Package wire reads and writes the fields of compact binary records. Its
// Reader is safe on hostile input: it never allocates from a length.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed says that a record is cut short or holds an impossible value.
var ErrMalformed = errors.New("malformed record")

// A Writer appends fields to Buf.
type Writer struct{ Buf []byte }

// Uint writes an unsigned varint.
func (w *Writer) Uint(v uint64) { w.Buf = binary.AppendUvarint(w.Buf, v) }

// Int writes a signed varint.
func (w *Writer) Int(v int64) { w.Buf = binary.AppendVarint(w.Buf, v) }

// Bool writes one byte.
func (w *Writer) Bool(v bool) {
	if v {
		w.Uint(1)
	} else {
		w.Uint(0)
	}
}

// Fixed writes bytes whose length the reader knows.
func (w *Writer) Fixed(b []byte) { w.Buf = append(w.Buf, b...) }

// Bytes writes a length and then the bytes.
func (w *Writer) Bytes(b []byte) {
	w.Uint(uint64(len(b)))
	w.Fixed(b)
}

// Text writes a length and then the string.
func (w *Writer) Text(s string) {
	w.Uint(uint64(len(s)))
	w.Buf = append(w.Buf, s...)
}

// A Reader takes fields from a buffer. After the first fault every read gives
// zero, so that callers check Err once.
type Reader struct {
	buf    []byte
	failed bool
}

// NewReader reads from buf.
func NewReader(buf []byte) *Reader { return &Reader{buf: buf} }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.buf, r.failed = nil, true }

// More reports whether any input is left.
func (r *Reader) More() bool { return len(r.buf) > 0 }

// Err returns ErrMalformed if a read failed.
func (r *Reader) Err() error {
	if r.failed {
		return ErrMalformed
	}
	return nil
}

// Close is Err, but also fails if input is left over.
func (r *Reader) Close() error {
	if r.More() {
		r.Fail()
	}
	return r.Err()
}

// Uint reads an unsigned varint.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.buf)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.buf = r.buf[n:]
	return v
}

// UpTo reads an unsigned varint that may not exceed limit.
func (r *Reader) UpTo(limit uint64) uint64 {
	v := r.Uint()
	if v > limit {
		r.Fail()
		return 0
	}
	return v
}

// Count reads the length of a list whose items take at least a byte each.
func (r *Reader) Count(limit int) int {
	return int(r.UpTo(uint64(min(limit, len(r.buf)))))
}

// Int reads a signed varint.
func (r *Reader) Int() int64 {
	v := r.Uint()
	return int64(v>>1) ^ -int64(v&1)
}

// Bool reads what Writer.Bool wrote.
func (r *Reader) Bool() bool { return r.UpTo(1) == 1 }

// Fixed fills dst.
func (r *Reader) Fixed(dst []byte) { copy(dst, r.take(len(dst))) }

// Bytes reads what Writer.Bytes wrote. The result shares the input's memory.
func (r *Reader) Bytes(limit int) []byte { return r.take(r.Count(limit)) }

// Text reads what Writer.Text wrote.
func (r *Reader) Text(limit int) string { return string(r.Bytes(limit)) }

// Rest returns all that is left. It shares the input's memory.
func (r *Reader) Rest() []byte { return r.take(len(r.buf)) }

func (r *Reader) take(n int) []byte {
	if n > len(r.buf) {
		r.Fail()
		return nil
	}
	b := r.buf[:n:n]
	r.buf = r.buf[n:]
	return b
}
