package replica

import (
	"encoding/binary"
	"errors"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/va"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/dock"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// packs keeps a replica's content. The blocks lie in the cache, which may not
// evict them, and a manifest says which of them make up each pack.
type packs struct {
	store  kv.Store
	cache  *cache.Cache
	ledger *dock.Ledger
}

func manifestKey(name va.Name) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(table.Key(table.Packs), uint64(name.Stream)), name.Number)
}

func packedKey(ref content.Ref) []byte { return ref.AppendKey(table.Key(table.Packed)) }

// Has implements cache.Retained. When in doubt, a block stays.
func (p packs) Has(ref content.Ref) bool {
	packed, err := p.store.Has(packedKey(ref))
	return packed || err != nil
}

// Bytes implements cache.Retained.
func (p packs) Bytes() (bytes int64) {
	for _, span := range p.ledger.Holdings().Has {
		if span.Stream != va.Log {
			bytes += int64(span.End - span.Number)
		}
	}
	return bytes
}

// keep stores a pack, and then changes the holdings.
func (p packs) keep(pack va.Pack, change func(*dock.Holdings)) error {
	var b kv.Batch
	manifest := manifestKey(pack.Name)
	for _, block := range pack.Blocks {
		if err := p.cache.Keep(block.Ref, block.Data); err != nil {
			return err
		}
		defer p.cache.Release(block.Ref)
		b.Put(packedKey(block.Ref), manifest[1:])
	}
	b.Put(manifest, pack.Manifest())
	return p.ledger.Write(&b, change)
}

func (p packs) manifest(name va.Name) (pack va.Pack, err error) {
	manifest, err := p.store.Get(manifestKey(name))
	if pack.Name = name; err == nil {
		pack.Blocks, err = va.ParseManifest(manifest)
	}
	return pack, err
}

// load makes a pack again. If a block of it is damaged, this host no longer has it.
func (p packs) load(name va.Name) (pack va.Pack, whole bool, err error) {
	if pack, err = p.manifest(name); err != nil {
		return pack, false, err
	}
	for i, block := range pack.Blocks {
		if pack.Blocks[i].Data, err = p.cache.Get(content.Piece{Ref: block.Ref}); err != nil {
			return pack, false, p.lose(pack)
		}
	}
	return pack, true, nil
}

// loseBlock gives up the pack of a block that the cache has lost, so that
// another host sends it again.
func (p packs) loseBlock(ref content.Ref) error {
	name, err := p.store.Get(packedKey(ref))
	if errors.Is(err, kv.ErrNotFound) {
		return nil
	} else if len(name) != 16 {
		return errors.Join(err, kv.ErrDamaged)
	}
	pack, err := p.manifest(va.Name{Stream: va.Stream(binary.BigEndian.Uint64(name)), Number: binary.BigEndian.Uint64(name[8:])})
	if err != nil {
		return err
	}
	return p.lose(pack)
}

func (p packs) lose(pack va.Pack) error {
	lost := va.Set{pack.Span()}
	return p.ledger.Write(new(kv.Batch), func(h *dock.Holdings) {
		h.Has, h.Unsent = h.Has.Without(lost), h.Unsent.Without(lost)
		if h.Stream == pack.Stream {
			h.Stream = 0
		}
	})
}
