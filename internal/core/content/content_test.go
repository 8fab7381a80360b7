package content

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/zeebo/blake3"
	"pgregory.net/rapid"
)

// blocks is a store that counts how often each block is kept.
type blocks struct {
	data  map[Ref][]byte
	kept  map[Ref]int
	loads int
}

func newBlocks() *blocks { return &blocks{data: map[Ref][]byte{}, kept: map[Ref]int{}} }

func (b *blocks) save(r Ref, block []byte) error {
	if !r.Matches(block) {
		return ErrMismatch
	}
	b.data[r] = bytes.Clone(block)
	return nil
}

func (b *blocks) Keep(r Ref, block []byte) error {
	b.kept[r]++
	return b.save(r, block)
}

func (b *blocks) Release(r Ref) {
	if b.kept[r]--; b.kept[r] == 0 {
		delete(b.kept, r)
	}
}

func (b *blocks) load(p Piece) ([]byte, error) {
	b.loads++
	if block, ok := b.data[p.Ref]; ok {
		return block, nil
	}
	return nil, errors.New("no such block")
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

type failer interface{ Fatal(...any) }

func check(t failer, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func TestSmallFileHasItsPlainHashes(t *testing.T) {
	data := noise(1, ChunkSize)
	sums, err := Split(bytes.NewReader(data), Discard)
	check(t, err)
	if sums.Ref != (Ref{ChunkSize, blake3.Sum256(data)}) || sums.SHA1 != sha1.Sum(data) {
		t.Fatalf("got %v", sums)
	}
}

func TestRecipeIsNotTheChunkWithItsBytes(t *testing.T) {
	store := newBlocks()
	sums, err := Split(bytes.NewReader(noise(1, ChunkSize+1)), store.save)
	check(t, err)
	recipe := store.data[sums.Ref]
	if ChunkRef(recipe).Digest == sums.Ref.Digest {
		t.Fatal("a file that holds a recipe has the recipe's digest")
	}
	if (Ref{ChunkSize + 2, sums.Ref.Digest}).Matches(recipe) {
		t.Fatal("a recipe matches under another size")
	}
}

func TestDraftAgreesWithPlainBytes(t *testing.T) {
	place := rapid.Custom(func(t *rapid.T) int {
		return max(0, rapid.IntRange(0, 3).Draw(t, "chunk")*ChunkSize+rapid.SampledFrom([]int{0, 0, -1, 1, 5000}).Draw(t, "by"))
	})
	rapid.Check(t, func(t *rapid.T) {
		store := newBlocks()
		other := noise(99, place.Draw(t, "other"))
		clear(other[min(ChunkSize, len(other)):min(2*ChunkSize, len(other))])
		source, _ := Split(bytes.NewReader(other), store.save)
		var model []byte
		draft := NewDraft(Ref{}, store)
		resize := func(size int) { model = append(model, make([]byte, max(0, size-len(model)))...)[:size] }
		for step := range rapid.IntRange(1, 12).Draw(t, "steps") {
			at, length := place.Draw(t, "at"), place.Draw(t, "length")/2
			switch rapid.IntRange(0, 7).Draw(t, "action") {
			case 0, 1:
				data := noise(uint64(step), length+1)
				check(t, draft.WriteAt(data, int64(at), store.load))
				resize(max(len(model), at+len(data)))
				copy(model[at:], data)
			case 2:
				check(t, draft.Truncate(int64(at), store.load))
				resize(at)
			case 3:
				check(t, draft.Zero(int64(at), int64(2*length), store.load))
				clear(model[min(at, len(model)):min(at+2*length, len(model))])
			case 4:
				check(t, draft.Spill())
			case 5:
				ref, err := draft.Commit()
				check(t, err)
				draft.Close()
				draft = NewDraft(ref, store)
			case 6, 7:
				from := rapid.SampledFrom([]int{at, 0, ChunkSize}).Draw(t, "from")
				if length = min(2*length, len(other)-from); length <= 0 {
					continue
				}
				n, err := draft.Share(source.Ref, int64(from), int64(length), int64(at), store.load, store.load)
				check(t, err)
				if n > 0 {
					resize(max(len(model), at+int(n)))
					copy(model[at:], other[from:from+int(n)])
				}
			}
		}
		got := make([]byte, len(model)+1)
		n, err := draft.ReadAt(got, 0, store.load)
		check(t, err)
		ref, err := draft.Commit()
		check(t, err)
		want, _ := Split(bytes.NewReader(model), Discard)
		var copied bytes.Buffer
		check(t, Copy(&copied, ref, store.load))
		if !bytes.Equal(got[:n], model) || ref != want.Ref || !bytes.Equal(copied.Bytes(), model) {
			t.Fatalf("the draft is %v, the model %v", ref, want.Ref)
		}
		if draft.Close(); len(store.kept) > 0 {
			t.Fatalf("still kept: %v", store.kept)
		}
	})
}

func TestNestedRecipesDoNotDependOnTheOrderOfEdits(t *testing.T) {
	const span = ChunkSize * Fanout
	rapid.Check(t, func(t *rapid.T) {
		store, marks := newBlocks(), map[int64]bool{}
		var ref Ref
		for range rapid.IntRange(1, 6).Draw(t, "steps") {
			at := rapid.SampledFrom([]int64{0, 1, 2, Fanout}).Draw(t, "span")*span +
				rapid.SampledFrom([]int64{0, 1, ChunkSize, span - 1}).Draw(t, "by")
			draft := NewDraft(ref, store)
			if rapid.Bool().Draw(t, "write") {
				check(t, draft.WriteAt([]byte{1}, at, store.load))
				marks[at] = true
			} else {
				check(t, draft.Truncate(at, store.load))
				for mark := range marks {
					marks[mark] = marks[mark] && mark < at
				}
			}
			var err error
			ref, err = draft.Commit()
			check(t, err)
		}
		direct := NewDraft(Ref{}, store)
		check(t, direct.Truncate(ref.Size, store.load))
		for mark, set := range marks {
			if set {
				check(t, direct.WriteAt([]byte{1}, mark, store.load))
			}
		}
		if want, err := direct.Commit(); err != nil || want != ref {
			t.Fatalf("got %v, want %v (%v)", ref, want, err)
		}
	})
}

func TestEditingAHugeFileCostsOnePath(t *testing.T) {
	store := newBlocks()
	draft := NewDraft(Ref{}, store)
	for i := range int64(16) {
		check(t, draft.WriteAt(noise(uint64(i), 10), i<<40, store.load))
	}
	base, err := draft.Commit()
	check(t, err)

	draft, store.loads = NewDraft(base, store), 0
	check(t, draft.WriteAt([]byte("x"), 7<<40, store.load))
	ref, err := draft.Commit()
	check(t, err)
	if store.loads != 4 {
		t.Errorf("loaded %d blocks, want three recipes and a chunk", store.loads)
	}
	if changed := Changed(ref, base, store.load); len(changed) != 4 || changed[3].Ref != ref {
		t.Errorf("changed: %v", changed)
	}
	if at, err := NewDraft(ref, store).Find(ChunkSize, false, store.load); err != nil || at != 1<<40 {
		t.Errorf("the next data is at %d (%v)", at, err)
	}
}

func TestSharingAWholeFileInStepsLoadsOnlyTheRecipesAtTheirEnds(t *testing.T) {
	const size, step = 20<<30 + 5, 3 << 30
	store := newBlocks()
	draft := NewDraft(Ref{}, store)
	for at := int64(size - 1); at > 0; at -= 200 << 20 {
		check(t, draft.WriteAt([]byte{1}, at, store.load))
	}
	source, err := draft.Commit()
	check(t, err)

	draft, store.loads = NewDraft(Ref{}, store), 0
	for at := int64(0); at < size; {
		n, err := draft.Share(source, at, min(step, size-at), at, store.load, store.load)
		if at += n; err != nil || n == 0 {
			t.Fatalf("stopped at %d: %v", at, err)
		}
	}
	if ref, err := draft.Commit(); err != nil || ref != source || store.loads > 2*size/step {
		t.Errorf("got %v after %d loads, want %v (%v)", ref, store.loads, source, err)
	}
}

func FuzzParseKey(f *testing.F) {
	f.Add(ChunkRef([]byte("a")).AppendKey(nil))
	f.Fuzz(func(t *testing.T, key []byte) {
		if ref, ok := ParseKey(key); ok {
			if again, _ := ParseKey(ref.AppendKey(nil)); again != ref {
				t.Fatalf("%v became %v", ref, again)
			}
		}
	})
}
