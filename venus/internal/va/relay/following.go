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

// sendFollowing pays some of the debts. Those for versions that have been replaced come last.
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
	p := plan{space: space{room, v.Capacity(), v.Flushing()}, rewrites: s.View.Outbox.Rewrites()}
	p.at = s.View.Position()
	for _, replaced := range []bool{false, true} {
		var left int64
		for _, d := range debts {
			if p.rewrites[d.entry].Replaced == replaced {
				left += s.planInstalment(&p, d)
			}
		}
		if left > room {
			// What cannot all fit leaves room for small work, and for the wishes that come with it.
			p.leave = p.capacity / 4
		}
		if !p.empty() || len(p.unplaced) > 0 {
			break
		}
	}
	return s.carryOut(ctx, v, p)
}

// planInstalment adds to a bundle the next blocks of a debt that are on the VA, and notes those that
// are to be put there. It returns the bytes of all the latter.
func (s *sender) planInstalment(p *plan, d debt) (left int64) {
	e, blocks := d.entry, s.following.blocks(d)
	// The taker can pin a piece only by way of its recipe, so that comes first.
	slices.SortStableFunc(blocks, func(a, b content.Piece) int {
		return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(b.Size, a.Size))
	})
	l, sound := s.cargo.sort(blocks)
	if _, rewritten := p.rewrites[e]; rewritten && l.left > 0 && p.sparesRoom(l.left) {
		p.stall = cmp.Or(p.stall, errSpared(e))
		return 0
	} else if !sound || len(p.ops) == bundleOps || p.unplacedBytes >= dock.Batch {
		return l.left
	}
	p.await(e, l)
	rest := debt{e, e.Op().New.Content.Size}
	if i := slices.IndexFunc(blocks, func(b content.Piece) bool { return s.cargo.fates[b.Ref] == unplaced }); i >= 0 {
		rest.from = blocks[i].Offset
	}
	ready := slices.DeleteFunc(blocks, func(b content.Piece) bool { return b.Offset >= rest.from })
	if len(ready) == 0 && !rest.paid() {
		return l.left
	}
	instalment, _ := s.cargo.sort(ready)
	p.ops, p.debts = append(p.ops, carried{e.Op(), e.Path(), instalment.there}), append(p.debts, rest)
	if rest.paid() && !e.Op().Base.Content.IsHole() && !p.rewrites[e].Replaced {
		// The parts of the file that have not changed may be of use too.
		delete(s.cargo.wished, e.Op().New.Content)
	}
	return l.left
}
