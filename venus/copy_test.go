package venus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
)

const chunk = content.ChunkSize

func scrambled(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func (h *host) copyRange(source string, from int64, target string, to, length int64) (n int64, err error) {
	ctx := context.Background()
	a, err := h.find(ctx, source)
	must(h.t, err)
	must(h.t, h.Tree().Open(a.Handle, false))
	file, err := h.create(ctx, target)
	must(h.t, err)
	n, err = h.Tree().Copy(ctx, a.Handle, from, file, to, length)
	return n, errors.Join(err, h.closeFile(ctx, file), h.Tree().Release(a.Handle, false))
}

func (h *host) wantFile(at string, want []byte) {
	h.t.Helper()
	got, err := h.read(at)
	if must(h.t, err); !bytes.Equal(got, want) {
		h.t.Fatalf("%s has %d bytes that are not the %d wanted", at, len(got), len(want))
	}
}

func TestCopyMovesOnlyTheChunksThatItCuts(t *testing.T) {
	w := newWorld(t)
	a, data := w.host("a"), scrambled(1, 12*chunk+9)
	must(t, a.write("image", data))
	a.sync()

	b := w.host("b")
	before := b.parts.Meter.Sent() + b.parts.Meter.Received()
	_, err := b.copyRange("image", 0, "whole", 0, content.MaxSize)
	must(t, err)
	_, err = b.copyRange("image", 2*chunk, "part", chunk, 8*chunk+100)
	must(t, err)
	b.sync()
	if moved := b.parts.Meter.Sent() + b.parts.Meter.Received() - before; moved > chunk+32<<10 {
		t.Errorf("the copies moved %d bytes, want about one chunk", moved)
	}
	a.sync()
	a.wantFile("whole", data)
	a.wantFile("part", slices.Concat(make([]byte, chunk), data[2*chunk:10*chunk+100]))
}

func TestCopyingManyFilesFetchesNone(t *testing.T) {
	w, files := newWorld(t), map[string]string{}
	for i := range 20 {
		files[fmt.Sprintf("from/%02d", i)] = string(scrambled(byte(i), 50<<10))
	}
	w.importTree(files)
	a := w.host("a")
	for i := range len(files) {
		_, err := a.copyRange(fmt.Sprintf("from/%02d", i), 0, fmt.Sprint(i), 0, content.MaxSize)
		must(t, err)
	}
	if a.sync(); a.parts.Meter.Received() > 50<<10 {
		t.Errorf("%d bytes were fetched", a.parts.Meter.Received())
	}
	a.wantFile("7", []byte(files["from/07"]))
}

func TestCopyOfPendingWorkOutlivesItsSource(t *testing.T) {
	for _, crashes := range []bool{false, true} {
		w := newWorld(t)
		a, data := w.host("a"), scrambled(2, 5*chunk+9)
		a.partition(true)
		must(t, a.write("source", data))
		_, err := a.copyRange("source", 0, "whole", 0, content.MaxSize)
		must(t, err)
		must(t, a.write("source", scrambled(3, 4*chunk)))
		_, err = a.copyRange("source", chunk, "part", 0, 2*chunk)
		must(t, err)
		must(t, a.remove(context.Background(), "source"))
		if crashes {
			a.crash(false)
		}
		// Only pins now keep the chunks.
		must(t, errors.Join(a.parts.Cache.Drop(refOf(string(data))), a.parts.Cache.Drop(refOf(string(scrambled(3, 4*chunk))))))
		a.partition(false)
		a.sync()
		if pinned := a.parts.Cache.Usage().Pinned; pinned != 0 {
			t.Errorf("%d bytes stay pinned", pinned)
		}
		b := w.host("b")
		b.wantFile("whole", data)
		b.wantFile("part", scrambled(3, 4*chunk)[chunk:3*chunk])
	}
}

func TestCopiesBetweenAnyOffsetsAgreeWithPlainBytes(t *testing.T) {
	w, random := newWorld(t), rand.New(rand.NewPCG(1, 2))
	a, names := w.host("a"), []string{"x", "y"}
	model := map[string][]byte{"x": scrambled(4, 3*chunk+7), "y": scrambled(5, 100)}
	for name, data := range model {
		must(t, a.write(name, data))
	}
	place := func() int { return random.IntN(4)*chunk + []int{0, 0, 77}[random.IntN(3)] }
	for range 25 {
		source, from, to, length := random.IntN(2), place(), place(), place()
		data, target := model[names[source]], names[1-source]
		data = data[min(from, len(data)):min(from+length, len(data))]
		if n, err := a.copyRange(names[source], int64(from), target, int64(to), int64(length)); err != nil || n != int64(len(data)) {
			t.Fatalf("copied %d bytes, want %d (%v)", n, len(data), err)
		} else if n > 0 {
			model[target] = append(model[target], make([]byte, max(0, to+len(data)-len(model[target])))...)
			copy(model[target][to:], data)
		}
		a.wantFile(target, model[target])
	}
	a.sync()
	b := w.host("b")
	b.wantFile("x", model["x"])
	b.wantFile("y", model["y"])
}

func TestReadOrderOfOneHostFetchesTheSameChunksOnAnother(t *testing.T) {
	w, ctx := newWorld(t), context.Background()
	partial := func(o *Options) { o.WholeFileSize = 1 }
	a, data := w.host("a", partial), scrambled(6, 16*chunk)
	must(t, a.write("image", data))
	a.sync()
	file, err := a.create(ctx, "image")
	must(t, err)
	for _, at := range []int64{9, 2, 9, 14} {
		_, err := a.Tree().Read(ctx, file, make([]byte, 4096), at*chunk+5)
		must(t, err)
	}
	order, err := a.Tree().ReadOrder(ctx, []string{"image"})
	want := []api.Extent{{Path: "image", Offset: 9 * chunk, Length: chunk}, {Path: "image", Offset: 2 * chunk, Length: chunk}, {Path: "image", Offset: 14 * chunk, Length: chunk}}
	if must(t, err); !slices.Equal(order, want) {
		t.Fatalf("got %v, want %v", order, want)
	}

	b := w.host("b", partial)
	must(t, b.Prefetch(ctx, order))
	b.await("just those chunks are cached", func() bool { return b.parts.Cache.Present(refOf(string(data))) == 3*chunk })
}
