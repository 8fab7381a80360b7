// Package record defines the bytes of a segment file: its preamble, records
// and summary. It knows nothing of which records are live.
package record

import (
	"encoding/binary"
	"hash/crc32"
)

// Limits on what a record holds.
const (
	MaxKey   = 16 << 10
	MaxValue = 1 << 30
)

// HeadSize is the size of a record without its key and value.
const HeadSize = 23

// A Kind says what a record is for.
type Kind uint8

// The first three kinds change a key.
const (
	Put Kind = iota + 1
	Blob
	Delete
	// Mark says that all records up to its Seq were synced before it was written.
	Mark
	// Summary ends a segment, and lists its Put and Blob records.
	Summary
)

const (
	lastFlag = 0x80
	seqBits  = 48
)

// A Position is a point in the log between two batches.
type Position struct {
	Seq     uint64 // of the last record before it
	Segment uint64 // with Offset, where to look for the next record
	Offset  int64
}

// A Record describes one entry of a segment file.
type Record struct {
	Key     []byte
	Value   []byte // held only for a Put, and only once it has been read
	Segment uint64
	Offset  int64
	Seq     uint64 // counts the changes of the whole log, from 1
	Length  uint32 // of the value
	Sum     uint32 // of the value
	// Attempt tells a batch from the remains of a failed one at the same offset.
	Attempt uint16
	Kind    Kind
	Last    bool // of its batch
}

// Size returns the bytes that the record takes in its segment.
func (r *Record) Size() int64 { return HeadSize + int64(len(r.Key)) + int64(r.Length) }

// End returns the offset that follows the record.
func (r *Record) End() int64 { return r.Offset + r.Size() }

// ValueOffset returns where the value starts.
func (r *Record) ValueOffset() int64 { return r.End() - int64(r.Length) }

// HasValue reports whether the record gives its key a value.
func (r *Record) HasValue() bool { return r.Kind == Put || r.Kind == Blob }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC32C of data.
func Checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// ChecksumAfter returns the CRC32C of data, continuing from an earlier one.
func ChecksumAfter(earlier uint32, data []byte) uint32 {
	return crc32.Update(earlier, castagnoli, data)
}

// headSum binds a head to its log and its place, so that a blob that holds
// records is never taken for them when a scan searches past damage.
func headSum(log LogID, segment uint64, offset int64, headAndKey []byte) uint32 {
	const golden = 0x9e3779b97f4a7c15
	place := ((uint64(log)^segment)*golden + uint64(offset)) * golden
	return ChecksumAfter(uint32(place>>32), headAndKey[4:])
}

// putHead fills in the head of buf, which already holds the key after it.
func (r *Record) putHead(log LogID, buf []byte) {
	buf[4] = byte(r.Kind)
	if r.Last {
		buf[4] |= lastFlag
	}
	binary.LittleEndian.PutUint16(buf[5:], uint16(len(r.Key)))
	binary.LittleEndian.PutUint32(buf[7:], r.Length)
	binary.LittleEndian.PutUint32(buf[11:], r.Sum)
	binary.LittleEndian.PutUint64(buf[15:], r.Seq|uint64(r.Attempt)<<seqBits)
	binary.LittleEndian.PutUint32(buf, headSum(log, r.Segment, r.Offset, buf[:HeadSize+len(r.Key)]))
}

// parseHead reads an unverified head, and reports whether it is plausible.
func parseHead(head []byte) (r Record, keyLength int, ok bool) {
	r.Kind, r.Last = Kind(head[4]&^lastFlag), head[4]&lastFlag != 0
	keyLength = int(binary.LittleEndian.Uint16(head[5:]))
	r.Length = binary.LittleEndian.Uint32(head[7:])
	r.Sum = binary.LittleEndian.Uint32(head[11:])
	seq := binary.LittleEndian.Uint64(head[15:])
	r.Seq, r.Attempt = seq&(1<<seqBits-1), uint16(seq>>seqBits)
	ok = r.Kind >= Put && r.Kind <= Summary && keyLength <= MaxKey && r.Length <= MaxValue &&
		(keyLength > 0) == (r.Kind <= Delete)
	return r, keyLength, ok
}

// EncodeMark returns the Mark, to be written at a position, that vouches for
// the records up to at.Seq.
func EncodeMark(log LogID, at Position) []byte {
	buf := make([]byte, HeadSize)
	mark := Record{Kind: Mark, Seq: at.Seq, Segment: at.Segment, Offset: at.Offset}
	mark.putHead(log, buf)
	return buf
}
