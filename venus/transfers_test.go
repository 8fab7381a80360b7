package venus

import (
	"crypto/rand"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/venus/internal/brake"
)

func (h *host) writeNoise(at string, size int) {
	h.t.Helper()
	data := make([]byte, size)
	_, _ = rand.Read(data)
	must(h.t, h.write(at, data))
}

func (h *host) limit(c api.LimitChange) api.Limits {
	h.t.Helper()
	limits, err := h.Limit(h.t.Context(), c)
	must(h.t, err)
	return limits
}

func (h *host) awaitTransfers(what string, done func(api.Transfers) bool) api.Transfers {
	h.t.Helper()
	for start := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		all, err := h.Transfers(h.t.Context())
		must(h.t, err)
		if done(all) {
			return all
		} else if time.Since(start) > time.Minute {
			h.t.Fatalf("still waiting for %s: %+v", what, all)
		}
	}
}

func TestUploadsCanBeWatchedPausedAndReordered(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), t.Context()
	a := w.host("a")
	must(t, a.PauseTransfers(ctx, true))
	a.writeNoise("video", 8<<20)
	must(t, a.mkdir("d"))
	a.writeNoise("d/report", 8<<20)
	if err := a.Sync(ctx); !errors.Is(err, brake.ErrPaused) || !a.Status().Connected {
		t.Fatalf("a paused sync gave %v", err)
	}
	must(t, a.TransferFirst(ctx, "d"))
	// A later save of the file keeps its place.
	a.writeNoise("d/report", 8<<20)
	a.limit(api.LimitChange{Limits: api.Limits{Up: 500_000}, SetUp: true})
	must(t, a.PauseTransfers(ctx, false))
	begun := func(u api.Transfer) bool { return u.SentBytes > 0 }
	all := a.awaitTransfers("progress", func(all api.Transfers) bool { return slices.ContainsFunc(all.Uploads, begun) })
	if u := all.Uploads[slices.IndexFunc(all.Uploads, begun)]; u.Path != "d/report" || u.Bytes < 8<<20 || u.SecondsLeft <= 0 {
		t.Errorf("the first to go is %+v", u)
	}

	// This pause cuts a slice short, which must then go again.
	must(t, a.PauseTransfers(ctx, true))
	a.limit(api.LimitChange{SetUp: true})
	all, _ = a.Transfers(ctx)
	if last := all.Uploads[len(all.Uploads)-1]; last.Path != "video" || last.Waiting != "paused" || last.SecondsLeft != 0 {
		t.Errorf("the last in a paused queue is %+v", last)
	}
	must(t, a.PauseTransfers(ctx, false))
	a.sync()
	if data, err := w.host("b").read("d/report"); len(data) != 8<<20 {
		t.Errorf("another host reads %d bytes: %v", len(data), err)
	}
	if err := a.TransferFirst(ctx, "video"); err == nil {
		t.Error("a file that has been sent was put first")
	}
}

func TestPauseHoldsTheHoardButNoProgram(t *testing.T) {
	t.Parallel()
	w, ctx := newWorld(t), t.Context()
	a := w.host("a")
	must(t, a.mkdir("d"))
	a.writeNoise("d/one", 100_000)
	a.writeNoise("d/two", 200_000)
	a.sync()
	b := w.host("b")
	must(t, b.PauseTransfers(ctx, true))
	rules := []api.HoardRule{{Path: "d", Priority: 1, Scope: api.Descendants}, {Path: "d/two", Priority: 1, Scope: api.Itself}}
	must(t, b.ChangeHoard(nil, rules))
	b.awaitTransfers("the hoard's files", func(all api.Transfers) bool { return len(all.Downloads) == 2 })
	must(t, b.TransferFirst(ctx, "d/two"))
	if _, err := b.WalkHoard(ctx); !errors.Is(err, brake.ErrPaused) {
		t.Errorf("a paused walk gave %v", err)
	}
	sizes, err := b.MeasureHoard(ctx, rules)
	if err != nil || sizes.MissingBytes != 300_000 || sizes.Rules[0].Files != 2 || sizes.Rules[1].Bytes != 200_000 {
		t.Errorf("the hoard measures %+v: %v", sizes, err)
	}
	all, _ := b.Transfers(ctx)
	if !slices.Contains(all.Downloads, api.Transfer{Path: "d/two", Bytes: 200_000, Waiting: "paused"}) {
		t.Errorf("the downloads are %+v", all.Downloads)
	}
	if data, err := b.read("d/two"); len(data) != 200_000 {
		t.Errorf("a program read %d bytes: %v", len(data), err)
	}
	must(t, b.PauseTransfers(ctx, false))
	_, err = b.WalkHoard(ctx)
	must(t, err)
}

func TestLimitsAreRemembered(t *testing.T) {
	t.Parallel()
	a := newWorld(t).host("a")
	want := api.Limits{Up: 1_000_000, Down: 2_000_000}
	a.limit(api.LimitChange{Limits: want, SetUp: true, SetDown: true})
	if _, err := a.Limit(t.Context(), api.LimitChange{Limits: api.Limits{Up: 1}, SetUp: true}); err == nil {
		t.Error("a limit too low to connect at was taken")
	}
	must(t, a.Close())
	a.open()
	if got := a.limit(api.LimitChange{}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
