package upload

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

const seekBatch = 256

// seekContent completes the entries whose content is neither all here nor
// known to be at the home: other hosts' work, and edits to their files.
func (u *Uploader) seekContent(ctx context.Context) error {
	retry := wake.Backoff{First: 2 * time.Second, Longest: 2 * time.Minute}
	for due := time.Now().Add(retry.Next()); ; {
		var entries []*outbox.Entry
		waiting, stop := context.WithDeadline(ctx, due)
		err := u.await(waiting, func() bool {
			entries = u.unsought()
			return len(entries) > 0
		})
		switch stop(); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err == nil:
			if err := u.seek(ctx, entries); err != nil {
				return err
			}
		default:
			if !u.SeekAgain() {
				retry.Reset()
			}
			due = time.Now().Add(retry.Next())
		}
	}
}

func (u *Uploader) unsought() (entries []*outbox.Entry) {
	for e := range u.View.Queue().All() {
		if u.place(e); e.Lacks && e.Elsewhere == nil && len(entries) < seekBatch {
			entries = append(entries, e)
		}
	}
	return entries
}

// SeekAgain tries anew for content that could not be had, and reports whether there is any.
func (u *Uploader) SeekAgain() (some bool) {
	u.View.Lock()
	defer u.View.Unlock()
	for e := range u.View.Queue().All() {
		some, e.Elsewhere = some || e.Elsewhere != nil, nil
	}
	if some {
		u.View.Moved.Raise()
	}
	return some
}

func (u *Uploader) seek(ctx context.Context, entries []*outbox.Entry) error {
	unavailable, err := u.unavailable(ctx, u.keepers, entries)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(8)
	for _, e := range entries {
		if unavailable[e] {
			group.Go(func() error { return u.complete(ctx, e) })
			continue
		}
		u.View.Lock()
		e.Lacks, e.Sought, e.Stored = false, true, len(e.Blocks)
		u.View.Unlock()
		u.View.Moved.Raise()
	}
	return group.Wait()
}

// unavailable returns the entries whose content a commit may not name yet.
func (u *Uploader) unavailable(ctx context.Context, home remote.Home, entries []*outbox.Entry) (map[*outbox.Entry]bool, error) {
	var (
		files  []content.Ref
		owners []*outbox.Entry
	)
	for _, e := range entries {
		for _, file := range filesOf(e) {
			files, owners = append(files, file), append(owners, e)
		}
	}
	found := map[*outbox.Entry]bool{}
	if u.keepers == nil {
		missing, err := home.Missing(ctx, files)
		for i, lacks := range missing {
			found[owners[i]] = found[owners[i]] || lacks
		}
		return found, err
	}
	available, _, err := u.keepers.Locate(ctx, files)
	for i, there := range available {
		found[owners[i]] = found[owners[i]] || !there
	}
	return found, err
}

// complete fetches what neither this host nor the home has of an entry. If
// there is any such block and the content is to stay here, it fetches all.
func (u *Uploader) complete(ctx context.Context, e *outbox.Entry) error {
	u.View.Lock()
	adopted, queued := u.adopted(e), u.View.Queue().Has(e)
	u.View.Unlock()
	var failed error
	if !queued || adopted && u.OthersDeliver() {
		return u.setAside(ctx, e, fetch.ErrLost)
	}
	for _, file := range filesOf(e) {
		scattered := false
		pinned, err := u.Fetcher.Pin(ctx, &fetch.File{Content: file, Path: e.Path}, func(refs []content.Ref) ([]bool, error) {
			missing, err := u.keepers.Missing(ctx, refs)
			scattered = scattered || slices.Contains(missing, true)
			return missing, err
		})
		defer pinned.Release()
		if failed = errors.Join(failed, err); err == nil && scattered && u.namesFirst() {
			// Failing that, the home gets the file.
			all, _ := u.Fetcher.Pin(ctx, &fetch.File{Content: file, Path: e.Path}, nil)
			defer all.Release()
		}
	}
	if failed != nil {
		return u.setAside(ctx, e, failed)
	}
	u.View.Lock()
	defer u.View.Unlock()
	if u.View.Queue().Has(e) {
		u.View.Widen(e)
		e.Progress = outbox.Progress{Sought: true, Started: e.Started}
		u.View.Moved.Raise()
	}
	return nil
}

// setAside lets an entry wait for the host that has its content. If no host can have it, it is damaged.
func (u *Uploader) setAside(ctx context.Context, e *outbox.Entry, why error) error {
	if ctx.Err() != nil || errors.Is(why, remote.ErrOffline) {
		return why
	}
	holder, err := u.holderOf(ctx, e)
	if err != nil {
		return err
	}
	u.View.Lock()
	defer u.View.Unlock()
	defer u.View.Moved.Raise()
	switch {
	case errors.Is(why, fetch.ErrNoRoom):
		e.Elsewhere = fetch.ErrNoRoom
	case holder != "":
		e.Elsewhere = remote.KeptBy(holder)
	case !e.Doubted:
		// Its holder may have given the home the content since that was asked.
		e.Doubted = true
	case u.View.Queue().Has(e):
		u.condemn(e)
	}
	return nil
}

// holderOf names a host that may have what an entry lacks.
func (u *Uploader) holderOf(ctx context.Context, e *outbox.Entry) (host string, err error) {
	if source := u.adoptedSource(e); source != nil {
		return cmp.Or(source.Host, "?"), nil
	}
	_, keepers, err := u.keepers.Locate(ctx, []content.Ref{e.Op.Steps()[0].Base.Content})
	if len(keepers) == 0 && err == nil && !u.spoilt(e) {
		keepers, err = u.keepers.All(ctx)
	}
	if i := slices.IndexFunc(keepers, func(k volume.Keeper) bool { return !k.Lost && k.ID != u.Golden.Keeper().ID }); i >= 0 {
		host = keepers[i].Name
	}
	return host, err
}

// spoilt reports whether one of an entry's own blocks is on the disk, and wrong.
func (u *Uploader) spoilt(e *outbox.Entry) bool {
	u.View.Lock()
	blocks := slices.Clone(e.Blocks)
	u.View.Unlock()
	return slices.ContainsFunc(blocks, func(p content.Piece) bool {
		_, err := u.Cache.Get(p)
		return err != nil && u.Cache.Has(p.Ref)
	})
}

// adoptedSource returns an entry's operation if it is another host's, or else one of another's that it may rest on.
func (u *Uploader) adoptedSource(e *outbox.Entry) *volume.Op {
	u.View.Lock()
	defer u.View.Unlock()
	if u.adopted(e) {
		return e.Op
	}
	for earlier := range u.View.Queue().All() {
		if earlier == e {
			break
		} else if earlier.Committed == 0 && len(earlier.Blocks) > 0 && u.adopted(earlier) {
			return earlier.Op
		}
	}
	return nil
}

// condemn lets the rest go without an entry. The home has not applied it, so
// overwriting or deleting the file may cancel it. It needs the view's lock.
func (u *Uploader) condemn(e *outbox.Entry) {
	e.Damaged, e.Sealed, e.Lacks = true, false, false
	u.Logger.Error("a pending change is damaged and cannot be uploaded", "path", e.Path)
}
