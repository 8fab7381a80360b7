package home

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// ErrOverQuota says that blocks would take a volume past its Intake's Quota.
var ErrOverQuota = errors.New("the volume is over its quota")

const (
	// An intake stores its blocks once it has nearBatch bytes of them. A store on
	// other machines gets farBatch at a time, while all intakes have less than mostBuffered.
	nearBatch    = 1 << 20
	farBatch     = 8 << 20
	mostBuffered = 128 << 20
	// blockOverhead makes small blocks count, and so bounds a receipt.
	blockOverhead = 1 << 10
)

var buffered atomic.Int64

// An Intake stores blocks in batches, within a quota. It is safe for concurrent use, and must be flushed in the end.
type Intake struct {
	// Quota, unless zero, is the most that the volume's Usage may become.
	Quota int64
	to    Blocks

	mu     sync.Mutex
	refs   []content.Ref
	blocks map[content.Ref][]byte
	forms  map[content.Ref]lineage.Form
	sums   []kv.Change
	size   int64
}

// Intake returns an empty one.
func (bs Blocks) Intake() *Intake {
	return &Intake{to: bs, blocks: map[content.Ref][]byte{}, forms: map[content.Ref]lineage.Form{}}
}

// Log returns that of the volume which takes the blocks.
func (in *Intake) Log() *Log { return in.to.log }

// Put takes a copy of a block that the caller has hashed. A recipe is stored only
// after its pieces, and else passed over, so holding a block means holding all under it.
func (in *Intake) Put(ref content.Ref, block []byte) error {
	return in.Take(ref, bytes.Clone(block), content.Ref{})
}

// Take is Put for a block that the caller will not change. Older, unless it is zero,
// is a chunk that the block is an edit of. The block may then be stored as a delta.
func (in *Intake) Take(ref content.Ref, block []byte, older content.Ref) error {
	if ref.IsRecipe() {
		older = in.to.log.recipes.Swap(ref, block)
	}
	form := lineage.After(older, ref, block, in.formsOf)
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.blocks[ref] != nil || ref.IsHole() {
		return nil
	}
	in.refs, in.blocks[ref], in.forms[ref] = append(in.refs, ref), block, form
	size := int64(len(block) + blockOverhead)
	in.size += size
	total := buffered.Add(size)
	if in.size >= farBatch || in.size >= nearBatch && (in.to.log.shared.Alone() || total > mostBuffered) {
		return in.flush()
	}
	return nil
}

// formsOf is a lineage.Getter that also knows the blocks that have not been stored yet.
func (in *Intake) formsOf(refs []content.Ref) []kv.Got {
	got := make([]kv.Got, len(refs))
	for i, ref := range refs {
		in.mu.Lock()
		got[i].Value = in.forms[ref].Data
		in.mu.Unlock()
		if got[i].Value == nil {
			got[i] = in.to.forms(refs[i : i+1])[0]
		}
	}
	return got
}

// SetSHA1 is Blocks.SetSHA1, with the next batch.
func (in *Intake) SetSHA1(ref content.Ref, sum content.SHA1) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.sums = append(in.sums, kv.Change{Action: kv.Put, Key: in.to.sumKey(ref), Value: sum[:]})
	return nil
}

// Block is Blocks.Block, also for a block that has not been stored yet.
func (in *Intake) Block(p content.Piece) ([]byte, error) {
	in.mu.Lock()
	block := in.blocks[p.Ref]
	in.mu.Unlock()
	if block != nil {
		return block, nil
	}
	return in.to.Block(p)
}

// Flush stores what has been put, or as much of it as the quota allows. If it fails, the rest is dropped.
func (in *Intake) Flush() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.flush()
}

func (in *Intake) flush() error {
	defer func() {
		buffered.Add(-in.size)
		clear(in.blocks)
		clear(in.forms)
		in.refs, in.sums, in.size = in.refs[:0], nil, 0
	}()
	if len(in.refs)+len(in.sums) == 0 {
		return nil
	}
	staged, early, err := in.stage()
	if err != nil {
		return err
	}
	return in.to.log.locked(func(s *section) error {
		chosen, err := in.choose(s.blocks(), staged)
		if err != nil {
			return err
		}
		b := kv.Batch{Changes: in.sums}
		bases, err := in.putFresh(s.blocks(), &b, chosen.fresh, staged)
		if err != nil {
			return err
		}
		// The receipt tells a running collection that the bases are in use.
		s.blocks().acknowledge(&b, chosen.after, append(chosen.held, bases...))
		if err := s.store.Write(&b); err != nil || !chosen.overQuota && !early.overQuota {
			return err
		}
		return ErrOverQuota
	})
}

