package draft

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
)

const chunk = content.ChunkSize

type failer interface{ Fatal(...any) }

func check(t failer, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return data
}

// A bench is a log on a disk that can crash, with a home that has every block that was handed over.
type bench struct {
	t     failer
	disk  *faultdisk.Disk
	store *seglog.Log
	log   *Log
	home  map[content.Ref][]byte
	loads int
}

func newBench(t failer) *bench {
	b := &bench{t: t, disk: faultdisk.New(1), home: map[content.Ref][]byte{}}
	b.open()
	return b
}

func (b *bench) open() {
	var err error
	b.store, err = seglog.Open(b.disk, seglog.Options{})
	check(b.t, err)
	roomy := func() (free, index int64) { return 1 << 40, 0 }
	b.log = &Log{Store: b.store, Cache: cache.New(b.store, 1<<40, roomy, slog.New(slog.DiscardHandler))}
}

func (b *bench) crash() []Found {
	b.disk.CutAfter(1)
	_ = b.store.Close()
	b.disk = b.disk.Restart()
	b.open()
	found, err := b.log.Recover(context.Background())
	check(b.t, err)
	return found
}

func (b *bench) save(ref content.Ref, block []byte) error {
	b.home[ref] = bytes.Clone(block)
	return nil
}

// source gives only what the home has and what is pinned, as if all else had been evicted.
func (b *bench) source(content.Ref) content.Loader {
	return func(p content.Piece) ([]byte, error) {
		b.loads++
		if block, found := b.home[p.Ref]; found {
			return block, nil
		} else if !b.log.Cache.Pinned(p.Ref) {
			return nil, errors.New("no such block")
		}
		return b.log.Cache.Get(p)
	}
}

func (b *bench) read(v *Version) []byte {
	got := make([]byte, v.Size()+1)
	n, err := v.ReadAt(got, 0, b.source)
	check(b.t, err)
	return got[:n]
}

var label = Label{Path: "f", Note: []byte("note")}

// build makes a version the draft's base, and hands its blocks to the home.
func (b *bench) build(v *Version) content.Ref {
	defer v.Release()
	made, bound := int64(0), v.Plan().Bytes
	built, err := v.Build(b.source, Spare, func(p content.Piece) error {
		made += p.Size
		return nil
	})
	check(b.t, err)
	if made > bound {
		b.t.Fatal("the plan was for ", bound, " bytes, and building made ", made)
	}
	loads := b.loads
	for _, p := range content.Changed(built.Ref, v.Base(), b.source(built.Ref)) {
		block, err := b.source(built.Ref)(p)
		check(b.t, errors.Join(err, b.save(p.Ref, block)))
	}
	b.loads = loads
	check(b.t, v.draft.Rebase(built, label, b.store.Write))
	return built.Ref
}

func TestDraftAgreesWithPlainBytesThroughBuildsAndCrashes(t *testing.T) {
	place := rapid.Custom(func(t *rapid.T) int {
		by := rapid.SampledFrom([]int{0, 0, -1, 1, 5000}).Draw(t, "by")
		return max(0, rapid.IntRange(0, 3).Draw(t, "chunk")*chunk+by)
	})
	rapid.Check(t, func(t *rapid.T) {
		b := newBench(t)
		defer func() { _ = b.store.Close() }()
		other := noise(99, place.Draw(t, "other"))
		clear(other[min(chunk, len(other)):min(2*chunk, len(other))])
		source, _ := content.Split(bytes.NewReader(other), b.save)
		var model, stored, cut, seen []byte
		d, hasCut := b.log.New(content.Ref{}), false
		check(t, d.Store(label))
		reader := d.Look()
		resize := func(size int) { model = append(model, make([]byte, max(0, size-len(model)))...)[:size] }
		builds := func(v *Version, want []byte) {
			sums, _ := content.Split(bytes.NewReader(want), content.Discard)
			if got := b.build(v); got != sums.Ref {
				t.Fatalf("built %v, want %v", got, sums.Ref)
			}
			stored, hasCut = bytes.Clone(model), false
		}
		for step := range rapid.IntRange(1, 14).Draw(t, "steps") {
			at, length := place.Draw(t, "at"), place.Draw(t, "length")/2
			switch action := rapid.IntRange(0, 11).Draw(t, "action"); action {
			case 0, 1, 2:
				if action == 2 {
					at = len(model)
				}
				data := noise(step, length+1)
				d.Write(data, int64(at))
				resize(max(len(model), at+len(data)))
				copy(model[at:], data)
			case 3:
				d.Truncate(int64(at))
				resize(at)
			case 4:
				d.Zero(int64(at), int64(2*length))
				clear(model[min(at, len(model)):min(at+2*length, len(model))])
			case 5:
				from := rapid.SampledFrom([]int{at, 0, chunk}).Draw(t, "from")
				if length = min(2*length, len(other)-from); length > 0 && (at-from)%chunk == 0 {
					d.Share(source.Ref, int64(from), int64(length), int64(at))
					resize(max(len(model), at+length))
					copy(model[at:], other[from:from+length])
				}
			case 6:
				check(t, d.Store(label))
				stored = bytes.Clone(model)
			case 7:
				check(t, d.Cut(label))
				stored, cut, hasCut = bytes.Clone(model), bytes.Clone(model), true
			case 8:
				builds(d.Freeze(), model)
			case 9:
				if v := d.LastCut(); hasCut {
					builds(v, cut)
				} else if v != nil {
					t.Fatal("there is a cut that nobody made")
				}
			case 10:
				reader.Release()
				reader, seen = d.Look(), bytes.Clone(model)
			case 11:
				found := b.crash()
				if len(found) != 1 || found[0].Damaged || string(found[0].Note) != "note" {
					t.Fatalf("recovered %+v", found)
				}
				d, model = found[0].Draft, bytes.Clone(stored)
				reader, seen = d.Look(), bytes.Clone(model)
			}
		}
		now := d.Look()
		if !bytes.Equal(b.read(now), model) || !bytes.Equal(b.read(reader), seen) {
			t.Fatal("the draft, or an earlier version of it, has wrong bytes")
		}
		now.Release()
		builds(d.Freeze(), model)
		d.Close()
		reader.Release()
		if pinned := b.log.Cache.Usage().Pinned; pinned != 0 || b.log.Buffered() != 0 || b.log.Records() != 0 {
			t.Fatalf("%d bytes are still pinned and %d buffered, in %d records", pinned, b.log.Buffered(), b.log.Records())
		}
		if found := b.crash(); len(found) > 0 {
			t.Fatal("a closed draft has come back")
		}
	})
}

