package home

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// ErrUnsure says that a collection has left all content, since it could not tell which is in use.
var ErrUnsure = errors.New("the list of a file's chunks is damaged, so no content was freed; run cfs check --repair")

// marks is the content that is in use.
type marks struct {
	// chunks has the starts of their digests. If two agree, the worst is that garbage stays.
	chunks map[uint64]struct{}
	// recipes says of each whether its pieces have been marked, or are about to be.
	recipes map[content.Ref]bool
	unread  []content.Ref
	// links has those of the deltas that were garbage when they were seen. One that is marked after all needs its base.
	links map[content.Ref]lineage.Link
	// seen is the last entry and the last receipt that have been marked.
	seen cut
}

func newMarks(seen cut) *marks {
	return &marks{
		chunks: map[uint64]struct{}{}, recipes: map[content.Ref]bool{}, links: map[content.Ref]lineage.Link{}, seen: seen,
	}
}

func startOf(ref content.Ref) uint64 { return binary.LittleEndian.Uint64(ref.Digest[:]) }

func (m *marks) has(ref content.Ref) (marked bool) {
	if ref.IsRecipe() {
		_, marked = m.recipes[ref]
	} else {
		_, marked = m.chunks[startOf(ref)]
	}
	return marked
}

// add marks a block and its bases. The blocks under it follow at the next descend.
func (m *marks) add(ref content.Ref) {
	switch {
	case ref.IsHole():
	case !ref.IsRecipe():
		m.chunks[startOf(ref)] = struct{}{}
	case !m.recipes[ref]:
		m.recipes[ref], m.unread = true, append(m.unread, ref)
	}
	if link, ok := m.links[ref]; ok {
		delete(m.links, ref)
		m.add(link.Base)
	}
}

func (m *marks) descend(p part) error {
	const atOnce = 64
	for len(m.unread) > 0 {
		some := m.unread[:min(atOnce, len(m.unread))]
		m.unread = m.unread[len(some):]
		for i, got := range p.blocks().ReadAll(some) {
			if err := m.open(p, some[i], got); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *marks) open(p part, recipe content.Ref, got kv.Got) error {
	switch {
	case got.Err == nil && recipe.Matches(got.Value):
		for piece := range (content.Piece{Ref: recipe}).Children(got.Value) {
			m.add(piece.Ref)
		}
		return nil
	case errors.Is(got.Err, kv.ErrNotFound):
		// It is with a host. If it comes, or has just come, a receipt says so.
		keepers, errKeepers := p.custody().Keepers(recipe)
		come, errCome := p.blocks().HasBlock(recipe)
		if err := cmp.Or(errKeepers, errCome); err != nil || come || len(keepers) > 0 {
			m.recipes[recipe] = false
			return err
		}
	case got.Err != nil && !errors.Is(got.Err, kv.ErrDamaged):
		return got.Err
	}
	return fmt.Errorf("%w (%v)", ErrUnsure, recipe)
}

// catchUp marks what has been committed up to head, and all that has been received, but reads no recipe.
func (m *marks) catchUp(p part, head uint64) error {
	for ; m.seen.seq < head; m.seen.seq++ {
		entry, err := State{p, m.seen.seq + 1, true}.entry()
		if err != nil {
			return err
		}
		for _, n := range entry.Nodes {
			if n.MergedInto.IsZero() {
				m.add(n.Content)
			}
		}
	}
	var malformed error
	unseen := p.numbered(tableReceipts, m.seen.receipts+1)
	err := p.store.Scan(unseen, kv.End(p.key(tableReceipts)), func(key, value []byte) bool {
		var refs []content.Ref
		refs, malformed = decodeReceipt(value)
		for _, ref := range refs {
			m.add(ref)
		}
		m.seen.receipts = numberOf(key)
		return malformed == nil
	})
	return cmp.Or(err, malformed)
}
