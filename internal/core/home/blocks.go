package home

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

func (t tables) blockKey(ref content.Ref) []byte { return ref.AppendKey(t.key(tableBlocks)) }

// HasBlock reports whether the volume holds a block and everything under it.
func (t tables) HasBlock(ref content.Ref) (bool, error) {
	if ref.IsHole() {
		return true, nil
	}
	return t.store.Has(t.blockKey(ref))
}

// Block returns a block that passed the store's checksum, or kv.ErrNotFound.
// Whoever takes it from the home checks its hash.
func (v *Volume) Block(p content.Piece) ([]byte, error) {
	return v.store.Get(v.blockKey(p.Ref))
}

// Holds is HasBlock for each block.
func (t tables) Holds(refs []content.Ref) ([]bool, error) {
	stored, err := kv.HasAll(t.store, t.blockKeys(slices.DeleteFunc(slices.Clone(refs), content.Ref.IsHole)))
	if err != nil {
		return nil, err
	}
	held := make([]bool, len(refs))
	for i, ref := range refs {
		if held[i] = ref.IsHole(); !held[i] {
			held[i], stored = stored[0], stored[1:]
		}
	}
	return held, nil
}

func (t tables) blockKeys(refs []content.Ref) [][]byte {
	keys := make([][]byte, len(refs))
	for i, ref := range refs {
		keys[i] = t.blockKey(ref)
	}
	return keys
}

func (t tables) blocks(refs []content.Ref) []kv.Got { return kv.GetAll(t.store, t.blockKeys(refs)) }

// Reader is Block for a caller that will ask for some blocks in a given order, and
// perhaps for others. From a store on other machines it gets megabytes of them at once.
func (v *Volume) Reader(order []content.Ref) content.Loader {
	const mostBytes, mostBlocks = 4 << 20, 1024
	if v.shared.Alone() {
		return v.Block
	}
	ready := map[content.Ref]kv.Got{}
	return func(p content.Piece) ([]byte, error) {
		if got, ok := ready[p.Ref]; ok {
			return got.Value, got.Err
		}
		at := slices.Index(order[:min(len(order), mostBlocks)], p.Ref)
		if at < 0 {
			return v.Block(p)
		}
		end := at
		for size := 0; end < len(order) && end-at < mostBlocks && size < mostBytes; end++ {
			size += order[end].BlockSize()
		}
		clear(ready)
		for i, got := range v.blocks(order[at:end]) {
			ready[order[at+i]] = got
		}
		order = order[end:]
		return ready[p.Ref].Value, ready[p.Ref].Err
	}
}

func (t tables) sumKey(ref content.Ref) []byte { return ref.AppendKey(t.key(tableSHA1s)) }

// SHA1 returns the SHA-1 of some content if it has been worked out, else zero.
func (v *Volume) SHA1(ref content.Ref) (content.SHA1, error) {
	var sum content.SHA1
	value, err := v.store.Get(v.sumKey(ref))
	if errors.Is(err, kv.ErrNotFound) {
		return sum, nil
	}
	copy(sum[:], value)
	return sum, err
}

// SetSHA1 records the SHA-1 of some content, which makes no new version.
func (v *Volume) SetSHA1(ref content.Ref, sum content.SHA1) error {
	var b kv.Batch
	b.Put(v.sumKey(ref), sum[:])
	return v.store.Write(&b)
}

// FillSHA1 works out and records the SHA-1 of content that the volume holds.
// It calls proceed before each block, and gives up on an error from it.
func (v *Volume) FillSHA1(ref content.Ref, proceed func() error) (content.SHA1, error) {
	hash := sha1.New()
	err := content.Copy(blockstream.Sink(func(p []byte) error {
		hash.Write(p)
		return proceed()
	}), ref, v.Block)
	if err != nil {
		return content.SHA1{}, fmt.Errorf("hashing %v: %w", ref, err)
	}
	sum := content.SHA1(hash.Sum(nil))
	return sum, v.SetSHA1(ref, sum)
}
