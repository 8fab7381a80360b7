package venus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server"
)

func sharing(o *Options) { o.Share = "127.0.0.1:0" }

func (w *world) setPolicy(p volume.Policy) {
	w.administer(func(ctx context.Context, conn *transport.Conn) error {
		request := &pb.SetPolicyRequest{Volume: server.DefaultVolume, Policy: pb.Policy(p)}
		_, err := pb.NewKeepersClient(conn).SetPolicy(ctx, request)
		return err
	})
}

func (h *host) until(what string, done func() bool) {
	h.t.Helper()
	for ctx := patiently(h.t); !done(); {
		if !wake.Sleep(ctx, 5*time.Millisecond) {
			h.t.Fatalf("%s never %s: %+v", h.options.Host, what, h.Status())
		}
	}
}

func (h *host) meets(others ...*host) {
	h.t.Helper()
	for _, other := range others {
		address := other.parts.Peers.Report().Sharing
		h.until("met "+other.options.Host, func() bool {
			return slices.ContainsFunc(h.parts.Peers.Report().Peers, func(p peer.Stats) bool { return p.Address == address && p.State == peer.Ready })
		})
	}
}

func (h *host) holds(at string, want []byte) {
	h.t.Helper()
	if got, err := h.read(at); err != nil || !bytes.Equal(got, want) {
		h.t.Fatalf("%s reads %d bytes of %s, %.20q, want %d, %.20q: %v", h.options.Host, len(got), at, got, len(want), want, err)
	}
}

// leave ends the daemon, until open.
func (h *host) leave() { must(h.t, h.Close()) }

func (h *host) serverHas(data []byte) bool {
	var missing []bool
	must(h.t, h.parts.Link.Do(patiently(h.t), func(home remote.Home) (err error) {
		missing, err = home.Missing(patiently(h.t), []content.Ref{refOf(string(data))})
		return err
	}))
	return !missing[0]
}

func (h *host) patch(at string, data []byte, offset int64) {
	ctx := patiently(h.t)
	file, err := h.create(ctx, at)
	must(h.t, err)
	must(h.t, errors.Join(h.Tree().Write(ctx, file, data, offset), h.closeFile(ctx, file)))
}

func TestStationaryContentStaysWhereItWasWritten(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.setPolicy(volume.Stationary)
	ana, ben, data := w.host("ana", sharing), w.host("ben"), noise(1, 3*content.ChunkSize)
	must(t, ana.write("f", data))
	ana.sync()
	if s := ana.Status(); s.Pending != 0 || s.Golden != (api.Holding{Files: 1, Bytes: int64(len(data))}) || s.BytesToServer > 20_000 || ana.serverHas(data) {
		t.Fatalf("%+v", s)
	}
	// Neither a flush nor a power cut takes a golden copy.
	must(t, ana.Evict(patiently(t), "f"))
	ana.crash(true)
	must(t, ana.Evict(patiently(t), "f"))
	ben.sync()
	ben.meets(ana)
	ben.holds("f", data)

	ana.leave()
	must(t, ben.Evict(patiently(t), "f"))
	if _, err := ben.read("f"); !errors.Is(err, ErrOffline) || !strings.Contains(err.Error(), `"ana"`) {
		t.Fatal(err)
	} else if s := ben.Status(); len(s.Misses) != 1 || s.Misses[0].Host != "ana" || !s.Connected {
		t.Fatalf("%+v", s)
	}

	ana.open()
	w.setPolicy(volume.Shared)
	ana.until("handed its copy over", func() bool { return ana.Status().Golden.Files == 0 })
	ana.leave()
	ben.holds("f", data)
	ana.open()
}