// putFresh adds blocks to b, and returns the stored blocks that they rest on. Since a delta
// was made, its base may have been collected, or stored anew at another depth. It then does without.
func (in *Intake) putFresh(
	bs Blocks, b *kv.Batch, fresh []content.Ref, staged map[content.Ref]kv.Change,
) ([]content.Ref, error) {
	var bases []content.Ref
	for _, ref := range fresh {
		if form := in.forms[ref]; form.Depth() > 0 {
			bases = append(bases, form.Base)
		}
	}
	held, errHeld := bs.Holds(bases)
	stored, errDepths := bs.depths(bases)
	if err := cmp.Or(errHeld, errDepths); err != nil {
		return nil, err
	}
	depths := map[content.Ref]int{}
	var kept []content.Ref
	for i, base := range bases {
		if held[i] {
			depths[base], kept = stored[base], append(kept, base)
		}
	}
	for _, ref := range fresh {
		form := in.forms[ref]
		below, there := depths[form.Base]
		switch {
		case form.Depth() == 0:
			b.Changes = append(b.Changes, staged[ref])
		case there && below < form.Depth():
			b.Changes = append(b.Changes, staged[ref])
			b.Put(bs.linkKey(ref), form.Encode())
		default:
			form = lineage.Alone(in.blocks[ref])
			bs.putForm(b, ref, form)
		}
		depths[ref] = form.Depth()
	}
	return kept, nil
}

// stage returns the changes that store the blocks. It spares a store on other machines those that seem unwanted.
func (in *Intake) stage() (staged map[content.Ref]kv.Change, early choice, err error) {
	if early.fresh = in.refs; !in.to.log.shared.Alone() {
		if early, err = in.choose(in.to, nil); err != nil {
			return nil, early, err
		}
	}
	var b kv.Batch
	for _, ref := range early.fresh {
		b.PutBlob(in.to.blockKey(ref), in.forms[ref].Data)
	}
	err = in.to.log.shared.Stage(&b)
	staged = make(map[content.Ref]kv.Change, len(early.fresh))
	for i, ref := range early.fresh {
		staged[ref] = b.Changes[i]
	}
	return staged, early, err
}

// A choice is what becomes of a batch.
type choice struct {
	// fresh are the blocks to store, and held all of the batch that the volume then has.
	fresh, held []content.Ref
	after       ledger
	overQuota   bool
}

// choose takes no block but those that are staged, unless that is nil.
func (in *Intake) choose(bs Blocks, staged map[content.Ref]kv.Change) (c choice, err error) {
	asked := slices.Clone(in.refs)
	for _, ref := range in.refs {
		asked = append(asked, slices.DeleteFunc(in.piecesOf(ref), func(piece content.Ref) bool { return in.blocks[piece] != nil })...)
	}
	answers, err := bs.Holds(asked)
	if err != nil {
		return c, err
	} else if c.after, err = bs.ledger(); err != nil {
		return c, err
	}
	held := make(map[content.Ref]bool, len(asked))
	for i, ref := range asked {
		held[ref] = answers[i]
	}
	for _, ref := range in.refs {
		_, ready := staged[ref]
		switch size := int64(ref.BlockSize()); {
		case held[ref]:
		case staged != nil && !ready || slices.ContainsFunc(in.piecesOf(ref), func(piece content.Ref) bool { return !held[piece] }):
			continue
		case in.Quota > 0 && c.after.bytes+size > in.Quota:
			c.overQuota = true
			return c, nil
		default:
			c.fresh, held[ref] = append(c.fresh, ref), true
			c.after.bytes += size
		}
		c.held = append(c.held, ref)
	}
	return c, nil
}

func (in *Intake) piecesOf(ref content.Ref) (pieces []content.Ref) {
	if ref.IsRecipe() {
		for piece := range (content.Piece{Ref: ref}).Children(in.blocks[ref]) {
			pieces = append(pieces, piece.Ref)
		}
	}
	return pieces
}
