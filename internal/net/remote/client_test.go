package remote_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/server"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func chunks(count int) (uploads []remote.Upload, refs []content.Ref) {
	for i := range count {
		data := noise(byte(i), 100_000)
		uploads, refs = append(uploads, remote.Upload{Ref: content.ChunkRef(data), Data: data}), append(refs, content.ChunkRef(data))
	}
	return uploads, refs
}

func folders(count int) (ops []*volume.Op, names []string) {
	origin := volume.NewOrigin()
	for i := range count {
		id, name := origin.Next(), fmt.Sprintf("%05d-%x", i, noise(byte(i), 20))
		op := &volume.Op{ID: id, Kind: volume.OpCreate, Host: "test", Node: id, New: volume.Values{Kind: volume.Dir}}
		op.To = volume.Link{Dir: volume.Root, Name: name}
		ops, names = append(ops, op), append(names, name)
	}
	return ops, names
}

func TestTransfersGoOnWhereTheyWereCut(t *testing.T) {
	link := newLink(t)
	client := link.Connect(remote.Patience)
	uploads, refs := chunks(30)
	link.CutEvery(700_000)
	must(t, client.Store(t.Context(), uploads))
	var got []content.Ref
	must(t, client.Fetch(t.Context(), refs, func(p blockstream.Parcel) error {
		got = append(got, content.ChunkRef(p.Data))
		return nil
	}))
	if !slices.Equal(got, refs) || link.Cuts() < 8 {
		t.Errorf("after %d cuts, got %v, want %v", link.Cuts(), got, refs)
	}
}

func TestListingThatIsCutGivesEachEntryOnce(t *testing.T) {
	link := newLink(t)
	ops, want := folders(12_000)
	must(t, link.Connect(remote.Patience).Commit(t.Context(), ops))
	client, before := link.Connect(remote.Patience), link.Carried()
	must(t, client.List(t.Context(), volume.Root, func([]*volume.Node) error { return nil }))

	link.CutAfter((link.Carried() - before) * 3 / 4)
	var got []string
	must(t, client.List(t.Context(), volume.Root, func(nodes []*volume.Node) error {
		for _, n := range nodes {
			got = append(got, n.Links[0].Name)
		}
		return nil
	}))
	if !slices.Equal(got, want) || link.Cuts() != 1 {
		t.Errorf("after %d cuts, got %d names, want %d", link.Cuts(), len(got), len(want))
	}
}

func TestCallersErrorIsNotRetried(t *testing.T) {
	client := newLink(t).Connect(remote.Patience)
	uploads, refs := chunks(3)
	must(t, client.Store(t.Context(), uploads))
	calls := 0
	err := client.Fetch(t.Context(), refs, func(blockstream.Parcel) error {
		calls++
		return remote.ErrOffline
	})
	if calls != 1 || !errors.Is(err, remote.ErrOffline) {
		t.Errorf("%d calls, and then %v", calls, err)
	}
}

func TestClientGivesUpOnAServerThatStaysAway(t *testing.T) {
	link := newLink(t)
	client := link.Connect(50 * time.Millisecond)
	link.Stop()
	_, err := client.Lookup(t.Context(), volume.Link{Dir: volume.Root, Name: "f"})
	if !errors.Is(err, remote.ErrOffline) || !strings.Contains(err.Error(), "gave up") {
		t.Errorf("got %v", err)
	}
}

func TestWaitForAConnectionEndsWithItsContext(t *testing.T) {
	link := newLink(t)
	client := link.Connect(time.Hour)
	link.Stop()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := client.Commit(ctx, nil); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestFirstAttemptIsNotRepeated(t *testing.T) {
	link := newLink(t)
	if _, err := remote.Connect(t.Context(), link.Dialer(), "absent", time.Hour); !errors.Is(err, remote.ErrDenied) {
		t.Errorf("with no such volume, got %v", err)
	}
	link.Stop()
	_, err := remote.Connect(t.Context(), link.Dialer(), server.DefaultVolume, time.Hour)
	if !errors.Is(err, remote.ErrOffline) {
		t.Errorf("with no server, got %v", err)
	}
}

func TestClientOutlastsARestartButNotALossOfItsCommits(t *testing.T) {
	link := newLink(t)
	client := link.Connect(remote.Patience)
	ops, _ := folders(3)
	link.Stop()
	older := t.TempDir()
	must(t, os.CopyFS(older, os.DirFS(link.Data)))
	link.Start()
	must(t, client.Commit(t.Context(), ops[:1]))

	link.Stop()
	link.Data = older
	link.Start()
	if err := client.Commit(t.Context(), ops[1:]); err == nil || !strings.Contains(err.Error(), "restored") {
		t.Errorf("got %v", err)
	}
}
