package va

import (
	"bytes"
	"maps"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

func TestSetsBehaveLikeSetsOfNames(t *testing.T) {
	spans := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Span {
		number := rapid.Uint64Range(0, 20)
		return Span{Name{Stream(rapid.IntRange(1, 2).Draw(t, "stream")), number.Draw(t, "from")}, number.Draw(t, "end")}
	}), 0, 6)
	rapid.Check(t, func(t *rapid.T) {
		names := func(spans []Span) map[Name]bool {
			all := map[Name]bool{}
			for _, s := range spans {
				for n := s.Name; n.Number < s.End; n.Number++ {
					all[n] = true
				}
			}
			return all
		}
		first, second := spans.Draw(t, "a"), spans.Draw(t, "b")
		a, b, inA, inB := Set(nil).With(first...), Set(nil).With(second...), names(first), names(second)
		for n := range names([]Span{{Name{1, 0}, 22}, {Name{2, 0}, 22}}) {
			if a.With(b...).Has(n) != (inA[n] || inB[n]) || a.Without(b).Has(n) != (inA[n] && !inB[n]) || a.Within(b).Has(n) != (inA[n] && inB[n]) {
				t.Fatalf("%v, with %v and %v", n, a, b)
			}
		}
		if !maps.Equal(names(a), inA) || a.Size() != int64(len(inA)) {
			t.Fatalf("%v has the size %d", a, a.Size())
		}
	})
}

func FuzzRoot(f *testing.F) {
	has := Set{Entries(0, 3), {Name{firstRandom, 5}, 9}}
	root := &Root{
		Identity: [16]byte{1}, Instance: 2, Turn: 3, Size: 4, Top: volume.NewRoot(volume.Attrs{Mode: 0o755}), Head: volume.Position{Seq: 5}, Bundles: 6,
		Hosts: []Host{{"office", Awaited, 7, 8, 9, has, Backlog{12, 13}, true, 14}}, Here: has, runs: []run{{10, 11, has}},
	}
	if got, err := DecodeRoot(root.Encode()); err != nil || !reflect.DeepEqual(got, root) {
		f.Fatalf("%+v, %v", got, err)
	}
	f.Add(root.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if root, err := DecodeRoot(data); err == nil {
			if again, err := DecodeRoot(root.Encode()); err != nil || !bytes.Equal(again.Encode(), root.Encode()) {
				t.Fatal(err)
			}
		}
	})
}

func FuzzPack(f *testing.F) {
	small, large := content.ChunkRef([]byte("a")), content.ChunkRef(bytes.Repeat([]byte("a"), 100))
	manifest := Pack{Blocks: []Block{{Ref: small}, {Ref: large}}}.Manifest()
	first, link := storedBlock{ref: small, form: []byte("a")}, lineage.Link{Base: small, Generation: 1}
	f.Add(encodePack(manifest, []storedBlock{first, {ref: large, form: bytes.Repeat([]byte("a"), 100)}}))
	f.Add(encodePack(manifest, []storedBlock{first, {large, link.Encode(), place{Name{}, small}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		blocks, err := decodePack(data)
		if err != nil || slices.ContainsFunc(blocks, func(b storedBlock) bool { return b.base.pack != Name{} }) {
			return
		}
		pack, _ := packReader{packs: map[Name][]storedBlock{{}: blocks}}.pack(Name{})
		for _, b := range pack.Blocks {
			if !b.Matches(b.Data) {
				t.Fatalf("%v does not match", b.Ref)
			}
		}
	})
}

func FuzzPage(f *testing.F) {
	var page wire.Writer
	item{[]byte("key"), Name{1, 2}, []byte("value")}.write(&page)
	f.Add(page.Buf)
	f.Fuzz(func(t *testing.T, data []byte) {
		items, err := decodePage(data)
		var w wire.Writer
		for _, it := range items {
			it.write(&w)
		}
		if again, againErr := decodePage(w.Buf); err == nil && (againErr != nil || len(again) != len(items)) {
			t.Fatal(againErr)
		}
	})
}

func FuzzKey(f *testing.F) {
	key := KeyFrom([32]byte{7})
	f.Add(key.Marshal())
	f.Add(bytes.ReplaceAll(key.Marshal(), []byte("\n"), []byte(" \r\n")))
	f.Fuzz(func(t *testing.T, text []byte) {
		if key, err := ParseKey(text); err == nil {
			if again, err := ParseKey(key.Marshal()); err != nil || *again != *key {
				t.Fatal(err)
			}
		}
	})
}
