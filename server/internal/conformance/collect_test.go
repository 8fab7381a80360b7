package conformance

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// collect goes on beside more work, and may be cut off anywhere.
func (h *history) collect() {
	ctx, cut := context.WithCancel(h.Context())
	defer cut()
	h.store.between = func() {
		if h.work(); h.random.IntN(25) == 0 {
			cut()
		}
	}
	from, before := max(0, len(h.trees)-1-h.random.IntN(3)*h.random.IntN(6)), int(h.writer.Horizon())
	now := time.Now()
	_, err := h.collector.Retention.Collect(ctx, home.CollectOptions{Now: now, History: now.Sub(h.times[from])})
	if h.store.between = nil; !errors.Is(err, context.Canceled) {
		check(h, err)
	}
	if check(h, h.writer.Refresh()); h.pin >= 0 {
		from = min(from, h.pin)
	}
	if horizon := int(h.writer.Horizon()); horizon > max(from, before) {
		h.Fatalf("the horizon went from %d to %d, past %d", before, horizon, from)
	}
	h.verify()
}

// verify returns the blocks that the kept states and the cache lead to.
func (h *history) verify() map[content.Ref]bool {
	head := uint64(len(h.trees) - 1)
	files, named := slices.Clone(h.entrusted), h.snapshots(head)
	for seq, want := range h.trees {
		if _, err := h.writer.At(uint64(seq)); errors.Is(err, home.ErrCollected) && !slices.Contains(named, uint64(seq)) {
			continue
		} else if got := h.read(volume.Numbered(uint64(seq)).Of(volume.Root)); !maps.Equal(got, want) {
			h.Fatalf("state %d has become %v, from %v", seq, got, want)
		}
		files = slices.AppendSeq(files, maps.Values(want))
	}
	for seq := h.writer.Horizon() + 1; seq <= head; seq++ {
		_, err := h.writer.Entry(seq)
		check(h, err)
	}
	for at := range h.trees[head] {
		h.verifyVersions(path.Clean(at))
	}
	check(h, h.writer.Verify(h.Context(), func(path, problem string) { h.Errorf("%s: %s", path, problem) }))
	held, size := blocksOf(h.T, h.store, h.writer), int64(0)
	for ref := range held {
		size += int64(ref.BlockSize())
	}
	// Whatever is held must be whole, since a commit may name it.
	h.reach(slices.Collect(maps.Keys(held)))
	if used, err := h.writer.Blocks.Usage(); used != size || err != nil {
		h.Fatalf("%d bytes are counted (%v), and %d held", used, err, size)
	}
	return h.reach(files)
}

func (h *history) verifyVersions(at string) {
	versions, err := h.writer.Now().History(at, 99)
	check(h, err)
	for _, v := range versions {
		_, err := h.writer.At(v.Seq)
		if v.Node != nil && (err != nil || h.trees[v.Seq][v.Path] != v.Node.Content) {
			h.Fatalf("%s is said to have been %v at %d (%v)", v.Path, v.Node.Content, v.Seq, err)
		}
	}
}

func (h *history) reach(files []content.Ref) map[content.Ref]bool {
	reached := map[content.Ref]bool{}
	for len(files) > 0 {
		ref := files[0]
		if files = files[1:]; ref.IsHole() || reached[ref] {
			continue
		}
		block, err := h.writer.Blocks.Block(content.Piece{Ref: ref})
		if reached[ref] = true; err != nil || !ref.Matches(block) {
			h.Fatalf("block %v: %v", ref, err)
		} else if ref.IsRecipe() {
			for piece := range (content.Piece{Ref: ref}).Children(block) {
				files = append(files, piece.Ref)
			}
		}
	}
	return reached
}

// collectTheRest comes when the pin has run out, and must leave only the present and the snapshots.
func (h *history) collectTheRest() {
	later := home.CollectOptions{Now: time.Now().Add(home.PinLife)}
	collected, err := h.collector.Retention.Collect(h.Context(), later)
	check(h, errors.Join(err, h.writer.Refresh()))
	h.entrusted = nil
	if needed, held := h.verify(), blocksOf(h.T, h.store, h.writer); !maps.Equal(needed, held) || int(collected.Horizon) != len(h.trees)-1 {
		h.Errorf("%d blocks are held from state %d on, and %d needed", len(held), collected.Horizon, len(needed))
	}
	if again, err := h.collector.Retention.Collect(h.Context(), later); again.Versions+again.Blocks > 0 || err != nil {
		h.Errorf("a second collection gave %+v, %v", again, err)
	}
}
