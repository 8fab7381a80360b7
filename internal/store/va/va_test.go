package va_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/store/va/vatest"
)

var key = va.KeyFrom([32]byte{1})

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t *testing.T) (*va.VA, *faultdisk.Disk) {
	port, files := new(vatest.Port), faultdisk.New(1)
	port.Plug(files)
	v, err := va.Create(t.Context(), port, "", key, va.Root{Size: va.MinSize})
	must(t, err)
	t.Cleanup(func() { _ = v.Close() })
	return v, files
}

func open(t *testing.T, files *faultdisk.Disk, key *va.Key) (*va.VA, error) {
	port := new(vatest.Port)
	port.Plug(files)
	v, err := va.Open(t.Context(), port, "", key)
	if err == nil {
		t.Cleanup(func() { _ = v.Close() })
	}
	return v, err
}

// packAt makes a pack of one random block.
func packAt(stream va.Stream, number uint64, size int) va.Pack {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(number / uint64(size)), byte(number / uint64(size) >> 8)}).Read(data)
	return va.Pack{Name: va.Name{Stream: stream, Number: number}, Blocks: []va.Block{{Ref: content.ChunkRef(data), Data: data}}}
}

func tidy(t *testing.T, v *va.VA) {
	t.Helper()
	for more := true; more; {
		var err error
		more, err = v.Tidy(t.Context(), true)
		must(t, err)
	}
}

func TestIndexGivesTheNewestRecordThroughMerges(t *testing.T) {
	v, files := create(t)
	random, newest := rand.New(rand.NewPCG(1, 2)), map[volume.ID]*volume.Node{}
	for seq := uint64(1); seq <= 90; seq++ {
		step := volume.Step{After: volume.Position{Seq: seq - 1}}
		for _, i := range random.Perm(3000)[:random.IntN(200)] {
			n := &volume.Node{ID: volume.ID{Origin: 1, Counter: uint64(i)}, Seq: seq, Kind: volume.File}
			n.Links = []volume.Link{{Dir: volume.ID{Origin: 2, Counter: uint64(i % 7)}, Name: fmt.Sprint(i)}}
			step.Nodes, newest[n.ID] = append(step.Nodes, n), n
		}
		must(t, v.Edit(func(e *va.Edit) error {
			e.Index(step)
			e.Root.Head.Seq = seq
			return e.PutEntry(seq, step.Encode(), 0)
		}))
		tidy(t, v)
	}
	v, err := open(t, files.Reboot(), key)
	must(t, err)
	if _, all := v.Root().Indexed(0); !all {
		t.Fatal("not all entries are indexed")
	}
	listed := map[volume.ID]bool{}
	for dir := range uint64(7) {
		ids, err := v.Holders(volume.ID{Origin: 2, Counter: dir})
		must(t, err)
		for _, id := range ids {
			listed[id] = id.Counter%7 == dir
		}
	}
	for i := range uint64(3000) {
		id := volume.ID{Origin: 1, Counter: i}
		got, err := v.Node(id)
		want := newest[id]
		if must(t, err); (got == nil) != (want == nil) || listed[id] != (want != nil) || want != nil && got.Seq != want.Seq {
			t.Fatalf("%v is %+v, listed: %v; want %+v", id, got, listed[id], want)
		}
	}
}

func TestVAThatStaysNearlyFullReusesItsRoomAndKeepsToItsSize(t *testing.T) {
	const size = 40 << 10
	v, files := create(t)
	stream, oldest, fewest := va.NewStream(), uint64(0), uint64(va.MinSize)
	for next := uint64(0); next < 3*va.MinSize; {
		err := v.Edit(func(e *va.Edit) error { return e.PutPack(packAt(stream, next, size), 0, nil) })
		if used := files.Used(); used > va.MinSize {
			t.Fatalf("it takes %d bytes", used)
		} else if !errors.Is(err, va.ErrFull) {
			must(t, err)
			next += size
			continue
		}
		fewest, oldest = min(fewest, next-oldest), oldest+3*size
		must(t, v.Edit(func(e *va.Edit) error {
			e.Root.Here = va.Set{{Name: va.Name{Stream: stream, Number: oldest}, End: next}}
			return nil
		}))
		tidy(t, v)
	}
	if fewest < va.MinSize*3/4 {
		t.Errorf("it was full with %d bytes", fewest)
	}
	for _, number := range []uint64{oldest - size, oldest} {
		want := packAt(stream, number, size).Blocks[0]
		if got, err := v.Block(want.Ref); err != nil || bytes.Equal(got, want.Data) != (number == oldest) {
			t.Errorf("the pack at %d gives %d bytes, %v", number, len(got), err)
		}
	}
}

