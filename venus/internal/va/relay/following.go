package relay

import (
	"cmp"
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A debt is the content of an operation that has gone on the VA without it. The content
// follows in instalments, from the start of the file on. Meanwhile the entry keeps it pinned.
type debt struct {
	entry *outbox.Entry
	// from is the offset of the first blocks that the VA has yet to get.
	from int64
}

func (d debt) paid() bool { return d.from >= d.entry.Op().New.Content.Size }

// following lists the debts. It is safe for concurrent use.
type following struct {
	store  kv.Store
	outbox *outbox.Outbox

	mu   sync.Mutex
	from map[volume.ID]int64
}

func followingKey(op volume.ID) []byte { return op.AppendKey(table.Key(table.Following)) }

func openFollowing(o Options) (*following, error) {
	f := &following{store: o.Store, outbox: o.View.Outbox, from: map[volume.ID]int64{}}
	err := o.Store.Scan(table.Key(table.Following), kv.End(table.Key(table.Following)), func(key, value []byte) bool {
		from, _ := binary.Varint(value)
		f.from[volume.IDFromKey(key[1:])] = from
		return true
	})
	return f, err
}

// note changes some debts, and adds that to b for the caller to write.
func (f *following) note(debts []debt, b *kv.Batch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range debts {
		op := d.entry.Op().ID
		if d.paid() {
			delete(f.from, op)
			b.Delete(followingKey(op))
		} else {
			f.from[op] = d.from
			b.Put(followingKey(op), binary.AppendVarint(nil, d.from))
		}
	}
}

// forget drops the debts of some operations.
func (f *following) forget(gone func(volume.ID) bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	var b kv.Batch
	for op := range f.from {
		if gone(op) {
			delete(f.from, op)
			b.Delete(followingKey(op))
		}
	}
	if len(b.Changes) == 0 {
		return nil
	}
	return f.store.Write(&b)
}

// debts lists those that are still pending, the oldest first.
func (f *following) debts() (debts []debt) {
	f.mu.Lock()
	from := maps.Clone(f.from)
	f.mu.Unlock()
	if len(from) == 0 {
		return nil
	}
	for _, e := range f.outbox.Carried() {
		if offset, owed := from[e.Op().ID]; owed {
			debts = append(debts, debt{e, offset})
		}
	}
	return debts
}

// blocks returns those that are owed, in the order of the file but each recipe after its pieces.
func (f *following) blocks(d debt) []content.Piece {
	return slices.DeleteFunc(f.outbox.Blocks(d.entry), func(p content.Piece) bool { return p.Offset < d.from })
}

func (f *following) backlog() (b va.Backlog) {
	f.mu.Lock()
	from := maps.Clone(f.from)
	f.mu.Unlock()
	for op, offset := range from {
		if e := f.outbox.Find(op); e != nil {
			b.Changes++
			for _, p := range f.blocks(debt{e, offset}) {
				b.Bytes += int64(p.BlockSize())
			}
		}
	}
	return b
}

// sendFollowing works on the first debt that can be worked on. Versions that have been replaced come last.
func (s *sender) sendFollowing(ctx context.Context, v *dock.Visit) (bool, error) {
	if err := s.following.forget(func(op volume.ID) bool { return s.View.Outbox.Find(op) == nil }); err != nil {
		return false, err
	}
	debts := s.following.debts()
	if len(debts) == 0 {
		return false, nil
	}
	room, err := v.Room()
	if err != nil {
		return false, err
	}
	var stall error
	space, rewrites := space{room, v.Capacity(), v.Flushing()}, s.View.Outbox.Rewrites()
	for _, replaced := range []bool{false, true} {
		for _, d := range debts {
			rewrite, rewritten := rewrites[d.entry]
			if rewrite.Replaced != replaced {
				continue
			}
			blocks := s.following.blocks(d)
			l, sound := s.cargo.sort(blocks)
			if !sound {
				continue
			} else if rewritten && l.left > 0 && space.sparesRoom(l.left) {
				stall = cmp.Or(stall, errSpared(d.entry))
				continue
			}
			// What cannot all fit leaves room for small work, and for the wishes that come with it.
			var leave int64
			if l.left > room {
				leave = space.capacity / 4
			}
			return s.squeeze(ctx, v, d.entry.Op().ID, s.sendInstalment(v, d, blocks, leave))
		}
	}
	return false, stall
}

// sendInstalment records a bundle for the next blocks of a debt if they are on the VA, and else puts some there.
func (s *sender) sendInstalment(v *dock.Visit, d debt, blocks []content.Piece, leave int64) error {
	// The taker can pin a piece only by way of its recipe, so that comes first.
	slices.SortStableFunc(blocks, func(a, b content.Piece) int {
		return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(b.Size, a.Size))
	})
	end := d.entry.Op().New.Content.Size
	if i := slices.IndexFunc(blocks, func(p content.Piece) bool { return s.cargo.fates[p.Ref] == unplaced }); i >= 0 {
		end = blocks[i].Offset
	}
	ready := slices.DeleteFunc(slices.Clone(blocks), func(p content.Piece) bool { return p.Offset >= end })
	if len(ready) == 0 && len(blocks) > 0 {
		l, _ := s.cargo.sort(blocks)
		return s.cargo.place(v, l.lacking, leave)
	}
	l, _ := s.cargo.sort(ready)
	p := plan{debts: []debt{{d.entry, end}}}
	p.at, p.ops = s.View.Position(), []carried{{d.entry.Op(), d.entry.Path(), l.there}}
	if p.debts[0].paid() {
		// The parts of the file that have not changed may be of use too.
		delete(s.cargo.wished, d.entry.Op().New.Content)
	}
	return s.send(v, p)
}
