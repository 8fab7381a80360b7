// Package hosttest gives tests the lower parts of a cache, on a disk and with a home that are both in memory.
package hosttest

import (
	"context"
	"errors"
	"log/slog"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/follow"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// Quiet logs nothing.
var Quiet = slog.New(slog.DiscardHandler)

// Must ends a test that has met an error.
func Must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// Await ends a test in which a condition does not come to hold.
func Await(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

// NewStore returns an empty one that lasts as long as the test.
func NewStore(t testing.TB) *store.Store {
	s, err := store.Open(t.TempDir(), faultdisk.New(1), 64<<10, Quiet)
	Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// A Host is a cache that follows a home's log and fetches from it, once it is connected. It uploads nothing.
type Host struct {
	Store    *store.Store
	Cache    *cache.Cache
	Author   *outbox.Author
	View     *view.View
	Link     *remote.Link
	Follower *follow.Follower
	Lister   *names.Lister
	Fetcher  *fetch.Fetcher
	// Home is where the link's next connection leads.
	Home atomic.Pointer[Home]

	t     testing.TB
	tasks sync.WaitGroup
	// clock counts the host's changes, so that a test's seed decides their times too.
	clock volume.Time
}

// New returns a host with an empty cache of 64 MiB.
func New(t testing.TB, home *Home) *Host {
	h := &Host{t: t, Store: NewStore(t)}
	t.Cleanup(h.tasks.Wait)
	h.Home.Store(home)
	h.Cache = cache.New(h.Store.Log, 64<<20, func() (free, index int64) { return 1 << 40, 0 }, Quiet)
	h.Author = &outbox.Author{Author: volume.Author{Host: "here"}, Origin: volume.OriginAt(1 << 32), Store: h.Store}
	h.View = h.OpenView()
	h.Link = remote.NewLink(func(context.Context, time.Duration) (remote.Home, error) {
		return &connection{h.Home.Load()}, nil
	})
	meter, sources := new(transport.Meter), lookaside.NewSet(lookaside.Options{})
	t.Cleanup(func() { _ = sources.Close() })
	h.Follower = &follow.Follower{View: h.View, Store: h.Store, Cache: h.Cache, Author: h.Author, Logger: Quiet}
	h.Lister = &names.Lister{View: h.View, Link: h.Link, Meter: meter, Sources: sources, Start: h.Start}
	h.Fetcher = fetch.New(fetch.Options{Cache: h.Cache, Sources: sources, Link: h.Link, Meter: meter, Start: h.Start})
	return h
}

// OpenView reads a view afresh from the host's store.
func (h *Host) OpenView() *view.View {
	v, err := view.Open(view.Options{Store: h.Store, Cache: h.Cache, Author: h.Author, TailSize: 1 << 20})
	Must(h.t, err)
	return v
}

// Start runs a task until the test ends.
func (h *Host) Start(task func(context.Context)) { h.tasks.Go(func() { task(h.t.Context()) }) }

// Connect returns the host once it shows the home's head.
func (h *Host) Connect() *Host {
	h.Start(func(ctx context.Context) { h.Link.Run(ctx, h.Follower.Serve) })
	h.CatchUp()
	return h
}

// CatchUp waits until the host is connected and shows the home's head.
func (h *Host) CatchUp() {
	h.t.Helper()
	Await(h.t, "the home's head", func() bool {
		return h.Link.State().Connected && h.View.Position() == h.Home.Load().Head()
	})
}

// Node returns what a path shows, and lists the folders on the way.
func (h *Host) Node(at string) *volume.Node {
	h.t.Helper()
	n, err := h.Lister.Resolve(h.t.Context(), at)
	Must(h.t, err)
	return n
}

// Do makes a change of this host's.
func (h *Host) Do(op volume.Op) error {
	return h.View.With(func(tx *view.Tx) error {
		h.clock.Sec++
		op.Time = h.clock
		_, err := tx.Announce(h.Author.Sign(op))
		return err
	})
}

// Create makes a pending file in the top folder.
func (h *Host) Create(name, text string) content.Ref {
	h.t.Helper()
	var kept []content.Piece
	sums, err := content.Split(strings.NewReader(text), func(ref content.Ref, block []byte) error {
		kept = append(kept, content.Piece{Ref: ref})
		return h.Cache.Keep(ref, block)
	})
	Must(h.t, err, h.Do(creation(volume.Root, name, volume.Values{Kind: volume.File, Content: sums.Ref})))
	h.Cache.ReleaseAll(kept)
	return sums.Ref
}

func creation(dir volume.ID, name string, v volume.Values) volume.Op {
	return volume.Op{Kind: volume.OpCreate, To: volume.Link{Dir: dir, Name: name}, New: v}
}

// Do orders a change of another host's.
func (h *Home) Do(t testing.TB, op volume.Op) {
	t.Helper()
	op.ID, op.Host = h.elsewhere.Next(), "there"
	op.Time = volume.Time{Sec: int64(op.ID.Counter)}
	if op.Kind == volume.OpCreate {
		op.Node = op.ID
	}
	_, err := h.Commit(t.Context(), []*volume.Op{&op})
	Must(t, err)
}

// Node returns what a path holds at the head, or nil.
func (h *Home) Node(at string) *volume.Node {
	records, id := h.At(h.Head().Seq), volume.Root
	for name := range strings.SplitSeq(at, "/") {
		if name != "." {
			id, _ = records.Child(volume.Link{Dir: id, Name: name})
		}
	}
	n, _ := records.Node(id)
	return n
}

// Create has another host make a file, and any folders above it.
func (h *Home) Create(t testing.TB, at, text string) content.Ref {
	t.Helper()
	sums, err := content.Split(strings.NewReader(text), h.Save)
	Must(t, err)
	h.create(t, at, volume.Values{Kind: volume.File, Content: sums.Ref})
	return sums.Ref
}

func (h *Home) create(t testing.TB, at string, v volume.Values) {
	dir := path.Dir(at)
	if h.Node(dir) == nil {
		h.create(t, dir, volume.Values{Kind: volume.Dir})
	}
	h.Do(t, creation(h.Node(dir).ID, path.Base(at), v))
}
