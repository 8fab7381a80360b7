package golden

import (
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type blocks map[content.Ref][]byte

func (b blocks) Has(ref content.Ref) bool   { return b[ref] != nil }
func (b blocks) Sound(ref content.Ref) bool { return ref.Matches(b[ref]) }

func (b blocks) Get(p content.Piece) ([]byte, error) {
	if !b.Sound(p.Ref) {
		return nil, kv.ErrNotFound
	}
	return b[p.Ref], nil
}

var (
	head    = strings.Repeat("h", content.ChunkSize)
	headRef = content.ChunkRef([]byte(head))
)

// keeping returns copies of files that share their first chunk, one for each ending.
func keeping(t *testing.T, endings ...string) (c *Copies, cached blocks, files []content.Ref) {
	log, err := seglog.Open(faultdisk.New(1), seglog.Options{SegmentSize: 64 << 10})
	must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	cached = blocks{}
	c, err = Open(log, cached, "here")
	must(t, err)
	for _, ending := range endings {
		sums, err := content.Split(strings.NewReader(head+ending), func(ref content.Ref, block []byte) error {
			cached[ref] = append([]byte(nil), block...)
			return nil
		})
		must(t, err)
		must(t, c.Add([]Copy{{File: sums.Ref}}))
		files = append(files, sums.Ref)
	}
	return c, cached, files
}

func TestSharedChunkStaysUntilItsLastFileIsDropped(t *testing.T) {
	c, _, _ := keeping(t, "a", "b")
	const ownBytes = 1 + 2*content.DigestSize
	for left := int64(2); left > 0; left-- {
		if want := content.ChunkSize + left*ownBytes; !c.Has(headRef) || c.Bytes() != want {
			t.Fatalf("%d files retain %d bytes, not %d", left, c.Bytes(), want)
		}
		must(t, c.Drop(c.All()[:1]))
	}
	if c.Has(headRef) || c.Bytes() != 0 {
		t.Errorf("no file retains %d bytes", c.Bytes())
	}
}

func TestCopyThatIsPromisedAgainOutlastsTheDropOfItsEarlierPromise(t *testing.T) {
	c, _, files := keeping(t, "a")
	earlier := c.All()
	must(t, c.Add([]Copy{{File: files[0]}}))
	must(t, c.Drop(earlier))
	if !c.Lists(files[0]) {
		t.Error("the copy has gone")
	}
}

func TestCopyWithoutItsRecipeKeepsItsChunksAndLacksUntilThatIsBack(t *testing.T) {
	first, cached, files := keeping(t, "a")
	file, recipe := files[0], cached[files[0]]
	delete(cached, file)
	c, err := Open(first.store, cached, "here")
	must(t, err)
	must(t, c.Inspect(t.Context()))
	if c.Keeper() != first.Keeper() || !c.Has(headRef) || c.Promises()[file] != volume.Lacking {
		t.Fatalf("keeper %v has the promises %v", c.Keeper(), c.Promises())
	}
	cached[file] = recipe
	c.Doubt()
	must(t, c.Inspect(t.Context()))
	if c.Lacks(file) {
		t.Error("the mended copy still lacks")
	}
}

func TestVerifyingFindsAChunkWithWrongBytes(t *testing.T) {
	c, cached, files := keeping(t, "a", "b")
	cached[content.ChunkRef([]byte("b"))] = []byte("x")
	for _, file := range files {
		must(t, c.Verify(t.Context(), file))
	}
	must(t, c.Inspect(t.Context()))
	if c.Lacks(files[0]) || !c.Lacks(files[1]) {
		t.Errorf("the promises are %v", c.Promises())
	}
}