func TestNestedRecipesDoNotDependOnTheOrderOfEdits(t *testing.T) {
	const span = chunk * content.Fanout
	rapid.Check(t, func(t *rapid.T) {
		b, marks := newBench(t), map[int64]bool{}
		defer func() { _ = b.store.Close() }()
		var ref content.Ref
		for range rapid.IntRange(1, 4).Draw(t, "steps") {
			at := rapid.SampledFrom([]int64{0, 1, 2, content.Fanout}).Draw(t, "span")*span +
				rapid.SampledFrom([]int64{0, 1, chunk, span - 1}).Draw(t, "by")
			d := b.log.New(ref)
			if rapid.Bool().Draw(t, "write") {
				d.Write([]byte{1}, at)
				marks[at] = true
			} else {
				d.Truncate(at)
				maps.DeleteFunc(marks, func(mark int64, _ bool) bool { return mark >= at })
			}
			ref = b.build(d.Freeze())
		}
		direct := b.log.New(content.Ref{})
		direct.Truncate(ref.Size)
		for mark := range marks {
			direct.Write([]byte{1}, mark)
		}
		if want := b.build(direct.Freeze()); want != ref {
			t.Fatalf("got %v, want %v", ref, want)
		}
	})
}

func TestEditingAHugeFileCostsOnePath(t *testing.T) {
	b := newBench(t)
	d := b.log.New(content.Ref{})
	for i := range 16 {
		d.Write(noise(i, 10), int64(i)<<40)
	}
	base := b.build(d.Freeze())

	d, b.loads = b.log.New(base), 0
	d.Write([]byte("x"), 7<<40)
	ref := b.build(d.Freeze())
	if b.loads != 4 {
		t.Errorf("loaded %d blocks, want three recipes and a chunk", b.loads)
	}
	if changed := content.Changed(ref, base, b.source(ref)); len(changed) != 4 || changed[3].Ref != ref {
		t.Errorf("changed: %v", changed)
	}
	if at, err := d.Look().Find(chunk, false, b.source); err != nil || at != 1<<40 {
		t.Errorf("the next data is at %d (%v)", at, err)
	}
}

func TestSharingAWholeFileInStepsLoadsNothing(t *testing.T) {
	const size, step = 20<<30 + 5, 3 << 30
	b := newBench(t)
	source := content.Ref{Size: size, Digest: content.Digest{7}}
	d := b.log.New(content.Ref{})
	for at := int64(0); at < size; at += step {
		d.Share(source, at, min(step, size-at), at)
	}
	built, err := d.Freeze().Build(b.source, Spare, nil)
	if err != nil || built.Ref != source || b.loads > 0 {
		t.Errorf("got %v after %d loads, want %v (%v)", built, b.loads, source, err)
	}
}

func TestALostRecordIsNoticed(t *testing.T) {
	b := newBench(t)
	d := b.log.New(content.Ref{})
	d.Write([]byte("first"), 0)
	d.Write([]byte("second"), 100)
	first := d.unstored[0]
	check(t, d.Cut(label))
	var loss kv.Batch
	loss.Delete(d.keyOf(first))
	check(t, b.store.Write(&loss))
	if found := b.crash(); len(found) != 1 || !found[0].Damaged {
		t.Errorf("recovered %+v", found)
	}
}

func FuzzStoredDraft(f *testing.F) {
	f.Add(storedHead{size: 5, count: 1, note: []byte("x")}.encode())
	f.Add(new(Draft).keyOf(&record{length: 3, file: content.ChunkRef([]byte("abc"))}))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, err := decodeHead(data); err == nil {
			if again, err := decodeHead(h.encode()); err != nil || !reflect.DeepEqual(again, h) {
				t.Fatalf("%+v became %+v (%v)", h, again, err)
			}
		}
		if _, r, err := decodeKey(data); err == nil && r.length <= 0 {
			t.Fatalf("accepted %+v", r)
		}
	})
}
