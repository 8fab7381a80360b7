// Package cache keeps blocks of content on the segment log, within a size
// limit. It knows nothing of names, and of where a block came from only whether it is private.
package cache

import (
	"bytes"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// ErrMiss says that the cache has no sound copy of a block.
var ErrMiss = errors.New("not in the cache")

// A Disk reports on the file system under the cache.
type Disk func() (free, indexSize int64)

// Retained is content that stays in the cache for good, as a replica's and golden copies do.
type Retained interface {
	Has(content.Ref) bool
	Bytes() int64
	// Lost hears of a block that has proved damaged. It may not use the cache.
	Lost(content.Ref)
}

type nothingRetained struct{}

func (nothingRetained) Has(content.Ref) bool { return false }
func (nothingRetained) Lost(content.Ref)     {}
func (nothingRetained) Bytes() int64         { return 0 }

// A Cache is safe for concurrent use.
type Cache struct {
	// NewPrivate is raised by PutPrivate.
	NewPrivate wake.Signal

	log      *seglog.Log
	limit    int64
	disk     Disk
	logger   *slog.Logger
	memory   *memory
	retained Retained
	// twice counts the bytes that are known to be both pinned and retained.
	twice atomic.Int64
	// beside says that neither retained nor pinned content counts against the limit.
	beside bool
	// tracksPrivate is false where no one can ask for blocks.
	tracksPrivate bool

	// mu orders pinning against eviction: what is pinned and present stays.
	mu     sync.Mutex
	pins   map[content.Ref]int32
	pinned int64
	uses   map[uint64]uint8
	ranks  map[content.Ref]int

	// solid remembers how many bytes under a recipe are not holes.
	solid *lru.Cache[content.Ref, int64]

	// likeness has seen the chunks that were read, and those that were fetched.
	likeness delta.Finder

	// incoming counts the bytes that are about to be written.
	incoming atomic.Int64
	// pausing is held for reading by whoever evicts, and is taken before evicting.
	pausing  sync.RWMutex
	evicting sync.Mutex
	// stuck is the usage at which eviction last ran out of things to evict.
	stuck    int64
	relieved standstill
	crowded  wake.Signal

	// margin and owed are parts of the room that the log holds.
	margin int64
	owed   atomic.Int64
}

// SegmentSize suits a log that is to stay within limit.
func SegmentSize(limit int64) int64 { return min(max(limit/64, 256<<10), 32<<20) }

// New returns a cache whose log and index take about limit bytes at most.
func New(log *seglog.Log, limit int64, disk Disk, logger *slog.Logger) *Cache {
	solid, _ := lru.New[content.Ref, int64](16 << 10) // fails only for a size of zero
	return &Cache{
		log: log, limit: limit, disk: disk, logger: logger, memory: newMemory(), retained: nothingRetained{},
		pins: map[content.Ref]int32{}, uses: map[uint64]uint8{}, solid: solid,
	}
}

// Retain must come before any other use. With beside, that and pinned content
// may take whatever room the disk has, and the limit is for the rest.
func (c *Cache) Retain(r Retained, beside bool) { c.retained, c.beside = r, beside }

func key(ref content.Ref) []byte { return ref.AppendKey(table.Key(table.Blocks)) }

// Has reports whether a block is on disk, without checking it.
func (c *Cache) Has(ref content.Ref) bool {
	if ref.IsHole() {
		return true
	}
	has, _ := c.log.Has(key(ref))
	return has
}

// Get returns a block that matches its hash, or ErrMiss. It is a content.Loader.
func (c *Cache) Get(p content.Piece) ([]byte, error) {
	if block := c.memory.get(p.Ref); block != nil {
		return block, nil
	}
	block, err := c.read(p)
	if err == nil {
		c.memory.put(p.Ref, block)
	}
	return block, err
}

// GetOnce is Get for a block that is not needed again, and so takes no other's place in memory.
func (c *Cache) GetOnce(p content.Piece) ([]byte, error) {
	if block := c.memory.get(p.Ref); block != nil {
		return block, nil
	}
	return c.read(p)
}

func (c *Cache) read(p content.Piece) ([]byte, error) {
	block, err := c.log.Get(key(p.Ref))
	if errors.Is(err, kv.ErrNotFound) {
		return nil, ErrMiss
	}
	if err == nil && p.Matches(block) {
		c.likeness.Note(p.Ref, block)
		return block, nil
	}
	c.logger.Warn("a cached block is unreadable", "block", p.Ref, "error", err)
	if err == nil || errors.Is(err, kv.ErrDamaged) {
		if c.dropDamaged(p.Ref) && c.retained.Has(p.Ref) {
			c.retained.Lost(p.Ref)
		}
	}
	return nil, ErrMiss
}

// Sound reads a block from the disk, and reports whether it matches its hash. It leaves a damaged one in place.
func (c *Cache) Sound(ref content.Ref) bool {
	block, err := c.log.Get(key(ref))
	return err == nil && ref.Matches(block)
}

// dropDamaged makes Has truthful again, and reports whether it could.
func (c *Cache) dropDamaged(ref content.Ref) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A writer pins before it stores, so an unpinned block is still the bad one.
	return c.pins[ref] == 0 && c.log.Write(&kv.Batch{Changes: []kv.Change{{Action: kv.Delete, Key: key(ref)}}}) == nil
}

// Put stores a verified block that can be had again, and keeps its slice. If
// the disk has no room, the block is only held in memory for a while.
func (c *Cache) Put(ref content.Ref, block []byte) { c.put(ref, block, false) }

func (c *Cache) put(ref content.Ref, block []byte, private bool) {
	c.memory.put(ref, block)
	c.likeness.Note(ref, block)
	if err := c.write(ref, block, private, 0); err != nil {
		c.logger.Debug("cannot cache a block", "error", err)
	}
}

func (c *Cache) write(ref content.Ref, block []byte, private bool, need kv.Need) error {
	c.incoming.Add(int64(len(block)))
	defer c.incoming.Add(-int64(len(block)))
	c.makeRoom()
	b := kv.Batch{Need: need}
	if private && c.tracksPrivate && !c.isPublic(ref) {
		b.Put(privateKey(ref), nil)
	}
	b.PutBlob(key(ref), block)
	return c.log.Write(&b)
}

// Keep pins and stores a block that may be the only copy. If it is new here, it is private.
// On a full disk it uses the room that Admit has held.
func (c *Cache) Keep(ref content.Ref, block []byte) error { return c.keep(ref, block, kv.Promised) }

// KeepIfRoom is Keep for a block that was not admitted. It leaves the held room alone.
func (c *Cache) KeepIfRoom(ref content.Ref, block []byte) error { return c.keep(ref, block, 0) }

// KeepBriefly is KeepIfRoom for a block that is about to be sent, and can be made again.
// If the disk has no room, the block is only held in memory for a while.
func (c *Cache) KeepBriefly(ref content.Ref, block []byte) {
	if c.KeepIfRoom(ref, block) != nil {
		c.Pin(ref)
		c.memory.put(ref, bytes.Clone(block))
	}
}

func (c *Cache) keep(ref content.Ref, block []byte, need kv.Need) error {
	c.Pin(ref)
	if held, err := c.log.Get(key(ref)); err == nil && bytes.Equal(held, block) {
		return nil
	}
	err := c.write(ref, block, true, need)
	if err != nil {
		c.Release(ref)
	}
	return err
}

// Pin keeps a block from eviction until it is released as often.
func (c *Cache) Pin(ref content.Ref) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pins[ref]++; c.pins[ref] == 1 {
		c.pinned += int64(ref.BlockSize())
	}
}

// CountedTwice notes that so many more bytes, or fewer, are both pinned and retained.
func (c *Cache) CountedTwice(bytes int64) { c.twice.Add(bytes) }

// Retains reports whether a block is retained.
func (c *Cache) Retains(ref content.Ref) bool { return c.retained.Has(ref) }

// Pinned reports whether a block is. A commit may name content with none that is, unless another host gave it.
func (c *Cache) Pinned(ref content.Ref) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pins[ref] > 0
}

// PinAgain pins a block only if it is pinned, and reports whether it was.
func (c *Cache) PinAgain(ref content.Ref) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pins[ref] > 0 {
		c.pins[ref]++
	}
	return c.pins[ref] > 0
}

// Release undoes one Pin or Keep.
func (c *Cache) Release(ref content.Ref) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pins[ref]--; c.pins[ref] == 0 {
		delete(c.pins, ref)
		c.pinned -= int64(ref.BlockSize())
	}
}

// Drop evicts the blocks of a file at once, except those that are pinned or retained.
func (c *Cache) Drop(file content.Ref) error {
	pieces := content.Changed(file, content.Ref{}, c.Get)
	c.mu.Lock()
	defer c.mu.Unlock()
	var b kv.Batch
	for _, p := range pieces {
		if c.pins[p.Ref] == 0 && c.Has(p.Ref) && !c.retained.Has(p.Ref) {
			b.Delete(key(p.Ref))
			c.forgetPrivate(&b, p.Ref)
		}
		c.memory.drop(p.Ref)
	}
	return c.log.Write(&b)
}

// ReleaseAll is Release for each of some blocks.
func (c *Cache) ReleaseAll(blocks []content.Piece) {
	for _, p := range blocks {
		c.Release(p.Ref)
	}
}

// Charge counts bytes that are kept in the store outside the cache's blocks as if they were pinned. A negative number gives them back.
func (c *Cache) Charge(bytes int64) {
	c.mu.Lock()
	c.pinned += bytes
	c.mu.Unlock()
}
