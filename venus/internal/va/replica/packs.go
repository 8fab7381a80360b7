package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// packs keeps a replica's content. The blocks lie in the cache, which may not
// evict them, and a manifest says which of them make up each pack.
type packs struct {
	store   kv.Store
	cache   *cache.Cache
	ledger  *dock.Ledger
	start   func(func(context.Context))
	mending sync.Mutex
}

func manifestKey(name va.Name) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(table.Key(table.Packs), uint64(name.Stream)), name.Number)
}

func packedKey(ref content.Ref) []byte { return ref.AppendKey(table.Key(table.Packed)) }

// Has implements cache.Retained. When in doubt, a block stays.
func (p *packs) Has(ref content.Ref) bool {
	packed, err := p.store.Has(packedKey(ref))
	return packed || err != nil
}

// Bytes implements cache.Retained.
func (p *packs) Bytes() (bytes int64) {
	for _, span := range p.ledger.Holdings().Has {
		if span.Stream != va.Log {
			bytes += int64(span.End - span.Number)
		}
	}
	return bytes
}

// keep stores a pack, and then changes the holdings.
func (p *packs) keep(pack va.Pack, change func(*dock.Holdings)) error {
	for _, block := range pack.Blocks {
		if err := p.cache.KeepIfRoom(block.Ref, block.Data); err != nil {
			return err
		}
		defer p.cache.Release(block.Ref)
	}
	return p.list(pack, change)
}

// list is keep for a pack whose blocks are pinned in the cache.
func (p *packs) list(pack va.Pack, change func(*dock.Holdings)) error {
	var b kv.Batch
	manifest := manifestKey(pack.Name)
	for _, block := range pack.Blocks {
		b.Put(packedKey(block.Ref), manifest[1:])
	}
	if len(pack.Blocks) > 0 {
		b.Put(manifest, pack.Manifest())
	}
	return p.ledger.Write(&b, change)
}

func (p *packs) manifest(name va.Name) (pack va.Pack, err error) {
	manifest, err := p.store.Get(manifestKey(name))
	if pack.Name = name; err == nil {
		pack.Blocks, err = va.ParseManifest(manifest)
	}
	return pack, err
}

// held returns the pack that has a block, if this host holds that.
func (p *packs) held(ref content.Ref) (name va.Name, held bool, err error) {
	value, err := p.store.Get(packedKey(ref))
	if errors.Is(err, kv.ErrNotFound) {
		return name, false, nil
	} else if len(value) != 16 {
		return name, false, errors.Join(err, kv.ErrDamaged)
	}
	name = va.Name{Stream: va.Stream(binary.BigEndian.Uint64(value)), Number: binary.BigEndian.Uint64(value[8:])}
	return name, p.ledger.Holdings().Has.Has(name), nil
}

// holding returns the packs among some that have blocks which a file has and its base has not.
func (p *packs) holding(file, base content.Ref, among va.Set) (va.Set, error) {
	var spans []va.Span
	seen := map[va.Name]bool{}
	for _, piece := range content.Changed(file, base, p.cache.Get) {
		name, _, err := p.held(piece.Ref)
		if err != nil {
			return nil, err
		} else if seen[name] || !among.Has(name) {
			continue
		}
		pack, err := p.manifest(name)
		if err != nil {
			return nil, err
		}
		spans, seen[name] = append(spans, pack.Span()), true
	}
	return va.Set(nil).With(spans...), nil
}

// each visits the manifests of some packs, in order.
func (p *packs) each(set va.Set, visit func(va.Pack)) error {
	for _, span := range set {
		for span.Number < span.End {
			pack, err := p.manifest(span.Name)
			if err != nil {
				return err
			}
			visit(pack)
			span.Number = pack.Span().End
		}
	}
	return nil
}

// load makes a pack again. If a block of it is damaged, this host no longer has it.
func (p *packs) load(name va.Name) (pack va.Pack, whole bool, err error) {
	p.mending.Lock()
	defer p.mending.Unlock()
	return p.check(name)
}

// check gives up a pack that is not whole, so that another host sends it again.
// No other may have it, so its sound blocks become a new one. It needs the lock.
func (p *packs) check(name va.Name) (pack va.Pack, whole bool, err error) {
	if pack, err = p.manifest(name); err != nil {
		return pack, false, err
	}
	rest := va.Pack{Name: va.Name{Stream: va.NewStream()}}
	for _, block := range pack.Blocks {
		if block.Data, err = p.cache.Get(content.Piece{Ref: block.Ref}); err == nil {
			rest.Blocks = append(rest.Blocks, block)
		}
	}
	if len(rest.Blocks) == len(pack.Blocks) {
		return va.Pack{Name: name, Blocks: rest.Blocks}, true, nil
	}
	lost := va.Set{pack.Span()}
	return pack, false, p.keep(rest, func(h *dock.Holdings) {
		if h.Has, h.Unsent = h.Has.Without(lost).With(rest.Span()), h.Unsent.Without(lost).With(rest.Span()); h.Stream == name.Stream {
			h.Stream = 0
		}
	})
}

// regain claims again the late packs that were given up, and whose blocks have all been written anew.
func (p *packs) regain() error {
	p.mending.Lock()
	defer p.mending.Unlock()
	var sound []va.Span
	h := p.ledger.Holdings()
	err := p.each(h.Late.Without(h.Has), func(pack va.Pack) {
		if !slices.ContainsFunc(pack.Blocks, func(b va.Block) bool { return !p.cache.Sound(b.Ref) }) {
			sound = append(sound, pack.Span())
		}
	})
	if err != nil || len(sound) == 0 {
		return err
	}
	return p.ledger.Add(new(kv.Batch), sound...)
}

// Lost implements cache.Retained.
func (p *packs) Lost(ref content.Ref) {
	p.noteLoss(ref)
	// The note stays, if this fails.
	p.start(func(context.Context) { _ = p.mend() })
}

func (p *packs) noteLoss(ref content.Ref) {
	// Without the note, the next attempt to read the block finds the loss again.
	_ = NoteDamage(p.store, []content.Ref{ref})
}

// NoteDamage has the next Mend check the packs of some blocks. The cache need not be mounted.
func NoteDamage(store kv.Store, blocks []content.Ref) error {
	var b kv.Batch
	for _, ref := range blocks {
		b.Put(ref.AppendKey(table.Key(table.Lost)), nil)
	}
	return store.Write(&b)
}

// Mend stops claiming the packs in which damage has been noted, so that another host sends them again.
func (r *Replica) Mend() error { return r.packs.mend() }

// mend checks the packs of the blocks that have been lost.
func (p *packs) mend() error {
	p.mending.Lock()
	defer p.mending.Unlock()
	var notes kv.Batch
	err := p.store.Scan(table.Key(table.Lost), kv.End(table.Key(table.Lost)), func(key, _ []byte) bool {
		notes.Delete(slices.Clone(key))
		return true
	})
	for i := 0; i < len(notes.Changes) && err == nil; i++ {
		ref, _ := content.ParseKey(notes.Changes[i].Key[1:])
		name, held, heldErr := p.held(ref)
		if err = heldErr; held {
			_, _, err = p.check(name)
		}
	}
	if err != nil || len(notes.Changes) == 0 {
		return err
	}
	return p.store.Write(&notes)
}
