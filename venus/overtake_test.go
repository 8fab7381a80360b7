package venus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server"
)

// film would take minutes on a host that crawls.
var film = scrambled(1, 16<<20)

func (h *host) crawl()   { h.limit(api.LimitChange{Limits: api.Limits{Up: 60_000}, SetUp: true}) }
func (h *host) unleash() { h.limit(api.LimitChange{SetUp: true}) }

func (w *world) administer(calls func(context.Context, *transport.Conn) error) {
	w.t.Helper()
	ctx := patiently(w.t)
	conn, err := (&rpc.Dialer{Address: *w.address.Load(), Key: w.key, Meter: new(transport.Meter)}).Dial(ctx, time.Minute)
	must(w.t, err)
	defer func() { _ = conn.Close() }()
	must(w.t, calls(ctx, conn))
}

func (w *world) setQuota(bytes uint64) {
	w.administer(func(ctx context.Context, conn *transport.Conn) error {
		_, err := pb.NewAccountsClient(conn).SetQuota(ctx, &pb.SetQuotaRequest{Volume: server.DefaultVolume, Quota: bytes})
		return err
	})
}

func (w *world) wantSound() {
	w.administer(func(ctx context.Context, conn *transport.Conn) error {
		stream, err := pb.NewUpkeepClient(conn).Check(ctx)
		if err == nil {
			err = stream.Send(new(pb.CheckRequest))
		}
		for err == nil {
			var reply *pb.CheckReply
			if reply, err = stream.Recv(); reply.GetFinding() != nil {
				return fmt.Errorf("the check finds %v", reply.Finding)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
}

func (h *host) awaitText(at, want string) {
	h.t.Helper()
	h.until("read "+at, func() bool {
		got, _ := h.read(at)
		return string(got) == want
	})
}

// wantNoContent fails unless reading a file waits, or says that another host has it.
func (h *host) wantNoContent(at string) {
	h.t.Helper()
	ctx, cancel := context.WithTimeout(h.t.Context(), 300*time.Millisecond)
	defer cancel()
	got, err := h.readWithin(ctx, at)
	if !errors.Is(err, remote.ErrElsewhere) && !errors.Is(err, context.DeadlineExceeded) {
		h.t.Fatalf("%s reads as %.20q, %v", at, got, err)
	}
}

func (h *host) wantSyncToWait() {
	h.t.Helper()
	ctx, cancel := context.WithTimeout(h.t.Context(), 300*time.Millisecond)
	defer cancel()
	if err := h.Sync(ctx); err == nil {
		h.t.Fatal("a sync has ended before the content arrived")
	}
}

func TestMarkerOvertakesAFilmThatStaysPendingUntilItHasArrived(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.host("a"), w.host("b")
	a.put("film", "old")
	a.wantClaim("", "a", api.Claimed{Target: "a"})
	a.sync()
	b.awaitText("film", "old")
	a.crawl()
	must(t, a.write("film", film))
	a.wantClaim("a", "", api.Claimed{Advisory: true})
	a.put("done", "yes")
	b.awaitText("done", "yes")
	b.wantNoContent("film")
	b.wantClaim("", "b", api.Claimed{Target: "a"})

	a.crash(true)
	a.wantSyncToWait()
	all := a.awaitTransfers("the marker to go", func(all api.Transfers) bool { return len(all.Uploads) == 2 })
	if s := a.Status(); all.Uploads[0].Path != "film" || s.Pending < 2 || s.PendingBytes < int64(len(film)) {
		t.Errorf("%d changes of %d bytes are pending, and the uploads are %+v", s.Pending, s.PendingBytes, all.Uploads)
	}
	a.unleash()
	a.sync()
	if s := a.Status(); s.Pending != 0 || s.PendingBytes != 0 || s.Golden.Files != 0 {
		t.Errorf("after a sync: %+v", s)
	}
	a.leave()
	b.holds("film", film)
	b.wantClaim("", "b", api.Claimed{Target: "b"})
	a.open()
}

func TestFilmThatNothingWaitsBehindComesWithItsContent(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.host("a"), w.host("b")
	a.put("film", "old")
	a.sync()
	a.crawl()
	must(t, a.write("film.tmp", film))
	must(t, a.rename(t.Context(), "film.tmp", "film", Replace))
	a.until("sent for a second", func() bool { return a.Status().BytesToServer > 80_000 })
	b.sync()
	b.holds("film", []byte("old"))
}

func TestNoteOvertakesManySmallFiles(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.host("a"), w.host("b")
	a.crawl()
	must(t, a.mkdir("tree"))
	for i := range 400 {
		a.writeNoise(fmt.Sprint("tree/", i), 30_000)
	}
	// The note must come after a pause, which a slow machine may well have made by itself.
	sent := a.Status().BytesToServer
	a.until("sent for more than a second", func() bool { return a.Status().BytesToServer > sent+80_000 })
	a.put("note", "hello")
	b.awaitText("note", "hello")
	b.wantNoContent("tree/399")
	a.unleash()
	a.sync()
	if data, err := b.read("tree/399"); len(data) != 30_000 || a.Status().Golden.Files != 0 {
		t.Errorf("the last file has %d bytes: %v", len(data), err)
	}
}

func TestRefusedFilmIsOwedUntilNeitherTheVolumeNorASnapshotHasIt(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), patiently(t)
	w.setQuota(1 << 20)
	// The film takes most of the cache, and must leave the rest free.
	a, b := w.host("a", func(o *Options) { o.CacheSize = 32 << 20 }), w.host("b")
	must(t, a.write("film", film))
	a.put("note", "one")
	b.awaitText("note", "one")
	if s := a.Status(); !s.Refused || !strings.Contains(s.Problem, "film") || s.Pending == 0 {
		t.Errorf("the status is %+v", s)
	}
	_, err := b.CreateSnapshot(ctx, "with-film")
	must(t, err)
	must(t, a.remove(ctx, "film"))
	a.put("note", "two")
	b.awaitText("note", "two")
	a.crash(false)
	a.wantSyncToWait()

	must(t, b.DeleteSnapshot(ctx, "with-film"))
	a.sync()
	keepers, err := b.Keepers(ctx)
	if s := a.Status(); s.Pending != 0 || s.Golden.Files != 0 || s.Problem != "" || len(keepers) > 0 || err != nil {
		t.Errorf("the status is %+v, and the keepers are %v, %v", s, keepers, err)
	}
	w.wantSound()
	w.forgetHistory(b)
	w.wantSound()
}

func TestOwedFilmThatIsOverwrittenIsNoLongerSent(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.host("a"), w.host("b")
	a.crawl()
	must(t, a.write("film", film))
	a.put("note", "hello")
	b.awaitText("note", "hello")
	a.put("film", "short")
	a.sync()
	b.awaitText("film", "short")
	if a.serverHas(film) || a.Status().Golden.Files != 0 {
		t.Errorf("the status is %+v", a.Status())
	}
}

func TestSlowSetHoldsBackOnlyWhatCouldBeItsMarker(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), patiently(t)
	a, b := w.host("a"), w.host("b")
	for _, at := range []string{"repo", "repo/.git", "repo/.git/objects", "repo/.git/refs", "notes"} {
		must(t, a.mkdir(at))
	}
	a.put("repo/.git/HEAD", "ref: refs/main\n")
	a.sync()
	a.crawl()
	must(t, a.write("repo/.git/objects/pack", film))
	a.put("repo/.git/refs/main", "commit")
	a.put("repo/done", "yes")
	a.put("notes/note", "hello")
	b.awaitText("notes/note", "hello")
	for _, at := range []string{"repo/.git/objects/pack", "repo/.git/refs/main", "repo/done"} {
		if _, err := b.find(ctx, at); err == nil {
			t.Errorf("%s has come before the objects", at)
		}
	}
	a.unleash()
	a.sync()
	b.awaitText("repo/done", "yes")
}

func TestCollectionKeepsTheVersionThatOwedContentHasReplaced(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.setQuota(1 << 20)
	a, b := w.host("a"), w.host("b")
	a.put("doc", "precious")
	a.sync()
	must(t, a.write("doc", film))
	a.put("note", "one")
	b.awaitText("note", "one")
	a.Disconnect()
	// The second collection finds none of the file's history.
	for range 2 {
		b.put("other", time.Now().String())
		b.sync()
		w.forgetHistory(a)
	}
	b.givesUp(a)
	b.awaitText("doc", "precious")
	w.wantSound()
}
