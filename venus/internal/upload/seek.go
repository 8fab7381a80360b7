package upload

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/content"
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
			entries = u.View.Outbox.Seeking(seekBatch)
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
			if !u.View.Outbox.SeekAgain() {
				retry.Reset()
			}
			due = time.Now().Add(retry.Next())
		}
	}
}

func (u *Uploader) seek(ctx context.Context, entries []*outbox.Entry) error {
	incomplete, whole, err := u.sortByContent(ctx, u.keepers, entries)
	if err != nil {
		return err
	}
	u.View.Outbox.FoundAtHome(whole)
	var group errgroup.Group
	group.SetLimit(8)
	for _, e := range incomplete {
		group.Go(func() error { return u.complete(ctx, e) })
	}
	return group.Wait()
}

// sortByContent divides entries into those whose content a commit may not name yet, and the rest.
func (u *Uploader) sortByContent(
	ctx context.Context, home remote.Home, entries []*outbox.Entry,
) (incomplete, whole []*outbox.Entry, err error) {
	var files []content.Ref
	for _, e := range entries {
		files = append(files, e.Files()...)
	}
	missing, err := u.unavailable(ctx, home, files)
	if err != nil {
		return nil, nil, err
	}
	for _, e := range entries {
		count := len(e.Files())
		if slices.Contains(missing[:count], true) {
			incomplete = append(incomplete, e)
		} else {
			whole = append(whole, e)
		}
		missing = missing[count:]
	}
	return incomplete, whole, nil
}

// unavailable reports for each file that neither the home nor a host that keeps content for it has the file.
func (u *Uploader) unavailable(ctx context.Context, home remote.Home, files []content.Ref) ([]bool, error) {
	if u.keepers == nil {
		return home.Missing(ctx, files)
	}
	answers, _, err := u.keepers.Locate(ctx, files)
	for i, available := range answers {
		answers[i] = !available
	}
	return answers, err
}

// complete fetches what neither this host nor the home has of an entry. If
// there is any such block and the content is to stay here, it fetches all.
func (u *Uploader) complete(ctx context.Context, e *outbox.Entry) error {
	box := u.View.Outbox
	if box.Find(e.Op().ID) != e {
		return nil
	} else if box.AdoptedSource(e) == e && u.OthersDeliver() {
		return u.setAside(ctx, e, fetch.ErrLost)
	}
	var failed error
	for _, ref := range e.Files() {
		file, scattered := &fetch.File{Content: ref, Path: e.Path()}, false
		pinned, err := u.Fetcher.Pin(ctx, file, func(refs []content.Ref) ([]bool, error) {
			missing, err := u.keepers.Missing(ctx, refs)
			scattered = scattered || slices.Contains(missing, true)
			return missing, err
		})
		defer pinned.Release()
		failed = errors.Join(failed, err)
		if err == nil && scattered && u.terms().NamesFirst {
			// Failing that, the home gets the file.
			all, _ := u.Fetcher.Pin(ctx, file, nil)
			defer all.Release()
		}
	}
	if failed != nil {
		return u.setAside(ctx, e, failed)
	}
	box.Fetched(e)
	return nil
}

// setAside lets an entry wait for the host that has its content. If no host can have it, it is damaged.
func (u *Uploader) setAside(ctx context.Context, e *outbox.Entry, why error) error {
	if ctx.Err() != nil || errors.Is(why, remote.ErrOffline) {
		return why
	}
	switch holder, err := u.holderOf(ctx, e); {
	case err != nil:
		return err
	case errors.Is(why, fetch.ErrNoRoom):
		u.View.Outbox.Strand(e, fetch.ErrNoRoom)
	case holder != "":
		u.View.Outbox.Strand(e, remote.KeptBy(holder))
	case u.View.Outbox.Missed(e):
		u.logDamage(e)
	}
	return nil
}

// holderOf names a host that may have what an entry lacks.
func (u *Uploader) holderOf(ctx context.Context, e *outbox.Entry) (host string, err error) {
	if source := u.View.Outbox.AdoptedSource(e); source != nil {
		return cmp.Or(source.Op().Host, "?"), nil
	}
	_, keepers, err := u.keepers.Locate(ctx, []content.Ref{e.Op().Steps()[0].Base.Content})
	if len(keepers) == 0 && err == nil && !u.spoilt(e) {
		keepers, err = u.keepers.All(ctx)
	}
	for _, k := range keepers {
		if !k.Lost && k.ID != u.Golden.Keeper().ID {
			return k.Name, err
		}
	}
	return "", err
}

// spoilt reports whether one of an entry's own blocks is on the disk, and wrong.
func (u *Uploader) spoilt(e *outbox.Entry) bool {
	return slices.ContainsFunc(u.View.Outbox.Blocks(e), func(p content.Piece) bool {
		_, err := u.Cache.Get(p)
		return err != nil && u.Cache.Has(p.Ref)
	})
}
