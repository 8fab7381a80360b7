package venus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

// A stage is one atomic change. A durable one promises all before it too.
type stage struct {
	durable bool
	run     func(*host) error
}

func powerCutStages() []stage {
	ctx := context.Background()
	write := func(at string, size int, fill string) stage {
		return stage{run: func(h *host) error { return h.write(at, bytes.Repeat([]byte(fill), size)) }}
	}
	rename := func(from, to string) stage {
		return stage{run: func(h *host) error { return h.rename(ctx, from, to, Replace) }}
	}
	remove := func(at string) stage { return stage{run: func(h *host) error { return h.remove(ctx, at) }} }
	fsync := stage{true, func(h *host) error { return h.Tree().Fsync(RootHandle) }}
	upload := stage{true, func(h *host) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		go func() {
			// Once the power is off the upload would wait for ever.
			for ctx.Err() == nil && h.parts.Store.SetSetting("probe", nil) == nil {
				time.Sleep(20 * time.Millisecond)
			}
			cancel()
		}()
		defer h.Disconnect()
		return errors.Join(h.Reconnect(ctx), h.Sync(ctx))
	}}
	return []stage{
		{run: func(h *host) error { return h.mkdir("d") }},
		write("d/a", 10, "1"), write("b", content.ChunkSize/4, "large"), fsync,
		write("d/a", 20, "2"), write("tmp", 30, "3"), rename("tmp", "d/a"), upload,
		write("tmp", 40, "4"), rename("tmp", "d/a"), write("c", 5, "5"), remove("c"), fsync,
		write("b", content.ChunkSize/4, "again"), rename("d", "e"), remove("e/a"), upload, write("f", 1, "6"),
	}
}

// TestPendingLogSurvivesAPowerCutAtEveryWrite checks that the tree that comes
// back, here and at the server, is one that the host passed through since its
// last fsync.
func TestPendingLogSurvivesAPowerCutAtEveryWrite(t *testing.T) {
	stages := powerCutStages()
	reference := newWorld(t).host("ana")
	reference.Disconnect()
	states := []map[string]string{reference.snapshot().contents()}
	before := reference.disk.Writes()
	for _, s := range stages {
		must(t, s.run(reference))
		states = append(states, reference.snapshot().contents())
	}
	// Uploads are batched by time, so another run may write a little more.
	for cut := 1; cut <= reference.disk.Writes()-before+10; cut++ {
		t.Run(fmt.Sprint("write=", cut), func(t *testing.T) {
			t.Parallel()
			world := newWorld(t)
			h := world.host("ana")
			must(t, h.Close())
			h.disk = faultdisk.New(uint64(cut))
			h.open()
			h.sync()
			h.Disconnect()
			h.disk.CutAfter(cut)
			oldest, newest := 0, 0
			for _, s := range stages {
				if newest++; s.run(h) != nil {
					break
				} else if s.durable {
					oldest = newest
				}
			}
			h.crash(true)
			h.sync()
			got := h.snapshot()
			if !slices.ContainsFunc(states[oldest:newest+1], func(state map[string]string) bool { return maps.Equal(state, got.contents()) }) {
				t.Errorf("after stages %d to %d the tree is none of theirs: %v", oldest, newest, got.differences(nil))
			}
			if differences := got.differences(world.host("new").snapshot()); differences != nil {
				t.Errorf("the server differs: %v", differences)
			}
		})
	}
}
