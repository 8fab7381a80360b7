package home

import (
	"errors"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/kv"
)

var (
	// ErrOverQuota says that blocks would take a volume past its Intake's Quota.
	ErrOverQuota = errors.New("the volume is over its quota")
	// ErrCollected says that a state, or the log after it, is no longer kept.
	ErrCollected = errors.New("that part of the volume's history is no longer kept")
	// ErrDeleted says that the volume is gone.
	ErrDeleted = errors.New("the volume has been deleted")
)

// An Intake stores blocks within a quota.
type Intake struct {
	// Quota, unless zero, is the most that the volume's Usage may become.
	Quota int64
	v     *Volume
	used  atomic.Int64
}

// Intake returns an empty one.
func (v *Volume) Intake() *Intake { return &Intake{v: v} }

// Put takes a block that the caller has hashed. It passes over a recipe whose pieces are missing.
func (in *Intake) Put(ref content.Ref, block []byte) error {
	if in.Quota > 0 && in.used.Load() == 0 {
		used, err := in.v.Usage()
		if in.used.Store(used); err != nil {
			return err
		}
	}
	if in.Quota > 0 && in.used.Add(int64(len(block))) > in.Quota {
		return ErrOverQuota
	}
	if err := in.v.PutBlock(ref, block); !errors.As(err, new(*MissingError)) {
		return err
	}
	return nil
}

// Block is Volume.Block.
func (in *Intake) Block(p content.Piece) ([]byte, error) { return in.v.Block(p) }

// Flush has nothing to do, since Put stores at once.
func (in *Intake) Flush() error { return nil }

// Usage returns the bytes of all the volume's blocks.
func (v *Volume) Usage() (bytes int64, err error) {
	prefix := v.key(tableBlocks)
	err = v.store.Scan(prefix, kv.End(prefix), func(key, _ []byte) bool {
		ref, _ := content.ParseKey(key[len(prefix):])
		bytes += int64(ref.BlockSize())
		return true
	})
	return bytes, err
}

// Spare says which blocks the volume holds.
func (v *Volume) Spare(refs []content.Ref) (held []bool, err error) {
	held = make([]bool, len(refs))
	for i := 0; i < len(refs) && err == nil; i++ {
		held[i], err = v.HasBlock(refs[i])
	}
	return held, err
}

// Refresh has nothing to do, since no other process has the store.
func (v *Volume) Refresh() error { return nil }

// Delete writes b together with the end of the volume. Its data stays.
func (v *Volume) Delete(b *kv.Batch) error {
	b.Delete(v.key(tableHead))
	return v.store.Write(b)
}
