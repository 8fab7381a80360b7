package home

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// Blocks holds a volume's content, and counts it.
type Blocks struct{ part }

func (bs Blocks) blockKey(ref content.Ref) []byte { return ref.AppendKey(bs.key(tableBlocks)) }

// HasBlock reports whether the volume holds a block and everything under it.
func (bs Blocks) HasBlock(ref content.Ref) (bool, error) {
	if ref.IsHole() {
		return true, nil
	}
	return bs.store.Has(bs.blockKey(ref))
}

// Block returns a block that passed the store's checksum, or kv.ErrNotFound.
// Whoever takes it from the home checks its hash.
func (bs Blocks) Block(p content.Piece) ([]byte, error) {
	got := bs.ReadAll([]content.Ref{p.Ref})[0]
	return got.Value, got.Err
}

// BlockVia is Block, with another way to get the values of the store's keys.
func (bs Blocks) BlockVia(ref content.Ref, get func(key []byte) ([]byte, error)) ([]byte, error) {
	got := lineage.Read([]content.Ref{ref}, func(one []content.Ref) []kv.Got {
		value, err := get(bs.blockKey(one[0]))
		return []kv.Got{{Value: value, Err: err}}
	})[0]
	return got.Value, got.Err
}

// Holds is HasBlock for each block.
func (bs Blocks) Holds(refs []content.Ref) ([]bool, error) {
	stored, err := kv.HasAll(bs.store, bs.blockKeys(slices.DeleteFunc(slices.Clone(refs), content.Ref.IsHole)))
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

func (bs Blocks) blockKeys(refs []content.Ref) [][]byte {
	keys := make([][]byte, len(refs))
	for i, ref := range refs {
		keys[i] = bs.blockKey(ref)
	}
	return keys
}

// ReadAll is Block for each block.
func (bs Blocks) ReadAll(refs []content.Ref) []kv.Got {
	got := lineage.Read(refs, bs.forms)
	for i := range got {
		// Between the two reads, a collection may have stored the block anew and removed its base.
		if errors.Is(got[i].Err, lineage.ErrNoBase) {
			got[i] = lineage.Read(refs[i:i+1], bs.forms)[0]
		}
	}
	return got
}

func (bs Blocks) forms(refs []content.Ref) []kv.Got { return kv.GetAll(bs.store, bs.blockKeys(refs)) }

// BlocksIn returns the blocks of the volume under prefix, for ReadAll and Shrink. The volume need not be sound.
func BlocksIn(store kv.Store, prefix []byte) Blocks {
	return Blocks{part{tables: tables{store, prefix}}}
}

// Reader is Block for a caller that will ask for some blocks in a given order, and
// perhaps for others. From a store on other machines it gets megabytes of them at once.
func (bs Blocks) Reader(order []content.Ref) content.Loader {
	const mostBytes, mostBlocks = 4 << 20, 1024
	if bs.log.shared.Alone() {
		return bs.Block
	}
	ready := map[content.Ref]kv.Got{}
	return func(p content.Piece) ([]byte, error) {
		if got, ok := ready[p.Ref]; ok {
			return got.Value, got.Err
		}
		at := slices.Index(order[:min(len(order), mostBlocks)], p.Ref)
		if at < 0 {
			return bs.Block(p)
		}
		end := at
		for size := 0; end < len(order) && end-at < mostBlocks && size < mostBytes; end++ {
			size += order[end].BlockSize()
		}
		clear(ready)
		for i, got := range bs.ReadAll(order[at:end]) {
			ready[order[at+i]] = got
		}
		order = order[end:]
		return ready[p.Ref].Value, ready[p.Ref].Err
	}
}

func (bs Blocks) sumKey(ref content.Ref) []byte { return ref.AppendKey(bs.key(tableSHA1s)) }

// SHA1 returns the SHA-1 of some content if it has been worked out, else zero.
func (bs Blocks) SHA1(ref content.Ref) (content.SHA1, error) {
	var sum content.SHA1
	value, err := bs.store.Get(bs.sumKey(ref))
	if errors.Is(err, kv.ErrNotFound) {
		return sum, nil
	}
	copy(sum[:], value)
	return sum, err
}

// SetSHA1 records the SHA-1 of some content, which makes no new version.
func (bs Blocks) SetSHA1(ref content.Ref, sum content.SHA1) error {
	var b kv.Batch
	b.Put(bs.sumKey(ref), sum[:])
	return bs.store.Write(&b)
}

// FillSHA1 works out and records the SHA-1 of content that the volume holds.
// It calls proceed before each block, and gives up on an error from it.
func (bs Blocks) FillSHA1(ref content.Ref, proceed func() error) (content.SHA1, error) {
	hash := sha1.New()
	err := content.Copy(blockstream.Sink(func(p []byte) error {
		hash.Write(p)
		return proceed()
	}), ref, bs.Block)
	if err != nil {
		return content.SHA1{}, fmt.Errorf("hashing %v: %w", ref, err)
	}
	sum := content.SHA1(hash.Sum(nil))
	return sum, bs.SetSHA1(ref, sum)
}
