package fetch

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/store"
)

// A deltaHome answers only wants that name their bases.
type deltaHome struct {
	remote.Home
	blocks map[content.Ref][]byte
	// basesPerRequest is in bytes, which the asker holds until it is answered.
	basesPerRequest []int
}

func (*deltaHome) Deltas() bool { return true }
func (*deltaHome) Close() error { return nil }

func (h *deltaHome) add(block []byte) content.Ref {
	ref := content.ChunkRef(block)
	h.blocks[ref] = block
	return ref
}

func (h *deltaHome) Fetch(_ context.Context, wants []blockstream.Want, take func(int, blockstream.Parcel)) error {
	held := 0
	for i, want := range wants {
		base, err := blockstream.Join(want.Bases, func(p content.Piece) ([]byte, error) { return h.blocks[p.Ref], nil })
		if err != nil || len(base) == 0 {
			return fmt.Errorf("want %d has no base", i)
		}
		held += len(base)
		take(i, blockstream.Parcel{Form: blockstream.Delta, Data: delta.Encode(base, h.blocks[want.Ref])})
	}
	h.basesPerRequest = append(h.basesPerRequest, held)
	return nil
}

func fetcherFor(t *testing.T, home remote.Home) *Fetcher {
	t.Helper()
	const limit = 64 << 20
	logger := slog.New(slog.DiscardHandler)
	s, err := store.Open(t.TempDir(), nil, cache.SegmentSize(limit), logger)
	if err != nil {
		t.Fatal(err)
	}
	sources := lookaside.NewSet(lookaside.Options{StateDir: t.TempDir()})
	link := remote.NewLink(func(context.Context, time.Duration) (remote.Home, error) { return home, nil })
	var tasks sync.WaitGroup
	tasks.Go(func() {
		link.Run(t.Context(), func(ctx context.Context, _ remote.Home, ready func()) error {
			ready()
			<-ctx.Done()
			return ctx.Err()
		})
	})
	t.Cleanup(func() {
		tasks.Wait()
		_, _ = sources.Close(), s.Close()
	})
	return New(Options{
		Cache: cache.New(s.Log, limit, s.Space, logger), Sources: sources, Link: link, Meter: new(transport.Meter),
		Start: func(task func(context.Context)) { tasks.Go(func() { task(t.Context()) }) },
	})
}

func TestBatchOfFilesThatShrankHoldsFewOfTheirOldVersionsAtOnce(t *testing.T) {
	home := &deltaHome{blocks: map[content.Ref][]byte{}}
	f := fetcherFor(t, home)
	old := bytes.Repeat([]byte("01234567"), content.ChunkSize/8)
	older := home.add(old)
	f.Cache.Put(older, old)
	var batch []*flight
	for i := range 2*mostBaseBytes/len(old) + 1 {
		ref := home.add(fmt.Appendf(nil, "%s%d", old[:smallestDelta], i))
		batch = append(batch, &flight{file: &File{Content: ref, Older: older}, piece: content.Piece{Ref: ref}, done: make(chan struct{})})
	}

	f.send(t.Context(), batch)

	for i, fl := range batch {
		if fl.err != nil || !bytes.Equal(fl.block, home.blocks[fl.piece.Ref]) {
			t.Fatalf("file %d: %d bytes, %v", i, len(fl.block), fl.err)
		}
	}
	if want := []int{mostBaseBytes, mostBaseBytes, len(old)}; !slices.Equal(home.basesPerRequest, want) {
		t.Errorf("the requests held %v bytes of bases, want %v", home.basesPerRequest, want)
	}
}
