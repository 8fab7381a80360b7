package tree

import (
	"log/slog"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/venus/internal/store"
)

func TestOriginsWhoseHashesCollideKeepTheirOwnInodeNumbers(t *testing.T) {
	s, err := store.Open(t.TempDir(), faultdisk.New(1), 1<<20, slog.New(slog.DiscardHandler))
	must(t, err)
	defer func() { must(t, s.Close()) }()
	// Among so many, some pairs share 29 bits of any hash.
	ids := make([]volume.ID, 100_000)
	numbers, owners, first := map[volume.ID]uint64{}, map[uint64]bool{}, newInodes(s)
	for i := range ids {
		ids[i] = volume.ID{Origin: volume.Random(), Counter: 1}
		numbers[ids[i]] = first.of(ids[i])
		owners[numbers[ids[i]]] = true
	}
	if len(owners) != len(ids) {
		t.Errorf("%d nodes have %d numbers", len(ids), len(owners))
	}
	remounted := newInodes(s)
	for _, id := range slices.Backward(ids) {
		if got := remounted.of(id); got != numbers[id] || got >= 1<<53 {
			t.Fatalf("%v has the number %d, and had %d", id, got, numbers[id])
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
