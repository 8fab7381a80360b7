package va

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// mostBases bounds the packs that one rests on directly, since each must be read and kept with it.
const mostBases = 4

// shrink stores as deltas those of a pack's blocks that resemble one in another pack, and returns those packs.
// Compression sees to zeros, and to what repeats within the pack.
func (e *Edit) shrink(p Pack) (blocks []storedBlock, bases []Name) {
	v := e.va
	// A pack that comes back may have stayed as a base, and must not lengthen or close a chain.
	stayed, err := v.vault.log.Has(v.vault.key(p.Name))
	u := newPackReader(v.vault)
	for _, b := range p.Blocks {
		stored := storedBlock{ref: b.Ref, form: b.Data}
		older := v.recent.Swap(place{p.Name, b.Ref}, b.Data)
		if err == nil && !stayed && e.Root.Here.Has(older.pack) {
			get, packs := u.getter(older)
			form := lineage.After(older.ref, b.Ref, b.Data, get)
			base := packs[form.Base]
			if form.Depth() > 0 && len(bases) < mostBases && !slices.Contains(bases, base) {
				bases = append(bases, base)
			}
			if form.Depth() > 0 && slices.Contains(bases, base) {
				stored.form, stored.base = form.Data, place{base, form.Base}
			}
		}
		blocks = append(blocks, stored)
	}
	return blocks, bases
}

// A packReader reads packs with their bases, each only once. Its errors do not end the VA's use.
// No sweep may run meanwhile.
type packReader struct {
	vault *vault
	packs map[Name][]storedBlock
}

func newPackReader(v *vault) packReader { return packReader{v, map[Name][]storedBlock{}} }

func (u packReader) stored(name Name) ([]storedBlock, error) {
	if blocks, ok := u.packs[name]; ok {
		return blocks, nil
	}
	data, err := u.vault.read(name)
	if err != nil {
		return nil, err
	}
	blocks, err := decodePack(data)
	if err != nil {
		return nil, kv.ErrDamaged
	}
	u.packs[name] = blocks
	return blocks, nil
}

// getter follows one block's chain of bases. Packs says where each is that it has heard of.
func (u packReader) getter(start place) (get lineage.Getter, packs map[content.Ref]Name) {
	packs = map[content.Ref]Name{start.ref: start.pack}
	return func(one []content.Ref) []kv.Got {
		blocks, err := u.stored(packs[one[0]])
		if err != nil {
			return []kv.Got{{Err: err}}
		}
		i := slices.IndexFunc(blocks, func(b storedBlock) bool { return b.ref == one[0] })
		if i < 0 {
			return []kv.Got{{Err: kv.ErrNotFound}}
		}
		packs[blocks[i].base.ref] = blocks[i].base.pack
		return []kv.Got{{Value: blocks[i].form}}
	}, packs
}

// pack checks every block against its hash.
func (u packReader) pack(name Name) (Pack, error) {
	blocks, err := u.stored(name)
	p := Pack{Name: name}
	for _, b := range blocks {
		got := kv.Got{Value: b.form}
		if b.base != (place{}) {
			get, _ := u.getter(place{name, b.ref})
			got = lineage.Read([]content.Ref{b.ref}, get)[0]
		}
		if got.Err != nil {
			return Pack{}, got.Err
		} else if !b.ref.Matches(got.Value) {
			return Pack{}, kv.ErrDamaged
		}
		p.Blocks = append(p.Blocks, Block{b.ref, got.Value})
	}
	return p, err
}
