package protocol

import (
	"errors"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sums"
)

// These are the faults that the random worlds leave out, since they go beyond what checksums are for.

// filled returns a world in which every site has something in its first block.
func filled(t *testing.T, sites, checksums int) *world {
	w := newWorld(t, 1, sites, checksums)
	w.tend()
	for site, h := range w.hosts {
		for w.history[site][w.confirmed[site]][0].content == "" {
			must(t, w.do(h, write))
		}
	}
	return w
}

// do runs a job to its end, and returns its error.
func (w *world) do(h *host, work func(*host) error) (err error) {
	w.start(h, "test", func(h *host) error {
		err = work(h)
		return nil
	})
	w.drain()
	return err
}

func (w *world) replace(site int) *host {
	w.destroy(site, false)
	w.hosts[site] = w.boot(site, faultdisk.New(0), true)
	return w.hosts[site]
}

func TestOldCopyOfAFolderIsRefused(t *testing.T) {
	for _, committed := range []bool{true, false} {
		w := filled(t, 3, 1)
		original := w.hosts[0]
		copied := w.boot(0, original.disk.Reboot(), false)
		w.zombies = append(w.zombies, copied)
		if w.start(original, "rounds", write); committed {
			w.drain()
		} else {
			// Both others have logged the round, and the copy will give its own the same number.
			w.deliver(0, false)
			w.deliver(0, false)
		}
		waiting, history := w.flying, w.history[0][original.node.NextVersion()-1]
		w.flying = nil
		if refusal, ok := errors.AsType[*Refusal](w.do(copied, write)); !ok || refusal.Reason != sitepb.State_ROLLED_BACK {
			t.Errorf("committed %v: got %v", committed, refusal)
		}
		w.flying, w.history[0][original.node.NextVersion()-1] = waiting, history
		w.drain()
		w.checkInvariants()
	}
}

func TestWrongChecksumIsPassedOverAndScrubbed(t *testing.T) {
	w := filled(t, 4, 2)
	group := w.layout.Group(0, 0)
	keeper := w.hosts[w.layout.Site(w.layout.Data, group)]
	b, err := keeper.node.sums.Get(group)
	must(t, err)
	b.Content = append(b.Content, make([]byte, 60)...)
	b.Content[59] = 1
	must(t, keeper.node.saveSums([]*sums.Block{b}))
	must(t, w.do(w.replace(0), repair))
	var total Tally
	must(t, w.do(keeper, func(h *host) error { return h.node.ScrubSums(t.Context(), total.Add) }))
	if total.Damaged != 1 || total.Repaired != 1 {
		t.Errorf("the scrub counted %+v", total)
	}
	w.heal()
}

func TestGroupBeyondRepairCostsOnlyItsOwnBlocks(t *testing.T) {
	w := filled(t, 3, 1)
	group := w.layout.Group(1, 0)
	neighbour := 2 - w.layout.Site(w.layout.Data, group)
	for block := w.layout.Block(neighbour, group); w.history[neighbour][w.confirmed[neighbour]][block].version == 0; {
		must(t, w.do(w.hosts[neighbour], write))
	}
	w.hosts[1].rotten[w.history[1][w.confirmed[1]][0].content] = true
	h := w.replace(neighbour)
	if few, ok := errors.AsType[*TooFewError](w.do(h, repair)); !ok || !few.Damage() || !slices.Equal(few.Groups, []uint64{group}) || !h.node.Restoring() {
		t.Fatalf("got %v", few)
	}
	w.salvage = true
	must(t, w.do(h, repair))
	// Once both lost blocks are written again, the group is as good as any.
	for range 40 {
		for _, h := range w.hosts {
			_ = w.do(h, write)
		}
	}
	w.heal()
}

func TestChecksumThatCannotBeRebuiltDoesNotHoldUpTheRest(t *testing.T) {
	w := filled(t, 3, 1)
	w.hosts[1].rotten[w.history[1][w.confirmed[1]][0].content] = true
	h := w.replace(w.layout.Site(w.layout.Data, w.layout.Group(1, 0)))
	err := w.do(h, repair)
	if own := h.node.Standings()[h.site].Progress; err == nil || own.Rebuilding || !own.Flawed {
		t.Errorf("got %v, and %v", err, own)
	}
}
