package conformance

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

func historyCostsAboutWhatChanged(t *testing.T, s subject) {
	const count, size = 20, content.ChunkSize
	one, other := newVolume(t, s)
	versions, creations := [][]byte{noise(0, size)}, []*volume.Op{}
	for i := 1; i < count; i++ {
		edited := slices.Clone(versions[i-1])
		copy(edited[i*4096:], noise(i, 500))
		versions = append(versions, edited)
	}
	sparse := make([]byte, size)
	copy(sparse[8192:], noise(count, 4096))
	versions = append(versions, sparse)
	var older content.Ref
	for i, version := range versions {
		in, ref := []*home.Volume{one, other}[i%2].Blocks.Intake(), content.ChunkRef(version)
		check(t, errors.Join(in.Take(ref, version, older), in.Flush()))
		older, creations = ref, append(creations, creation(fmt.Sprint(i), ref))
	}
	commit(t, one, creations...)
	wantKept := func(kept [][]byte) {
		t.Helper()
		for i, version := range kept {
			got, err := other.Blocks.Block(content.Piece{Ref: content.ChunkRef(version)})
			if err != nil || !bytes.Equal(got, version) {
				t.Fatalf("version %d of %d: %v", i, len(kept), err)
			}
		}
		if used, err := other.Blocks.Usage(); used != int64(len(kept)*size) || err != nil {
			t.Errorf("the quota counts %d bytes (%v) for %d chunks", used, err, len(kept))
		}
		if s.size() > size*3/2 {
			t.Errorf("%d versions of one chunk take %d bytes", len(kept), s.size())
		}
	}
	wantKept(versions)

	// Several of the versions that stay rest on those that go.
	const gone = 9
	for _, made := range creations[:gone] {
		commit(t, one, removal(made))
	}
	collectAll(t, one)
	_, err := s.reclaim(t.Context())
	check(t, err)
	wantKept(versions[gone:])
}

// The garbage has more deltas than one section deletes. Before each section in turn, a sender comes to rely on one.
func deltasNeverOutlastTheirBases(t *testing.T, s subject) {
	const size, wanted = 4000, 0b1010101
	count, moments := 1100, []int{1, 2, 3, 4}
	if !s.one.Alone() {
		// So many would take seconds there.
		count, moments = 100, []int{2}
	}
	log, store := noise(0, size+count), &interrupted{Shared: s.one}
	for _, moment := range moments {
		check(t, home.Purge(t.Context(), s.one, prefix))
		v, _ := newVolume(t, subject{one: store, other: store})
		in, refs := v.Blocks.Intake(), []content.Ref{{}}
		for i := range count {
			refs = append(refs, content.ChunkRef(log[:size+i]))
			check(t, in.Take(refs[i+1], log[:size+i], refs[i]))
		}
		check(t, in.Flush())
		sections, spared := 0, false
		wantWhole := func() {
			held := slices.Collect(maps.Keys(blocksOf(t, s.one, v)))
			for i, got := range v.Blocks.ReadAll(held) {
				if got.Err != nil || !held[i].Matches(got.Value) {
					t.Fatalf("after %d sections, %v is held but gives %v", sections, held[i], got.Err)
				}
			}
		}
		store.between = func() {
			wantWhole()
			sections++
			if sections == moment {
				held, err := v.Blocks.Spare(refs[wanted+1:][:1])
				check(t, err)
				spared = held[0]
			}
		}
		collectAll(t, v)
		store.between = nil
		wantWhole()
		if held := blocksOf(t, s.one, v); held[refs[wanted+1]] != spared || len(held) > 5 {
			t.Errorf("%d blocks stay, and the one that was asked for at section %d was spared: %v", len(held), moment, spared)
		}
	}
}
