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

// Wants are the blocks that the home asks hosts for: golden copies that it recalls, and those that are damaged.
type Wants struct{ part }

// A damaged block is never deleted, since its disk may only be out of order. It
// is wanted with this value instead, and counts as missing until it is replaced.
var wantedAgain = []byte{1}

func (ws Wants) wantedKey(ref content.Ref) []byte { return ref.AppendKey(ws.key(tableWanted)) }

// Want asks hosts to upload some blocks, with all under them. Those that are
// connected hear of it within seconds, and others when they connect.
func (ws Wants) Want(refs []content.Ref) error { return ws.want(refs, nil) }

// Wanted visits what has been asked for and has not come, and forgets the rest.
func (ws Wants) Wanted(visit func(content.Ref) error) error {
	before, err := ws.custody().Notice()
	if err != nil || before.Wanted == 0 {
		return err
	}
	var come [][]byte
	left := false
	prefix := ws.key(tableWanted)
	if err := kv.Each(context.Background(), ws.store, prefix, func(key, how []byte) error {
		ref, _ := content.ParseKey(key[len(prefix):])
		if !bytes.Equal(how, wantedAgain) {
			if held, err := ws.blocks().HasBlock(ref); held || err != nil {
				come = append(come, key)
				return err
			}
		}
		left = true
		return visit(ref)
	}); err != nil || left && len(come) == 0 {
		return err
	}
	return ws.custody().changeNotice(func(n *volume.Notice, b *kv.Batch) error {
		// A block that had come may have been lost and asked for again.
		if n.Wanted != before.Wanted {
			return nil
		} else if !left {
			n.Wanted = 0
		}
		for _, key := range come {
			b.Delete(key)
		}
		return nil
	})
}

// WantAgain is Want for blocks that are damaged or have been lost.
func (ws Wants) WantAgain(refs []content.Ref) error { return ws.want(refs, wantedAgain) }

// ForgetDamage stops asking for the damaged blocks that are no longer needed.
func (ws Wants) ForgetDamage(ctx context.Context, needed func(content.Ref) bool) error {
	prefix := ws.key(tableWanted)
	return kv.Pages(ctx, ws.store, prefix, func(page []kv.Change) error {
		var b kv.Batch
		for _, row := range page {
			if ref, _ := content.ParseKey(row.Key[len(prefix):]); bytes.Equal(row.Value, wantedAgain) && !needed(ref) {
				b.Delete(row.Key)
			}
		}
		return ws.store.Write(&b)
	})
}

// Damage says which blocks are wanted again. It reads nothing while the volume wants nothing.
type Damage struct{ wants *Wants }

// Damage is for one call of a client, since it may miss what is found later.
func (ws Wants) Damage() (Damage, error) {
	if notice, err := ws.custody().Notice(); notice.Wanted == 0 || err != nil {
		return Damage{}, err
	}
	return Damage{&ws}, nil
}

// Has reports whether a block is wanted again.
func (d Damage) Has(ref content.Ref) (bool, error) {
	if d.wants == nil {
		return false, nil
	}
	value, err := d.wants.store.Get(d.wants.wantedKey(ref))
	if errors.Is(err, kv.ErrNotFound) {
		return false, nil
	}
	return bytes.Equal(value, wantedAgain), err
}

// NoteDamage is WantAgain for a block that a read has found damaged, unless it is wanted already.
func (ws Wants) NoteDamage(ref content.Ref) error {
	if known, err := (Damage{&ws}).Has(ref); known || err != nil {
		return err
	}
	return ws.WantAgain([]content.Ref{ref})
}

// DiscountDamage clears the places of the blocks that are wanted again,
// so that a writer of the same content sends them.
func (ws Wants) DiscountDamage(refs []content.Ref, held []bool) error {
	damage, err := ws.Damage()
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
func (ws Wants) Mend(ref content.Ref, block []byte) error {
	if ref.IsRecipe() {
		if err := ws.wantPieces(ref, block); err != nil {
			return err
		}
	}
	var b kv.Batch
	b.Delete(ws.wantedKey(ref))
	return ws.blocks().replaceBlock(&b, ref, block)
}

func (ws Wants) wantPieces(ref content.Ref, recipe []byte) error {
	var pieces, absent []content.Ref
	for p := range (content.Piece{Ref: ref}).Children(recipe) {
		pieces = append(pieces, p.Ref)
	}
	held, err := ws.blocks().Holds(pieces)
	if err != nil {
		return err
	}
	for i, piece := range pieces {
		if !held[i] {
			absent = append(absent, piece)
		}
	}
	return ws.WantAgain(absent)
}

func (ws Wants) supplyingKey() []byte { return append(ws.key(tableNotice), 's') }

// NoteSupplying records that a host is at work on what the volume wants.
func (ws Wants) NoteSupplying() error {
	var b kv.Batch
	b.Put(ws.supplyingKey(), volume.NewOrigin().Next().AppendKey(nil))
	return ws.store.Write(&b)
}

// Supplying returns something that each NoteSupplying changes, on any server.
func (ws Wants) Supplying() (string, error) {
	value, err := ws.store.Get(ws.supplyingKey())
	if errors.Is(err, kv.ErrNotFound) {
		err = nil
	}
	return string(value), err
}

func (ws Wants) want(refs []content.Ref, how []byte) error {
	const atOnce = 8192
	for some := range slices.Chunk(refs, atOnce) {
		if err := ws.custody().changeNotice(func(n *volume.Notice, b *kv.Batch) error {
			for _, ref := range some {
				b.Put(ws.wantedKey(ref), how)
			}
			n.Wanted = volume.Random()
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}
