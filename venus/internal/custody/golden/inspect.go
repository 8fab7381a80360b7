package golden

import (
	"context"
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A copy is lacking if one of its blocks is absent, or is on the disk and known to be damaged.
// It stays listed, so that a block from a peer, a source or a program takes that one's place.

func damagedKey(ref content.Ref) []byte { return ref.AppendKey(table.Key(table.Spoilt)) }

// NoteDamage is for damaged blocks that stay on the disk. The cache need not be mounted.
func NoteDamage(store kv.Store, blocks []content.Ref) error {
	var b kv.Batch
	for _, ref := range blocks {
		b.Put(damagedKey(ref), nil)
	}
	return store.Write(&b)
}

// Lost implements cache.Retained.
func (c *Copies) Lost(content.Ref) { c.Doubt() }

// Doubt says that a block may have been damaged or mended since the last inspection.
func (c *Copies) Doubt() {
	c.inspected.Store(false)
	c.Doubted.Raise()
}

// Verify reads every block of a copy. The next inspection tells the result.
func (c *Copies) Verify(ctx context.Context, file content.Ref) error {
	defer c.Doubt()
	c.mu.Lock()
	blocks := c.files[file].blocks()
	c.mu.Unlock()
	var damaged []content.Ref
	for _, ref := range blocks {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		if !c.blocks.Sound(ref) {
			damaged = append(damaged, ref)
		}
	}
	if len(damaged) == 0 {
		return nil
	}
	return NoteDamage(c.store, damaged)
}

func (one Copy) blocks() []content.Ref { return append([]content.Ref{one.File}, one.under...) }

// Inspect finds the copies that are lacking, unless nothing has been doubted since it last did.
func (c *Copies) Inspect(ctx context.Context) error {
	c.inspecting.Lock()
	defer c.inspecting.Unlock()
	if c.inspected.Swap(true) {
		return nil
	}
	damaged, err := c.stillDamaged(ctx)
	if err != nil {
		c.inspected.Store(false)
		return err
	}
	var lacking []Copy
	for _, one := range c.All() {
		if one.partial {
			one = c.complete(one)
		}
		unusable := func(ref content.Ref) bool { return damaged[ref] || !c.blocks.Has(ref) }
		if one.partial || slices.ContainsFunc(one.blocks(), unusable) {
			lacking = append(lacking, one)
		}
	}
	c.setLacking(lacking)
	return nil
}

// stillDamaged forgets the blocks that have been replaced, dropped or let go.
func (c *Copies) stillDamaged(ctx context.Context) (map[content.Ref]bool, error) {
	damaged := map[content.Ref]bool{}
	var outdated kv.Batch
	err := kv.Each(ctx, c.store, table.Key(table.Spoilt), func(key, _ []byte) error {
		ref, _ := content.ParseKey(key[1:])
		if c.Has(ref) && c.blocks.Has(ref) && !c.blocks.Sound(ref) {
			damaged[ref] = true
		} else {
			outdated.Delete(key)
		}
		return nil
	})
	if err != nil || len(outdated.Changes) == 0 {
		return damaged, err
	}
	return damaged, c.store.Write(&outdated)
}

// complete retains the blocks under a recipe that has come since the copy was listed.
func (c *Copies) complete(one Copy) Copy {
	c.writing.Lock()
	defer c.writing.Unlock()
	under, whole := c.blocksUnder(one.File)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.files[one.File].promise == one.promise {
		one.under, one.partial = under, !whole
		c.list(one)
	}
	return one
}

func (c *Copies) setLacking(found []Copy) {
	c.mu.Lock()
	defer c.mu.Unlock()
	lacking := map[content.Ref]bool{}
	for _, one := range found {
		// One that has been dropped meanwhile may have been evicted too.
		if c.files[one.File].promise == one.promise {
			lacking[one.File] = true
		}
	}
	if !maps.Equal(lacking, c.lacking) {
		c.lacking = lacking
		c.findings++
		c.Changed.Raise()
	}
}

// Findings rises whenever an inspection has a new result.
func (c *Copies) Findings() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.findings
}

// Lacks reports whether the last inspection found a copy lacking.
func (c *Copies) Lacks(file content.Ref) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lacking[file]
}

// CountLacking returns the number of such copies.
func (c *Copies) CountLacking() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.lacking)
}

// Promises returns what the home should have on record of this host.
func (c *Copies) Promises() volume.Promises {
	c.mu.Lock()
	defer c.mu.Unlock()
	promises := make(volume.Promises, len(c.files))
	for file := range c.files {
		promises[file] = volume.Sound
	}
	for file := range c.lacking {
		promises[file] = volume.Lacking
	}
	return promises
}
