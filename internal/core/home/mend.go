package home

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A damaged block is never deleted, since its disk may only be out of order. It
// is wanted with this value instead, and counts as missing until it is replaced.
var wantedAgain = []byte{1}

func (v *Volume) wantedKey(ref content.Ref) []byte { return ref.AppendKey(v.key(tableWanted)) }

// WantAgain is Want for blocks that are damaged or have been lost.
func (v *Volume) WantAgain(refs []content.Ref) error { return v.want(refs, wantedAgain) }

// ForgetDamage stops asking for the damaged blocks that are no longer needed.
func (v *Volume) ForgetDamage(ctx context.Context, needed func(content.Ref) bool) error {
	prefix := v.key(tableWanted)
	return kv.Pages(ctx, v.store, prefix, func(page []kv.Change) error {
		var b kv.Batch
		for _, row := range page {
			if ref, _ := content.ParseKey(row.Key[len(prefix):]); bytes.Equal(row.Value, wantedAgain) && !needed(ref) {
				b.Delete(row.Key)
			}
		}
		return v.store.Write(&b)
	})
}

// Damage says which blocks are wanted again. It reads nothing while the volume wants nothing.
type Damage struct{ v *Volume }

// Damage is for one call of a client, since it may miss what is found later.
func (v *Volume) Damage() (Damage, error) {
	if notice, err := v.Notice(); notice.Wanted == 0 || err != nil {
		return Damage{}, err
	}
	return Damage{v}, nil
}

// Has reports whether a block is wanted again.
func (d Damage) Has(ref content.Ref) (bool, error) {
	if d.v == nil {
		return false, nil
	}
	value, err := d.v.store.Get(d.v.wantedKey(ref))
	if errors.Is(err, kv.ErrNotFound) {
		return false, nil
	}
	return bytes.Equal(value, wantedAgain), err
}

// NoteDamage is WantAgain for a block that a read has found damaged, unless it is wanted already.
func (v *Volume) NoteDamage(ref content.Ref) error {
	if known, err := (Damage{v}).Has(ref); known || err != nil {
		return err
	}
	return v.WantAgain([]content.Ref{ref})
}

// DiscountDamage clears the places of the blocks that are wanted again, so that a writer of the same content sends them.
func (v *Volume) DiscountDamage(refs []content.Ref, held []bool) error {
	damage, err := v.Damage()
	for i := 0; i < len(refs) && err == nil; i++ {
		var damaged bool
		if held[i] {
			damaged, err = damage.Has(refs[i])
			held[i] = !damaged
		}
	}
	return err
}

// Mend stores a block that the caller has hashed in place of a damaged or lost one, whatever the quota.
// A recipe is taken even without its pieces, since only it can name them, and those are then wanted again.
func (v *Volume) Mend(ref content.Ref, block []byte) error {
	if ref.IsRecipe() {
		if err := v.wantPieces(ref, block); err != nil {
			return err
		}
	}
	var b kv.Batch
	b.Delete(v.wantedKey(ref))
	return v.replaceBlock(&b, ref, block)
}

func (v *Volume) wantPieces(ref content.Ref, recipe []byte) error {
	var pieces, absent []content.Ref
	for p := range (content.Piece{Ref: ref}).Children(recipe) {
		pieces = append(pieces, p.Ref)
	}
	held, err := v.Holds(pieces)
	if err != nil {
		return err
	}
	for i, piece := range pieces {
		if !held[i] {
			absent = append(absent, piece)
		}
	}
	return v.WantAgain(absent)
}

func (v *Volume) supplyingKey() []byte { return append(v.key(tableNotice), 's') }

// NoteSupplying records that a host is at work on what the volume wants.
func (v *Volume) NoteSupplying() error {
	var b kv.Batch
	b.Put(v.supplyingKey(), volume.NewOrigin().Next().AppendKey(nil))
	return v.store.Write(&b)
}

// Supplying returns something that each NoteSupplying changes, on any server.
func (v *Volume) Supplying() (string, error) {
	value, err := v.store.Get(v.supplyingKey())
	if errors.Is(err, kv.ErrNotFound) {
		err = nil
	}
	return string(value), err
}

func (v *Volume) want(refs []content.Ref, how []byte) error {
	const atOnce = 8192
	for some := range slices.Chunk(refs, atOnce) {
		if err := v.changeNotice(func(n *volume.Notice, b *kv.Batch) error {
			for _, ref := range some {
				b.Put(v.wantedKey(ref), how)
			}
			n.Wanted = volume.Random()
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}
