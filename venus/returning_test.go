package venus

import (
	"errors"
	"io"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server"
)

// forgetHistory collects all that the present does not need, without regard to one host.
func (w *world) forgetHistory(absent *host) {
	ctx := patiently(w.t)
	conn, err := (&rpc.Dialer{Address: *w.address.Load(), Key: w.key, Meter: new(transport.Meter)}).Dial(ctx, time.Minute)
	must(w.t, err)
	defer func() { _ = conn.Close() }()
	calls := pb.NewRetentionClient(conn)
	release := &pb.ReleasePinsRequest{Volume: server.DefaultVolume, Caches: []uint64{absent.parts.Golden.Keeper().ID}}
	released, err := calls.ReleasePins(ctx, release)
	for err == nil {
		_, err = released.Recv()
	}
	collected, err := calls.Collect(ctx, &pb.CollectRequest{Keep: new(uint64(0))})
	for err == nil {
		_, err = collected.Recv()
	}
	if !errors.Is(err, io.EOF) {
		w.t.Fatal(err)
	}
}

// beforeALoss has ana write a new version of some files and make some others, all of which stay with her.
func beforeALoss(t *testing.T, edited, made []string) (w *world, ana, ben *host) {
	t.Parallel()
	w = newWorld(t)
	ana, ben = w.host("ana"), w.host("ben")
	for _, at := range edited {
		ana.put(at, "old")
	}
	ana.sync()
	w.setPolicy(volume.Stationary)
	ana.until("heard of the policy", func() bool { return ana.Status().Policy == "stationary" })
	for _, at := range append(edited, made...) {
		ana.put(at, "ana's "+at)
	}
	ana.sync()
	return w, ana, ben
}

// givesUp is GiveUp without the wait for other hosts.
func (h *host) givesUp(lost *host) {
	ctx := patiently(h.t)
	must(h.t, h.parts.Link.DoKeepers(ctx, func(k *remote.Keepers) error {
		_, err := k.GiveUp(ctx, lost.parts.Golden.Keeper().ID, h.options.Host, false)
		return err
	}))
	h.sync()
}

// wantTree takes conflict copies by the names that they have up to the host's.
func (h *host) wantTree(want map[string]string) {
	h.t.Helper()
	got := map[string]string{}
	for at, text := range h.snapshot().contents() {
		if name, _, isCopy := strings.Cut(at, ".conflict-"); isCopy {
			at = name + ".conflict"
		}
		got[at] = text
	}
	delete(got, ".")
	if !maps.Equal(got, want) {
		h.t.Fatalf("got %q, want %q", got, want)
	}
}

func TestReturningHostBringsItsFilesBackAndOverwritesNoLaterWork(t *testing.T) {
	for name, collected := range map[string]bool{"soon": false, "after the history has passed": true} {
		t.Run(name, func(t *testing.T) {
			w, ana, ben := beforeALoss(t, []string{"edited", "rewritten", "moved", "deleted"}, []string{"made", "taken"})
			ana.leave()
			ben.givesUp(ana)
			ben.put("rewritten", "ben's")
			ben.put("taken", "ben's")
			must(t, errors.Join(ben.rename(t.Context(), "moved", "there", Replace), ben.remove(t.Context(), "deleted")))
			must(t, ben.Retire(patiently(t)))
			if collected {
				w.forgetHistory(ana)
				if versions, _ := ben.Versions(t.Context(), "edited", 9); len(versions) != 1 {
					t.Fatalf("the history has not passed: %+v", versions)
				}
			}
			ana.open()
			ana.sync()
			want := map[string]string{
				"edited": "ana's edited", "there": "ana's moved", "deleted": "ana's deleted", "made": "ana's made",
				"rewritten": "ben's", "rewritten.conflict": "ana's rewritten",
				"taken": "ben's", "taken.conflict": "ana's taken",
			}
			ana.wantTree(want)

			// They come back once.
			must(t, ana.remove(t.Context(), "made"))
			delete(want, "made")
			ana.crash(false)
			must(t, ana.Retire(patiently(t)))
			w.host("new").wantTree(want)
		})
	}
}

func TestReturningHostsPendingWorkMakesNoConflictWithItsOwnFiles(t *testing.T) {
	_, ana, ben := beforeALoss(t, []string{"edited"}, []string{"made", "moved"})
	ana.Disconnect()
	ana.put("edited", "later")
	ana.put("made", "later")
	must(t, ana.rename(t.Context(), "moved", "there", Replace))
	ben.givesUp(ana)
	ana.sync()
	ana.wantTree(map[string]string{"edited": "later", "made": "later", "there": "ana's moved"})
	if conflicts, err := ana.Conflicts(t.Context()); len(conflicts) > 0 || err != nil {
		t.Fatal(conflicts, err)
	}
}

func TestReturningHostBringsBackNoDamagedFile(t *testing.T) {
	w, ana, ben := beforeALoss(t, []string{"damaged", "sound"}, nil)
	ana.partition(true)
	ana.spoil("ana's damaged")
	ben.givesUp(ana)
	ana.partition(false)
	ana.sync()
	ana.wantTree(map[string]string{"damaged": "old", "sound": "ana's sound"})
	w.forgetHistory(ben)
	must(t, ana.Retire(patiently(t)))
}
