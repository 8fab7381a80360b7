package venus

import (
	"context"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

var (
	seeds     = flag.Uint64("seeds", 12, "how many seeds the model tests run")
	firstSeed = flag.Uint64("first-seed", 1, "the first of them")
)

// forEachSeed gives a seed's steps; how they interleave with uploads is up to the scheduler.
func forEachSeed(t *testing.T, run func(*testing.T, *workload)) { forSeeds(t, *seeds, run) }

// forSomeSeeds is for models that take four times as long.
func forSomeSeeds(t *testing.T, run func(*testing.T, *workload)) { forSeeds(t, (*seeds+3)/4, run) }

func forSeeds(t *testing.T, count uint64, run func(*testing.T, *workload)) {
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			run(t, newWorkload(t, seed))
		})
	}
}

func TestModelThreeHostsConvergeAndLoseNothing(t *testing.T) {
	const year = 365 * 24 * time.Hour
	forEachSeed(t, func(t *testing.T, w *workload) {
		world := newWorld(t)
		hosts := []*host{
			world.host("ana"),
			world.host("ben", func(o *Options) { o.skew = 7 * year }),
			world.host("cyd", func(o *Options) { o.skew, o.Follow = -30*year, FollowManually }),
		}
		for range 120 {
			h := hosts[w.random.IntN(len(hosts))]
			if choice := w.random.IntN(20); choice < 5 {
				w.upset(world, h)
			} else if choice < 7 {
				w.finishAll(h)
				w.repair(h)
			} else {
				w.step(h)
			}
		}
		for _, h := range hosts {
			w.finishAll(h)
			h.partition(false)
			if must(t, h.Reconnect(patiently(t))); h.Forked() {
				must(t, h.Merge(patiently(t)))
			}
			h.sync()
		}
		newcomer := world.host("new")
		newcomer.sync()
		want := newcomer.snapshot()
		w.checkEnd(newcomer, want)
		for _, h := range hosts {
			h.sync()
			if differences := h.snapshot().differences(want); differences != nil {
				t.Errorf("%s and a new host differ: %v", h.options.Host, differences)
			}
			if s := h.Status(); s.Pending != 0 || s.PendingBytes != 0 {
				t.Errorf("%s still has %d changes and %d bytes pending", h.options.Host, s.Pending, s.PendingBytes)
			}
		}
	})
}

// upset does something to a host's link, to its daemon or to the server.
func (w *workload) upset(world *world, h *host) {
	ctx, cancel := context.WithTimeout(context.Background(), 60*time.Millisecond)
	defer cancel()
	switch choice := w.random.IntN(23); {
	case choice >= 20 && h.Forked():
		w.note(h, "merges: %v", h.Merge(ctx))
	case choice >= 20:
		w.note(h, "forks: %v", h.Fork(ctx, ""))
	case choice < 3:
		w.note(h, "is cut off")
		h.partition(true)
	case choice < 5:
		w.note(h, "disconnects")
		h.Disconnect()
	case choice < 13:
		w.note(h, "syncs")
		if !h.parts.Link.State().Connected {
			h.partition(false)
		}
		_ = h.Reconnect(ctx)
		_ = h.Refresh(ctx)
		// Unlike Sync, this leaves open files as they are.
		defer h.parts.Uploader.Hurry()()
		_ = h.awaitUploads(ctx, func() bool { return h.Status().Pending <= len(w.writers[h]) })
	case choice < 16:
		w.note(h, "loses a reply")
		w.loseReply(ctx, h)
	case choice < 18:
		w.note(h, "crashes")
		w.kill(h)
	case choice < 19:
		w.finishAll(h)
		w.repair(h)
	default:
		w.note(h, "sees the server restart")
		world.stop()
		world.start()
	}
}

// loseReply lets a change with no content reach the server, and drops the answer.
func (w *workload) loseReply(ctx context.Context, h *host) {
	defer h.parts.Uploader.Hurry()()
	h.deaf.Store(true)
	w.step(h)
	wake.Sleep(ctx, 10*time.Millisecond)
	h.partition(false)
}

// Cancelling rewrites the pending log. The server must still end up with just
// what the host showed, also when the log has to be read back from disk.
func TestModelOfflineWorkArrivesAsItWasShown(t *testing.T) {
	forEachSeed(t, func(t *testing.T, w *workload) {
		world := newWorld(t)
		h := world.host("ana")
		for round := range 3 {
			h.Disconnect()
			for range 60 {
				w.step(h)
			}
			w.finishAll(h)
			shown := h.snapshot()
			if round == 1 {
				h.crash(false)
			}
			h.sync()
			arrived := world.host("new").snapshot()
			for at, it := range shown {
				// Cancelled work leaves no mark on its folder's times.
				if isDir(it.Attr) {
					it.Mtime, it.Ctime = arrived[at].Mtime, arrived[at].Ctime
					shown[at] = it
				}
			}
			if differences := shown.differences(arrived); differences != nil || h.Status().Conflicts > 0 {
				t.Fatalf("with %d conflicts, what was shown and what arrived differ: %v", h.Status().Conflicts, differences)
			}
		}
	})
}
