package home

import (
	"crypto/sha1"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/parcel"
)

func (v *Volume) blockKey(ref content.Ref) []byte { return ref.AppendKey(v.key(tableBlocks)) }

// HasBlock reports whether the volume holds a block and everything under it.
func (v *Volume) HasBlock(ref content.Ref) (bool, error) {
	if ref.IsHole() {
		return true, nil
	}
	return v.store.Has(v.blockKey(ref))
}

// Block returns a block that passed the store's checksum, or kv.ErrNotFound.
// Whoever takes it from the home checks its hash.
func (v *Volume) Block(p content.Piece) ([]byte, error) {
	return v.store.Get(v.blockKey(p.Ref))
}

// PutBlock stores a block that the caller has hashed. A recipe is taken only
// after its pieces, so holding a block means holding all under it; otherwise
// the error is a *MissingError.
func (v *Volume) PutBlock(ref content.Ref, block []byte) error {
	if held, err := v.HasBlock(ref); held || err != nil {
		return err
	}
	if ref.IsRecipe() {
		for child := range (content.Piece{Ref: ref}).Children(block) {
			if held, err := v.HasBlock(child.Ref); err != nil {
				return err
			} else if !held {
				return &MissingError{[]content.Ref{child.Ref}}
			}
		}
	}
	var b kv.Batch
	b.PutBlob(v.blockKey(ref), block)
	return v.store.Write(&b)
}

// SHA1 returns the SHA-1 of some content if it has been worked out, else zero.
func (v *Volume) SHA1(ref content.Ref) (content.SHA1, error) {
	var sum content.SHA1
	value, err := v.store.Get(ref.AppendKey(v.key(tableSHA1s)))
	if errors.Is(err, kv.ErrNotFound) {
		return sum, nil
	}
	copy(sum[:], value)
	return sum, err
}

// SetSHA1 records the SHA-1 of some content, which makes no new version.
func (v *Volume) SetSHA1(ref content.Ref, sum content.SHA1) error {
	var b kv.Batch
	b.Put(ref.AppendKey(v.key(tableSHA1s)), sum[:])
	return v.store.Write(&b)
}

// FillSHA1 works out and records the SHA-1 of content that the volume holds.
// It calls proceed before each block, and gives up on an error from it.
func (v *Volume) FillSHA1(ref content.Ref, proceed func() error) (content.SHA1, error) {
	hash := sha1.New()
	err := content.Copy(parcel.Sink(func(p []byte) error {
		hash.Write(p)
		return proceed()
	}), ref, v.Block)
	if err != nil {
		return content.SHA1{}, fmt.Errorf("hashing %v: %w", ref, err)
	}
	sum := content.SHA1(hash.Sum(nil))
	return sum, v.SetSHA1(ref, sum)
}
