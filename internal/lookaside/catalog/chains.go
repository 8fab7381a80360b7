package catalog

import (
	"hash/maphash"
	"iter"
	"math/bits"
)

// A random seed keeps a hostile index from choosing its own collisions.
var seed = maphash.MakeSeed()

// chains is a hash table from keys to item numbers, at about 14 bytes an item.
// It keeps no keys, so callers check what it finds.
type chains struct {
	// heads and links hold an item's number plus one, or zero at the end.
	heads []uint32
	links []link
}

type link struct{ next, tag uint32 }

// newChains asks for the hash of each item's key. Those with none are left out.
func newChains(items int, hash func(item int) (uint64, bool)) *chains {
	c := &chains{heads: make([]uint32, 1<<bits.Len(uint(items))), links: make([]link, items)}
	for item := items - 1; item >= 0; item-- {
		if h, ok := hash(item); ok {
			head := c.head(h)
			c.links[item], *head = link{*head, uint32(h >> 32)}, uint32(item+1)
		}
	}
	return c
}

func (c *chains) head(hash uint64) *uint32 { return &c.heads[hash&uint64(len(c.heads)-1)] }

// find yields in ascending order the items that may have the key.
func (c *chains) find(hash uint64) iter.Seq[int] {
	return func(yield func(int) bool) {
		for at := *c.head(hash); at != 0; at = c.links[at-1].next {
			if c.links[at-1].tag == uint32(hash>>32) && !yield(int(at-1)) {
				return
			}
		}
	}
}
