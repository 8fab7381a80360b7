package home

import (
	"cmp"
	"errors"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// A block may be stored as a delta from another, its base. The delta's link is then also in a table of its own,
// so that a collection can learn what rests on what without reading any block.

func (bs Blocks) linkKey(ref content.Ref) []byte { return ref.AppendKey(bs.key(tableLinks)) }

// depths returns the lineage.Link.Depth of each block, which is zero for one that is not held.
func (bs Blocks) depths(refs []content.Ref) (map[content.Ref]int, error) {
	keys := make([][]byte, len(refs))
	for i, ref := range refs {
		keys[i] = bs.linkKey(ref)
	}
	depths := make(map[content.Ref]int, len(refs))
	for i, got := range kv.GetAll(bs.store, keys) {
		if errors.Is(got.Err, kv.ErrNotFound) {
			continue
		}
		link, _, err := lineage.DecodeLink(got.Value)
		if err := cmp.Or(got.Err, err); err != nil {
			return nil, err
		}
		depths[refs[i]] = link.Depth()
	}
	return depths, nil
}

// putForm adds to b a block in place of any other form of it.
func (bs Blocks) putForm(b *kv.Batch, ref content.Ref, form lineage.Form) {
	b.PutBlob(bs.blockKey(ref), form.Data)
	if form.Depth() > 0 {
		b.Put(bs.linkKey(ref), form.Encode())
	} else {
		b.Delete(bs.linkKey(ref))
	}
}

// Shrink is for Blocks in a backup, which has the links but every block whole. It returns the value that a restored
// store should have for a block. If the base is damaged the block does without; a link too many does no harm.
func (bs Blocks) Shrink(ref content.Ref, block []byte) []byte {
	value, _ := bs.store.Get(bs.linkKey(ref))
	link, _, _ := lineage.DecodeLink(value)
	return lineage.On(link, ref, block, bs.forms).Data
}

// releaseBases stores anew the marked blocks that rest on garbage, so that the garbage can go. It tells
// the marks what the other deltas rest on. A delta that is made meanwhile has its base in its receipt.
func (c *collection) releaseBases() error {
	if err := c.markLatest(); err != nil {
		return err
	}
	var orphans []content.Ref
	links := map[content.Ref]lineage.Link{}
	prefix := c.key(tableLinks)
	err := kv.Each(c.ctx, c.store, prefix, func(key, value []byte) error {
		ref, _ := content.ParseKey(key[len(prefix):])
		link, _, err := lineage.DecodeLink(value)
		if !c.marks.has(ref) {
			c.marks.links[ref] = link
		} else if !c.marks.has(link.Base) {
			orphans, links[ref] = append(orphans, ref), link
		}
		return err
	})
	if err != nil {
		return err
	}
	// The smallest of a family suits all the others as a base.
	slices.SortFunc(orphans, func(a, b content.Ref) int { return cmp.Compare(a.Size, b.Size) })
	heirs, full := map[content.Ref]content.Ref{}, false
	for _, ref := range orphans {
		link := links[ref]
		if c.marks.has(link.Base) {
			continue
		}
		if !full {
			err = c.rebase(ref, link, heirs)
			full = errors.Is(err, syscall.ENOSPC)
		}
		// The base then waits for a later collection.
		if full || errors.Is(err, kv.ErrDamaged) || errors.Is(err, kv.ErrNotFound) {
			c.marks.add(link.Base)
		} else if err != nil {
			return err
		}
	}
	return c.marks.descend(c.part)
}

// rebase frees a block from its base. The first of those that rest on the same garbage is stored
// by itself, and becomes the heir: the others rest on it. Heirs has them by the last base of that garbage.
func (c *collection) rebase(ref content.Ref, link lineage.Link, heirs map[content.Ref]content.Ref) error {
	bs := c.blocks()
	block, err := bs.Block(content.Piece{Ref: ref})
	if err != nil {
		return err
	} else if !ref.Matches(block) {
		return kv.ErrDamaged
	}
	family := link.Base
	for range lineage.MaxDepth {
		family = cmp.Or(c.marks.links[family].Base, family)
	}
	link.Base = heirs[family]
	form := lineage.On(link, ref, block, bs.forms)
	var staged kv.Batch
	bs.putForm(&staged, ref, form)
	if err := c.log.shared.Stage(&staged); err != nil {
		return err
	}
	if form.Depth() == 0 {
		heirs[family] = ref
	}
	return c.step(func(s *section, b *kv.Batch) error {
		// A block that has been mended meanwhile needs no base, and new deltas may count on that.
		linked, err := s.store.Has(bs.linkKey(ref))
		if linked {
			*b = staged
		}
		return err
	})
}
