package tree

import (
	"context"
	"errors"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

const (
	// pace is the least time between two versions of a file that is synced again and again.
	pace = 500 * time.Millisecond
	// longestTransit is how long the next version waits for the last to arrive, so that the pace suits the link.
	longestTransit = 30 * time.Second
)

var firstBeat = time.Now()

// dueAfter leaves even the first version a moment, since a database's journal is deleted soon after its fsync.
// Later versions of all files are built at the same moments, so that together they make a state that there really was.
func dueAfter(published time.Time) time.Time {
	due := firstBeat.Add(published.Add(pace).Sub(firstBeat).Round(pace))
	if time.Until(due) > pace/10 {
		return due
	}
	return time.Now().Add(pace / 10)
}

var (
	errCostly = errors.New("the draft is not cheap to build")
	errNoRoom = errors.New("its scattered writes cannot be built in the cache, and the volume's policy keeps " +
		"content on this host; mount with a larger --cache-size")
)

// buildFromCache builds and records a version if that takes little time and room, and no network.
func (fs *files) buildFromCache(h *handle, f *openFile, v *draft.Version, s stamp, publish bool) error {
	const cheap = 32 << 20
	bytes := v.Plan().Bytes
	if bytes > cheap || bytes-v.Buffered() > max(0, fs.room())/2 {
		return errCostly
	}
	cached := func(content.Ref) content.Loader { return fs.cache.Get }
	where := draft.Spare
	if bytes <= v.Buffered() {
		where = draft.Held
	}
	built, err := v.Build(cached, where, func(content.Piece) error { return nil })
	if err != nil {
		return err
	}
	defer built.Drop()
	return fs.record(h, f, built, s, publish)
}

// canOffload reports whether the home takes chunks that no operation names yet.
func (fs *files) canOffload() bool {
	return fs.link.State().Connected && fs.steward.Policy() != volume.Stationary && fs.uploader.Paused() == nil
}

// build fetches what a version needs. If that is too large for the cache, or with offload,
// it gives the home the new chunks as they are made, as deltas, and keeps none.
func (fs *files) build(ctx context.Context, n *volume.Node, v *draft.Version, offload bool) (*draft.Built, error) {
	plan, room := v.Plan(), fs.room()
	// The old chunks must stay too until the new ones have gone, or those would go whole.
	offload = offload || plan.Bytes > room/3 && fs.canOffload()
	switch {
	case offload || plan.Bytes-v.Buffered() <= room/2:
	case !fs.link.State().Connected || fs.uploader.Paused() != nil:
		return nil, remote.ErrOffline
	case plan.Bytes > room:
		return nil, errNoRoom
	}
	var (
		base    = fs.tree.supply.Open(n, v.Base())
		slice   = int(min(max(room/8, content.ChunkSize), offloadSlice) / content.ChunkSize)
		patched = plan.Patched
		made    []outbox.Block
	)
	send := func() error {
		err := fs.offloadBlocks(ctx, v.Pins(), made)
		made = nil
		return err
	}
	// asked counts the first of patched, which are on their way.
	asked := 0
	askAhead := func(after int64) {
		for ; len(patched) > 0 && patched[0] <= after; patched = patched[1:] {
			asked = max(0, asked-1)
		}
		for ; asked < min(len(patched), slice) && fs.link.State().Connected; asked++ {
			base.Fetcher.Ahead(base.Describe(ctx), patched[asked], patched[asked]+1, fetch.Soon)
		}
	}
	askAhead(-1)
	where := draft.Spare
	if offload {
		where = draft.Passing
	}
	built, err := v.Build(fs.sourceOf(ctx, n), where, func(p content.Piece) error {
		askAhead(p.Offset)
		if !offload {
			return context.Cause(ctx)
		}
		made = append(made, outbox.Block{Piece: p, Older: v.Base()})
		if len(made) < slice {
			return nil
		}
		return send()
	})
	if err == nil && len(made) > 0 {
		if err = send(); err != nil {
			built.Drop()
		}
	}
	return built, err
}

func (fs *files) sourceOf(ctx context.Context, n *volume.Node) draft.Source {
	return func(file content.Ref) content.Loader { return fs.tree.supply.Open(n, file).Loader(ctx) }
}

// tend sees to it that a file's cut is built and published. It needs the file's lock.
func (fs *files) tend(h *handle, f *openFile, urgent bool) {
	if urgent {
		// Whoever asks wants to know whether the cut can be built now.
		fs.tree.view.Outbox.Stall(f.cut.place, nil)
	}
	if f.tended {
		if urgent {
			f.urged.Raise()
		}
		return
	}
	f.tended = true
	fs.tree.start(func(ctx context.Context) {
		retry := wake.Backoff{First: time.Second, Longest: time.Minute}
		for fs.awaitDue(ctx, h, f) {
			urged, changed := f.urged.Next(), fs.link.Changed.Next()
			if err := fs.buildCut(ctx, h, f); err == nil {
				retry.Reset()
				continue
			}
			select {
			case <-urged:
			case <-changed:
			case <-time.After(retry.Next()):
			case <-ctx.Done():
			}
		}
		fs.forget(h, f, true)
	})
}

// awaitDue reports whether there is a cut to build now. If there is none to wait for, the file is no longer tended.
func (fs *files) awaitDue(ctx context.Context, h *handle, f *openFile) bool {
	for ctx.Err() == nil {
		urged, urgedAll := f.urged.Next(), fs.urged.Next()
		f.mu.Lock()
		c := f.cut
		f.tended = c != nil && c.place != nil
		if !f.tended {
			f.mu.Unlock()
			return false
		}
		f.mu.Unlock()
		fs.tree.handles.lock()
		id, hurried := h.id, h.frozen != nil || f.writers == 0 || fs.impatient.Load() > 0
		fs.tree.handles.unlock()
		wait := time.Until(c.due)
		if wait <= 0 && wait > -longestTransit && fs.link.State().Connected && fs.tree.view.Outbox.InTransit(id) {
			wait = pace / 5
		}
		if wait <= 0 || hurried {
			return true
		}
		select {
		case <-urged:
		case <-urgedAll:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	return false
}

// buildCut builds and records a file's cut, and tells the outbox if that cannot be done for now.
func (fs *files) buildCut(ctx context.Context, h *handle, f *openFile) error {
	f.building.Lock()
	defer f.building.Unlock()
	err := fs.withCut(h, f, func(n *volume.Node, v *draft.Version, c *cut) error {
		if fs.buildFromCache(h, f, v, c.stamp, true) == nil {
			return nil
		}
		select {
		case fs.builders <- struct{}{}:
			defer func() { <-fs.builders }()
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		built, err := fs.build(ctx, n, v, false)
		if err == nil {
			defer built.Drop()
			err = fs.record(h, f, built, c.stamp, true)
		}
		// With the link down nothing else goes either, so the order can be kept.
		if err != nil && (!errors.Is(err, remote.ErrOffline) || errors.Is(err, remote.ErrElsewhere)) {
			fs.tree.view.Outbox.Stall(c.place, err)
		}
		return err
	})
	f.mu.Lock()
	f.published = time.Now()
	f.mu.Unlock()
	return err
}

// withCut passes a file's cut to use, unless there is none. It needs f.building.
func (fs *files) withCut(h *handle, f *openFile, use func(*volume.Node, *draft.Version, *cut) error) error {
	f.mu.Lock()
	c := f.cut
	var v *draft.Version
	if c != nil {
		v, f.builtUpTo = f.draft.LastCut(), fs.tree.view.Outbox.Mark()
	}
	if v == nil {
		fs.dropCut(f)
	}
	f.mu.Unlock()
	if v == nil {
		return nil
	}
	defer v.Release()
	n, err := fs.tree.record(h.number)
	if err != nil {
		return err
	}
	return use(n, v, c)
}

// Build returns once the outbox has the last whole version of a node, if a file here has one that is not built yet.
func (t *Tree) Build(ctx context.Context, id volume.ID) error {
	node, _ := t.Writing(id)
	if h, f := t.files.find(node); f != nil {
		return t.files.buildCut(ctx, h, f)
	}
	return nil
}

// BuildAll is Build for every file.
func (t *Tree) BuildAll(ctx context.Context) error {
	return t.files.each(func(h *handle, f *openFile) error { return t.files.buildCut(ctx, h, f) })
}

// Hurry skips the pauses between versions and before uploads, until the result is called.
func (t *Tree) Hurry() (done func()) {
	fs := t.files
	fs.impatient.Add(1)
	fs.urged.Raise()
	calm := fs.uploader.Hurry()
	return func() {
		fs.impatient.Add(-1)
		calm()
	}
}
