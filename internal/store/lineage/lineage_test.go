package lineage

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A shelf keeps forms, and counts how often it is asked.
type shelf struct {
	forms map[content.Ref][]byte
	calls int
}

func (s *shelf) get(refs []content.Ref) []kv.Got {
	s.calls++
	got := make([]kv.Got, len(refs))
	for i, ref := range refs {
		if got[i].Value = s.forms[ref]; got[i].Value == nil {
			got[i].Err = kv.ErrNotFound
		}
	}
	return got
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestLongHistoryIsSmallAndQuickToRead(t *testing.T) {
	const versions, start, line = 1100, 20_000, 10
	var (
		s      = &shelf{forms: map[content.Ref][]byte{}}
		log    = noise(0, start+versions*line)
		recent Recent[content.Ref]
		stored int
	)
	for i := range versions {
		block := log[:start+i*line]
		ref := content.ChunkRef(block)
		s.forms[ref] = After(recent.Swap(ref, block), ref, block, s.get).Data
		stored += len(s.forms[ref])
		s.calls = 0
		if got := Read([]content.Ref{ref}, s.get)[0]; !bytes.Equal(got.Value, block) || s.calls > 11 {
			t.Fatalf("version %d took %d reads, and gave %d bytes (%v)", i, s.calls, len(got.Value), got.Err)
		}
	}
	if stored > 2*len(log)+versions*120 {
		t.Errorf("%d versions of %d bytes take %d", versions, len(log), stored)
	}
}

func TestNothingRestsOnAnUnsoundBase(t *testing.T) {
	old := noise(1, 8000)
	edited := slices.Concat(old, []byte("more"))
	older, ref := content.ChunkRef(old), content.ChunkRef(edited)
	s := &shelf{forms: map[content.Ref][]byte{older: old}}
	s.forms[ref] = After(older, ref, edited, s.get).Data
	delete(s.forms, older)
	if got := Read([]content.Ref{ref}, s.get)[0]; !errors.Is(got.Err, kv.ErrDamaged) {
		t.Errorf("a read without the base gave %v", got.Err)
	}
	for _, s.forms[older] = range [][]byte{nil, slices.Concat(old[1:], []byte{0})} {
		if form := After(older, ref, edited, s.get); !bytes.Equal(form.Data, edited) {
			t.Errorf("the block rests on %v", form.Base)
		}
	}
}

func FuzzRead(f *testing.F) {
	ref := content.ChunkRef(noise(2, 4000))
	f.Add(Alone(append(make([]byte, 3999), 1)).Data)
	f.Add(Link{ref, 1}.Encode())
	f.Fuzz(func(t *testing.T, form []byte) {
		s := &shelf{forms: map[content.Ref][]byte{ref: form}}
		if got := Read([]content.Ref{ref}, s.get)[0]; got.Err == nil && len(got.Value) != 4000 || s.calls > 11 {
			t.Errorf("%d reads gave %d bytes", s.calls, len(got.Value))
		}
	})
}