func TestGoldenCopiesFillTheCacheRatherThanGo(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.setPolicy(volume.Stationary)
	ana := w.host("ana", func(o *Options) { o.CacheSize = MinCacheSize })
	ana.until("heard of the policy", func() bool { return ana.Status().Policy == "stationary" })
	written := 0
	for ; written < 20; written++ {
		if err := ana.write(fmt.Sprint(written), noise(byte(written), 1<<20)); errors.Is(err, syscall.ENOSPC) {
			break
		} else {
			must(t, err)
		}
		ana.sync()
	}
	if written < 4 || written > 8 || ana.Status().BytesToServer > 100_000 {
		t.Fatalf("%d MiB fitted: %+v", written, ana.Status())
	}
	for i := range written {
		ana.holds(fmt.Sprint(i), noise(byte(i), 1<<20))
	}
	// Where content moves on, the same cache takes any amount.
	w.setPolicy(volume.Mobile)
	ana.until("heard of the policy", func() bool { return ana.Status().Policy == "mobile" })
	for i := range 10 {
		must(t, ana.write(fmt.Sprint("more", i), noise(byte(100+i), 1<<20)))
	}
}

func TestMobileContentFollowsItsNameToEveryHost(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.setPolicy(volume.Mobile)
	ana, ben, data := w.host("ana"), w.host("ben"), noise(1, 2*content.ChunkSize+5)
	must(t, errors.Join(ana.mkdir("d"), ana.write("d/f", data)))
	if ana.sync(); ana.Status().Golden.Files != 0 || !ana.serverHas(data) {
		t.Fatalf("%+v", ana.Status())
	}
	ben.until("got the file unasked", func() bool { return ben.parts.Cache.HasAll(refOf(string(data))) })
	ben.Disconnect()
	ben.holds("d/f", data)
}

func TestAnEditToAnotherHostsFileTakesAllOfIt(t *testing.T) {
	t.Parallel()
	for _, policy := range []volume.Policy{volume.Stationary, volume.Shared} {
		w := newWorld(t)
		w.setPolicy(volume.Stationary)
		small := func(o *Options) { o.WholeFileSize = 1 }
		ana, ben, data := w.host("ana", sharing), w.host("ben", small), noise(1, 4*content.ChunkSize)
		must(t, ana.write("f", data))
		ana.sync()
		ben.sync()
		ben.meets(ana)
		ben.Disconnect()
		ben.patch("f", []byte("edit"), 10)
		copy(data[10:], "edit")
		must(t, ben.write("other", []byte("other")))
		ana.leave()
		w.setPolicy(policy)

		// The edit waits for the rest of its file, and other work goes on.
		must(t, ben.Reconnect(patiently(t)))
		if err := ben.Sync(patiently(t)); err == nil || !strings.Contains(err.Error(), `"ana"`) {
			t.Fatal(err)
		} else if s := ben.Status(); s.Pending != 1 || len(s.Damaged) != 0 {
			t.Fatalf("%+v", s)
		}
		ana.open()
		ben.meets(ana)
		ben.sync()
		if policy == volume.Stationary {
			ana.leave()
			must(t, ben.Evict(patiently(t), "f"))
			ben.holds("f", data)
			ana.open()
		} else {
			w.host("new").holds("f", data)
		}
	}
}

func TestRetiringMovesGoldenCopiesFirst(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.setPolicy(volume.Stationary)
	ana, ben := w.host("ana", sharing), w.host("ben", sharing)
	taken, left := noise(1, 2*content.ChunkSize), []byte("written later")
	must(t, ana.write("taken", taken))
	ana.sync()
	ben.meets(ana)
	if err := ben.TakeFrom(patiently(t), "nobody"); err == nil {
		t.Fatal("took from a host that does not exist")
	}
	must(t, ben.TakeFrom(patiently(t), "ana"))
	must(t, ana.write("left", left))
	must(t, ana.Retire(patiently(t)))
	keepers, err := ben.Keepers(patiently(t))
	if err != nil || len(keepers) != 1 || !keepers[0].This || keepers[0].Files != 1 || ana.Status().Golden.Files != 0 {
		t.Fatal(keepers, err)
	} else if ana.serverHas(taken) || !ana.serverHas(left) {
		t.Fatal("the server should have just what no host took")
	}
	ana.leave()
	ben.sync()
	must(t, ben.Evict(patiently(t), "."))
	ben.holds("taken", taken)
	ben.holds("left", left)
	ana.open()
}

