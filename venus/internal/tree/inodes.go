package tree

import (
	"bytes"
	"encoding/binary"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// An inode number has 53 bits, since programs in JavaScript hold it in a double. The low
// bits are the node's counter, and the high bits a range that belongs to its origin and era.
const (
	counterBits = 24
	rangeBits   = 53 - counterBits
)

// A family is the nodes of one origin in one era.
type family struct {
	origin uint64
	era    volume.Era
}

// inodes gives each family a range of its own, for the life of the cache. It needs the tree's lock.
type inodes struct {
	store  *store.Store
	ranges map[family]uint64
	// unsaved has the ranges that a full disk could not take.
	unsaved map[uint64]bool
}

func newInodes(s *store.Store) *inodes {
	// The top folder is number 1, as programs expect.
	return &inodes{store: s, ranges: map[family]uint64{{}: 0}, unsaved: map[uint64]bool{0: true}}
}

func (t *inodes) of(id volume.ID) uint64 {
	f := family{id.Origin, id.Era()}
	high, known := t.ranges[f]
	if !known {
		high = t.claim(f)
		t.ranges[f] = high
	}
	return high<<counterBits | id.Present().Counter
}

// claim starts from a hash, so that hosts nearly always agree. Git then trusts an index that another host wrote.
func (t *inodes) claim(f family) uint64 {
	const golden = 0x9e3779b97f4a7c15
	owner := volume.ID{Origin: f.origin, Counter: uint64(f.era)}.AppendKey(nil)
	high := (f.origin + uint64(f.era)>>counterBits*golden) * golden >> (64 - rangeBits)
	for ; ; high = (high + 1) % (1 << rangeBits) {
		key := binary.BigEndian.AppendUint32(table.Key(table.Inodes), uint32(high))
		holder, _ := t.store.Get(key)
		if bytes.Equal(holder, owner) {
			return high
		} else if holder != nil || t.unsaved[high] {
			continue
		}
		if t.store.Set(key, owner) != nil {
			t.unsaved[high] = true
		}
		return high
	}
}
