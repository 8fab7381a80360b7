// Package catalog searches an index in memory, by hash and by path. It builds
// each of its tables when that is first needed, and never touches a device.
package catalog

import (
	"hash/maphash"
	"iter"
	"sort"
	"sync"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Catalog is safe for concurrent use.
type Catalog struct {
	*index.Index
	digests, sha1s func() *chains
	chunks         func() *chunkTable
	names, tails   func() *chains
}

// New returns the catalog of x.
func New(x *index.Index) *Catalog {
	c := &Catalog{Index: x}
	c.digests = c.table(func(e index.Entry) (uint64, bool) {
		return hashDigest(e.Digest.Abbreviated()), e.Digest != content.Digest{}
	})
	c.sha1s = c.table(func(e index.Entry) (uint64, bool) { return hashSHA1(e.SHA1), e.SHA1 != content.SHA1{} })
	c.names = c.table(func(e index.Entry) (uint64, bool) { return hashEnding(standsFor(e), 1) })
	c.tails = c.table(func(e index.Entry) (uint64, bool) { return hashEnding(standsFor(e), 2) })
	c.chunks = sync.OnceValue(func() *chunkTable { return newChunkTable(x) })
	return c
}

func (c *Catalog) table(hash func(index.Entry) (uint64, bool)) func() *chains {
	return sync.OnceValue(func() *chains {
		return newChains(c.Len(), func(i int) (uint64, bool) { return hash(c.Entry(i)) })
	})
}

func hashDigest(d content.Digest) uint64 { return maphash.Comparable(seed, d) }
func hashSHA1(s content.SHA1) uint64     { return maphash.Comparable(seed, s) }

// WithDigest yields the files whose whole content has the digest.
func (c *Catalog) WithDigest(d content.Digest) iter.Seq[index.Entry] {
	return func(yield func(index.Entry) bool) {
		for i := range c.digests().find(hashDigest(d.Abbreviated())) {
			if e := c.Entry(i); e.Digest == d && !yield(e) {
				return
			}
		}
	}
}

// Complete returns the digest that an abbreviated one probably stands for.
func (c *Catalog) Complete(short content.Ref) (content.Digest, bool) {
	for i := range c.digests().find(hashDigest(short.Digest)) {
		// A list has no sizes, and its digests name only what fits one chunk.
		if e := c.Entry(i); e.Digest.Abbreviated() == short.Digest && (e.Size == short.Size || c.Format == index.List && !short.IsRecipe()) {
			return e.Digest, true
		}
	}
	return content.Digest{}, false
}

// WithSHA1 yields the files that have the SHA-1.
func (c *Catalog) WithSHA1(sum content.SHA1) iter.Seq[index.Entry] {
	return func(yield func(index.Entry) bool) {
		for i := range c.sha1s().find(hashSHA1(sum)) {
			if e := c.Entry(i); e.SHA1 == sum && !yield(e) {
				return
			}
		}
	}
}

// WithChunk yields the large files that have a chunk with the digest, and its offset.
func (c *Catalog) WithChunk(d content.Digest) iter.Seq2[index.Entry, int64] {
	return func(yield func(index.Entry, int64) bool) {
		t := c.chunks()
		for item := range t.chains.find(hashDigest(d)) {
			f, i := t.locate(item)
			if f.chunks[i] == d && !yield(c.Entry(f.entry), int64(i)*content.ChunkSize) {
				return
			}
		}
	}
}

// A chunkTable numbers the chunks of all large files, one file after another.
type chunkTable struct {
	files  []largeFile
	chains *chains
}

type largeFile struct {
	entry, firstItem int
	chunks           []content.Digest
}

func newChunkTable(x *index.Index) *chunkTable {
	t, items := &chunkTable{}, 0
	for i := range x.Len() {
		if chunks := x.Entry(i).Chunks; chunks != nil {
			t.files = append(t.files, largeFile{i, items, chunks})
			items += len(chunks)
		}
	}
	t.chains = newChains(items, func(item int) (uint64, bool) {
		f, i := t.locate(item)
		return hashDigest(f.chunks[i]), f.chunks[i] != content.Digest{}
	})
	return t
}

func (t *chunkTable) locate(item int) (*largeFile, int) {
	f := &t.files[sort.Search(len(t.files), func(i int) bool { return t.files[i].firstItem > item })-1]
	return f, item - f.firstItem
}