// untilGolden is a context that ends as soon as a host has a golden copy.
type untilGolden struct {
	context.Context
	host *host
	end  context.CancelFunc
}

func (c untilGolden) Done() <-chan struct{} {
	if files, _ := c.host.parts.Golden.Count(); files > 0 {
		c.end()
	}
	return c.Context.Done()
}

func TestRetiringAfterAnInterruptedTakeGivesTheServerThoseCopies(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.setPolicy(volume.Stationary)
	ana, ben, data := w.host("ana", sharing), w.host("ben", sharing), []byte("only at ana")
	must(t, ana.write("f", data))
	ana.sync()
	ben.meets(ana)
	ctx, end := context.WithCancel(patiently(t))
	defer end()
	if err := ben.TakeFrom(untilGolden{ctx, ben, end}, "ana"); err == nil || ben.Status().Golden.Files != 1 {
		t.Fatalf("the take should have ended between its copy and its promise: %v", err)
	}
	must(t, ben.Retire(patiently(t)))
	if ben.Status().Golden.Files != 0 || !ben.serverHas(data) {
		t.Fatal("ben's promise may yet arrive, so the server must have the file")
	}
}

func TestALostHostsFilesGoBackToWhatCanBeHad(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ana, ben, ctx := w.host("ana", sharing), w.host("ben", expectingNoHelp), patiently(t)
	must(t, errors.Join(ana.write("edited", []byte("old")), ana.write("saved", []byte("old save"))))
	ana.sync()
	w.setPolicy(volume.Stationary)
	ana.until("heard of the policy", func() bool { return ana.Status().Policy == "stationary" })
	for _, text := range []string{"newer", "newest"} {
		must(t, errors.Join(ana.write("edited", []byte(text)), ana.write("tmp", []byte(text+" save")), ana.rename(ctx, "tmp", "saved", Replace)))
		ana.sync()
	}
	must(t, errors.Join(ana.write("fresh", []byte("fresh")), ana.write("cached", []byte("cached"))))
	ana.sync()
	ben.sync()
	ben.meets(ana)
	ben.holds("cached", []byte("cached"))
	ana.leave()
	for _, at := range []string{"edited", "saved", "fresh"} {
		must(t, ben.Evict(ctx, at))
	}

	if loss, err := ben.GiveUp(ctx, "ana", true); err != nil || len(loss.Reversions) != 3 || len(loss.Salvaged) != 1 {
		t.Fatal(loss, err)
	} else if _, err := ben.find(ctx, "fresh"); err != nil {
		t.Fatal("a dry run changed the volume: ", err)
	}
	loss, err := ben.GiveUp(ctx, "ana", false)
	if must(t, err); len(loss.Reversions) != 3 || loss.Reversions[1] != (api.Reversion{Path: "fresh"}) {
		t.Fatal(loss)
	}
	got := fmt.Sprint(w.host("new").snapshot().contents())
	if want := "map[.: cached:cached edited:old saved:old save]"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}

	// A host that turns up has lost nothing.
	ana.open()
	ana.sync()
	ben.meets(ana)
	ben.sync()
	ben.holds("edited", []byte("newest"))
}

func TestHostsOfOneUserSeeEachOthersWorkWithNoServer(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ana, ben, data := w.host("ana", sharing), w.host("ben", sharing), noise(1, 2*content.ChunkSize)
	ana.meets(ben)
	ben.meets(ana)
	ben.Disconnect()
	must(t, errors.Join(ana.mkdir("d"), ana.write("d/committed", []byte("committed"))))
	ana.sync()
	ana.Disconnect()
	must(t, ana.write("d/f", data))
	sees := func(h *host, at string, size int) {
		h.until("saw "+at, func() bool {
			a, _ := h.find(context.Background(), at)
			return a.Size == int64(size)
		})
	}
	if sees(ben, "d/f", len(data)); ben.parts.Cache.Has(refOf(string(data))) {
		t.Fatal("content travelled with its name")
	}
	ben.holds("d/committed", []byte("committed"))
	ben.holds("d/f", data)
	data = append(data, "more"...)
	ben.patch("d/f", []byte("more"), 2*content.ChunkSize)
	sees(ana, "d/f", len(data))
	ana.holds("d/f", data)

	// Whichever reaches the server first delivers both hosts' work, once.
	must(t, ana.write("unread", []byte("unread")))
	sees(ben, "unread", 6)
	ben.sync()
	ben.until("delivered all", func() bool { return ben.Status().Pending == 0 })
	want := w.host("new").snapshot()
	if ana.sync(); want["d/f"].data != string(data) || want["unread"].data != "unread" || len(want) != 5 || ana.snapshot().differences(want) != nil {
		t.Fatal(ana.snapshot().differences(want), len(want))
	}
}

