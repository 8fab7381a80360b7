package conformance

import (
	"bytes"
	"errors"
	"fmt"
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