func TestEditsCostWhatChangedAndOutlastThePacksThatTheyRestOn(t *testing.T) {
	const size, edits = 200 << 10, 40
	v, files := create(t)
	stream, before := va.NewStream(), v.Used()
	packs := []va.Pack{packAt(stream, 0, size)}
	for i := 1; i <= edits; i++ {
		data := bytes.Clone(packs[i-1].Blocks[0].Data)
		copy(data[i*4096:], "an edit")
		blocks := []va.Block{{Ref: content.ChunkRef(data), Data: data}}
		packs = append(packs, va.Pack{Name: va.Name{Stream: stream, Number: uint64(i * size)}, Blocks: blocks})
	}
	put := func(p va.Pack) { must(t, v.Edit(func(e *va.Edit) error { return e.PutPack(p, 0, nil) })) }
	carryOnly := func(here ...va.Span) {
		must(t, v.Edit(func(e *va.Edit) error {
			e.Root.Here = here
			return nil
		}))
		tidy(t, v)
	}
	for _, p := range packs {
		put(p)
	}
	if grown := v.Used() - before; grown > size*3/2 {
		t.Errorf("%d edits of %d bytes take %d", edits, size, grown)
	}
	carryOnly(packs[edits-1].Span())
	// The first pack has stayed as a base, and now comes back.
	put(packs[0])
	must(t, v.Close())
	v, err := open(t, files.Reboot(), key)
	must(t, err)
	tidy(t, v)
	for _, p := range []va.Pack{packs[0], packs[edits-1]} {
		if got, err := v.Block(p.Blocks[0].Ref); err != nil || !bytes.Equal(got, p.Blocks[0].Data) {
			t.Errorf("the pack at %d gives %d bytes, %v", p.Number, len(got), err)
		}
	}
	carryOnly()
	if left := v.Used() - before; left > size/4 {
		t.Errorf("%d bytes stay when all packs have left", left)
	}
}

// A forger without the key can still write valid records to the segment log.
func TestValuesThatWereChangedSwappedOrRemovedAreRefused(t *testing.T) {
	v, files := create(t)
	stream := va.NewStream()
	packs := []va.Pack{packAt(stream, 0, 100), packAt(stream, 100, 100)}
	must(t, v.Edit(func(e *va.Edit) error {
		return errors.Join(e.PutPack(packs[0], 0, nil), e.PutPack(packs[1], 0, nil), e.PutEntry(1, []byte("entry"), 0))
	}))
	must(t, v.Close())
	readAll := func(files *faultdisk.Disk, key *va.Key) error {
		v, err := open(t, files, key)
		if err != nil {
			return err
		}
		_, errEntry := v.Entry(1)
		_, errFirst := v.Block(packs[0].Blocks[0].Ref)
		_, errSecond := v.Block(packs[1].Blocks[0].Ref)
		return errors.Join(errEntry, errFirst, errSecond)
	}
	must(t, readAll(files.Reboot(), key))
	if err := readAll(files.Reboot(), va.NewKey()); !errors.Is(err, va.ErrWrongKey) {
		t.Errorf("another key gives %v", err)
	}

	// The root, the entry, two packs, and two pages of the index.
	const values = 6
	for i := range 3 * values {
		forged := files.Reboot()
		log, err := seglog.Open(forged, seglog.Options{})
		must(t, err)
		var keys [][]byte
		must(t, log.Scan(nil, nil, func(key, _ []byte) bool {
			keys = append(keys, bytes.Clone(key))
			return true
		}))
		if len(keys) != values {
			t.Fatalf("there are %d values", len(keys))
		}
		var b kv.Batch
		switch victim := keys[i%values]; i / values {
		case 0:
			value, _ := log.Get(victim)
			value[len(value)/2] ^= 1
			b.PutBlob(victim, value)
		case 1:
			value, _ := log.Get(keys[(i+1)%values])
			b.PutBlob(victim, value)
		default:
			b.Delete(victim)
		}
		must(t, errors.Join(log.Write(&b), log.Close()))
		if err := readAll(forged, key); !errors.Is(err, va.ErrDamaged) {
			t.Errorf("forgery %d gives %v", i, err)
		}
	}
}

func TestNewerVAIsRefusedByName(t *testing.T) {
	v, files := create(t)
	must(t, v.Close())
	files.FlipBit("header", 8*8+2)
	if _, err := open(t, files, key); !errors.Is(err, va.ErrRefused) || !strings.Contains(err.Error(), "newer version (7)") {
		t.Fatal(err)
	}
}