func TestWorkOnTopOfAnAbsentHostsWaitsForIt(t *testing.T) {
	t.Parallel()
	for _, returns := range []bool{true, false} {
		w := newWorld(t)
		ana, ben, ctx := w.host("ana", sharing), w.host("ben"), patiently(t)
		ben.meets(ana)
		ana.Disconnect()
		ben.Disconnect()
		must(t, errors.Join(ana.write("moved", []byte("ana's")), ana.write("replaced", []byte("ana's too"))))
		ben.until("saw the work", func() bool { return ben.Status().Pending == 2 })
		ana.leave()
		if _, err := ben.read("moved"); !errors.Is(err, ErrOffline) || ben.Status().Misses[0].Host != "ana" {
			t.Fatal(err)
		}
		must(t, errors.Join(ben.rename(ctx, "moved", "there", Replace), ben.write("replaced", []byte("ben's")), ben.write("apart", []byte("apart"))))
		must(t, ben.Reconnect(ctx))
		if err := ben.Sync(ctx); err == nil || !strings.Contains(err.Error(), `"ana"`) {
			t.Fatal(err)
		} else if got := fmt.Sprint(w.host("new").snapshot().contents()); got != "map[.: apart:apart]" {
			t.Fatal(got)
		}
		if returns {
			ana.open()
			ana.sync()
		} else if loss, err := ben.GiveUp(ctx, "ana", false); err != nil || len(loss.Abandoned) != 2 {
			t.Fatal(loss, err)
		}
		ben.sync()
		got := w.host("new").snapshot().contents()
		if returns && fmt.Sprint(got) != "map[.: apart:apart replaced:ben's there:ana's]" || !strings.Contains(fmt.Sprint(got), "ben's") {
			t.Fatal(got)
		} else if !returns {
			ana.open()
		}
	}
}

func TestAStationaryMergeMovesNoContent(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.setPolicy(volume.Stationary)
	// With peers, their probes would count as requests.
	ana, ben, data := w.host("ana"), w.host("ben"), noise(1, 4*content.ChunkSize)
	ana.until("heard of the policy", func() bool { return ana.Status().Policy == "stationary" })
	must(t, ana.Fork(patiently(t), ""))
	must(t, errors.Join(ana.write("mine", data), ben.write("theirs", []byte("theirs"))))
	ben.sync()
	before := ana.Status()
	must(t, ana.Merge(patiently(t)))
	if after := ana.Status(); after.Requests-before.Requests != 1 || after.BytesToServer-before.BytesToServer > 2000 || after.Pending != 0 {
		t.Fatalf("%+v\n%+v", before, after)
	}
	must(t, ben.Refresh(patiently(t)))
	theirs, errTheirs := ana.find(patiently(t), "theirs")
	mine, errMine := ben.find(patiently(t), "mine")
	if must(t, errors.Join(errTheirs, errMine)); theirs.Size != 6 || mine.Size != int64(len(data)) {
		t.Fatal(theirs, mine)
	}

	must(t, ana.Fork(patiently(t), ""))
	must(t, errors.Join(ana.write("theirs", []byte("a")), ben.write("theirs", []byte("b"))))
	ben.sync()
	if must(t, ana.Merge(patiently(t))); ana.Status().Conflicts != 1 {
		t.Fatalf("%+v", ana.Status())
	}
}
