package volume

import (
	"crypto/rand"
	"encoding/binary"
	"sync/atomic"
	"time"
)

// An Origin hands out ids that no other host, and no other start of this one,
// will ever use. It is safe for concurrent use.
type Origin struct {
	number  uint64
	counter atomic.Uint64
}

// NewOrigin draws a random origin.
func NewOrigin() *Origin { return OriginAt(Random()) }

// OriginAt returns the origin with a number that was drawn elsewhere.
func OriginAt(number uint64) *Origin { return &Origin{number: number} }

// Random draws a number that is not zero, which is the root's origin.
func Random() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // never fails
	return max(1, binary.LittleEndian.Uint64(b[:]))
}

// Next returns a new id. The counter's high bits belong to past IDs, so what
// would go there is added to the origin.
func (o *Origin) Next() ID {
	count := o.counter.Add(1)
	return ID{o.number + count&^counterMask, count & counterMask}
}

// TimeOf converts a clock reading.
func TimeOf(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// Time converts t for display.
func (t Time) Time() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }
