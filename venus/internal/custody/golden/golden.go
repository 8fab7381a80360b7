// Package golden lists the files of which this host has promised the home to
// keep every block, and keeps them from eviction. It knows which of them
// the cache lacks all the same, and makes no request.
package golden

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A Copy is one golden copy, as of one promise.
type Copy struct {
	File content.Ref
	// Older is content that the file may resemble. It is forgotten at a remount.
	Older content.Ref
	// promise differs each time that the file is added.
	promise uint64
	// under has the blocks below a recipe.
	under []content.Ref
	// partial says that a recipe could not be read, so that there may be more.
	partial bool
}

// Blocks is the cache that has the copies.
type Blocks interface {
	Has(content.Ref) bool
	Get(content.Piece) ([]byte, error)
	// Sound reads a block from the disk, and reports whether it matches its hash.
	Sound(content.Ref) bool
}

// Copies is safe for concurrent use. It is a cache.Retained.
type Copies struct {
	// Changed is raised when a copy comes or goes, or is found lacking or mended.
	Changed wake.Signal
	// Doubted is raised when an inspection is due.
	Doubted wake.Signal

	store  kv.Store
	blocks Blocks
	keeper volume.Keeper

	inspecting sync.Mutex
	inspected  atomic.Bool

	// writing keeps the table in the order of the map. The cache's lock may be taken under it, but not under mu.
	writing  sync.Mutex
	mu       sync.Mutex
	files    map[content.Ref]Copy
	under    map[content.Ref]int32
	promises uint64
	lacking  map[content.Ref]bool
	findings uint64
	// size counts the files' bytes, and stored those of their blocks.
	size, stored int64
}

func key(file content.Ref) []byte { return file.AppendKey(table.Key(table.Golden)) }

func underKey(file content.Ref) []byte { return file.AppendKey(table.Key(table.Under)) }

// Open reads the list in store.
func Open(store kv.Store, blocks Blocks, host string) (*Copies, error) {
	c := &Copies{
		store: store, blocks: blocks, keeper: volume.Keeper{ID: volume.Random(), Name: host},
		files: map[content.Ref]Copy{}, under: map[content.Ref]int32{},
	}
	if id, err := store.Get(table.Key(table.Keeper)); len(id) == 8 {
		c.keeper.ID = binary.BigEndian.Uint64(id)
	} else if !errors.Is(err, kv.ErrNotFound) {
		return nil, errors.Join(err, kv.ErrDamaged)
	}
	var files []content.Ref
	err := store.Scan(table.Key(table.Golden), kv.End(table.Key(table.Golden)), func(key, _ []byte) bool {
		if file, ok := content.ParseKey(key[1:]); ok {
			files = append(files, file)
		}
		return true
	})
	for _, file := range files {
		under, whole := c.blocksUnder(file)
		c.note(Copy{File: file, under: under, partial: !whole})
	}
	return c, err
}

// Keeper is how the home knows this host.
func (c *Copies) Keeper() volume.Keeper { return c.keeper }

// SaveKeeper makes that so for good, before the home first hears of it.
func (c *Copies) SaveKeeper() error {
	if saved, err := c.store.Has(table.Key(table.Keeper)); saved || err != nil {
		return err
	}
	b := kv.Batch{Need: kv.Urgent}
	b.Put(table.Key(table.Keeper), binary.BigEndian.AppendUint64(nil, c.keeper.ID))
	return c.store.Write(&b)
}

// Add lists files. If the caller has pinned their blocks, the promise may be made once the store is synced.
func (c *Copies) Add(copies []Copy) error {
	if len(copies) == 0 {
		return nil
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	if err := c.SaveKeeper(); err != nil {
		return err
	}
	b := kv.Batch{Need: kv.Urgent}
	copies = slices.Clone(copies)
	for i := range copies {
		one := &copies[i]
		b.Put(key(one.File), nil)
		under, whole := c.blocksUnder(one.File)
		one.under, one.partial = under, !whole
		if len(one.under) > 0 {
			var list wire.Writer
			for _, ref := range one.under {
				list.Bytes(ref.AppendKey(nil))
			}
			b.PutBlob(underKey(one.File), list.Buf)
		}
	}
	if err := c.store.Write(&b); err != nil {
		return err
	}
	for _, one := range copies {
		c.note(one)
	}
	c.Changed.Raise()
	return nil
}

// blocksUnder reads a file's recipes, or else the list that was made from them.
func (c *Copies) blocksUnder(file content.Ref) (under []content.Ref, whole bool) {
	if !file.IsRecipe() {
		return nil, true
	}
	whole = true
	for _, p := range content.Changed(file, content.Ref{}, func(p content.Piece) ([]byte, error) {
		recipe, err := c.blocks.Get(p)
		whole = whole && err == nil
		return recipe, err
	}) {
		if p.Ref != file {
			under = append(under, p.Ref)
		}
	}
	if whole {
		return under, true
	}
	list, err := c.store.Get(underKey(file))
	if err != nil {
		return under, false
	}
	under = nil
	for r := wire.NewReader(list); r.More(); {
		if ref, ok := content.ParseKey(r.Bytes(len(list))); ok {
			under = append(under, ref)
		}
	}
	return under, false
}

func (c *Copies) note(one Copy) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.promises++
	one.promise = c.promises
	c.list(one)
	if c.lacking[one.File] {
		// It has been written or taken again.
		c.Doubt()
	}
}

// list needs mu.
func (c *Copies) list(one Copy) {
	c.forget(one.File)
	c.count(one.File, func() { c.files[one.File] = one })
	for _, ref := range one.under {
		c.count(ref, func() { c.under[ref]++ })
	}
	c.size += one.File.Size
}

// forget needs mu.
func (c *Copies) forget(file content.Ref) {
	one, found := c.files[file]
	if !found {
		return
	}
	c.count(file, func() { delete(c.files, file) })
	for _, ref := range one.under {
		c.count(ref, func() {
			if c.under[ref]--; c.under[ref] == 0 {
				delete(c.under, ref)
			}
		})
	}
	c.size -= file.Size
}

// count makes a change that may begin or end a block's retention.
func (c *Copies) count(ref content.Ref, change func()) {
	was := c.has(ref)
	if change(); c.has(ref) && !was {
		c.stored += int64(ref.BlockSize())
	} else if was && !c.has(ref) {
		c.stored -= int64(ref.BlockSize())
	}
}

func (c *Copies) has(ref content.Ref) bool {
	_, whole := c.files[ref]
	return whole || c.under[ref] > 0
}

// Drop lets go of copies that the home has freed, unless they have been promised again since they were listed.
func (c *Copies) Drop(copies []Copy) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	var b kv.Batch
	c.mu.Lock()
	for _, one := range copies {
		if c.files[one.File].promise == one.promise {
			c.forget(one.File)
			delete(c.lacking, one.File)
			if b.Delete(key(one.File)); one.File.IsRecipe() {
				b.Delete(underKey(one.File))
			}
		}
	}
	c.mu.Unlock()
	if len(b.Changes) == 0 {
		return nil
	}
	defer c.Changed.Raise()
	return c.store.Write(&b)
}

// All lists the copies in no order.
func (c *Copies) All() []Copy {
	c.mu.Lock()
	defer c.mu.Unlock()
	copies := make([]Copy, 0, len(c.files))
	for _, one := range c.files {
		copies = append(copies, one)
	}
	return copies
}

// Get returns a file's copy. If it has none, Drop passes over the result.
func (c *Copies) Get(file content.Ref) Copy {
	c.mu.Lock()
	defer c.mu.Unlock()
	one := c.files[file]
	one.File = file
	return one
}

// Lists reports whether a file is a golden copy.
func (c *Copies) Lists(file content.Ref) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, listed := c.files[file]
	return listed
}

// Count returns the number of files, and their size.
func (c *Copies) Count() (files int, bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.files), c.size
}

// Has implements cache.Retained.
func (c *Copies) Has(ref content.Ref) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.has(ref)
}

// Bytes implements cache.Retained.
func (c *Copies) Bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stored
}
