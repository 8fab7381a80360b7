package carry

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// A batch shares the cost of syncing, and bounds the work that unplugging undoes.
const (
	batchFiles = 2048
	batchBytes = 64 << 20
	batchTime  = 5 * time.Second
)

// An update takes one holding to the version of its file that was read.
type update struct {
	key slot
	old holding
	// same has the pieces that are right as they are.
	same   []*piece
	drafts []draft
	// info and stamp describe the file in the volume.
	info  fs.FileInfo
	stamp record.Stamp
}

// A draft is a piece's new content, not yet under its name.
type draft struct {
	path  string
	piece *piece
	sums  content.Sums
	info  fs.FileInfo
}

func (u *update) version(ref content.Ref) record.Version {
	return record.Version{Valid: true, Content: ref, Source: u.stamp}
}

// superseded returns the old pieces that will be replaced or removed.
func (u *update) superseded() []*piece {
	return slices.DeleteFunc(slices.Clone(u.old), func(p *piece) bool { return slices.Contains(u.same, p) })
}

// A batch gives drafts their names, so that at every moment each name holds
// all of a version that the record has.
type batch struct {
	*filling
	updates []*update
	bytes   int64
	begun   time.Time
}

func (b *batch) add(u *update) {
	if len(b.updates) == 0 {
		b.begun = time.Now()
	}
	b.updates = append(b.updates, u)
	for _, d := range u.drafts {
		b.bytes += d.sums.Ref.Size
	}
}

func (b *batch) full() bool {
	return len(b.updates) >= batchFiles || b.bytes >= batchBytes || len(b.updates) > 0 && time.Since(b.begun) >= batchTime
}

// discard removes the drafts that got no name. Any that stay go at the next visit.
func (b *batch) discard(u *update) {
	for _, d := range u.drafts {
		_ = b.device.remove(d.path)
	}
}

func (b *batch) commit(ctx context.Context) error {
	updates := b.updates
	b.updates, b.bytes = nil, 0
	var drafts, named []string
	var intents, outcomes []record.Entry
	for _, u := range updates {
		for _, d := range u.drafts {
			intent := d.piece.Entry
			intent.Next = u.version(d.sums.Ref)
			drafts, intents = append(drafts, d.path), append(intents, intent)
		}
	}
	if err := b.device.sync(drafts); err != nil {
		return err
	}
	if err := b.journal.put(intents...); err != nil {
		return err
	}
	for _, u := range updates {
		entries, err := b.install(ctx, u)
		if err != nil {
			b.discard(u)
		}
		if err := b.note(ctx, u.key.origin, err); err != nil {
			return err
		}
		for _, e := range entries {
			named, outcomes = append(named, e.Path), append(outcomes, e)
		}
	}
	if err := b.device.syncParents(named); err != nil {
		return err
	}
	return b.journal.put(outcomes...)
}

// install carries out an update, and returns the entries that say how far it got.
func (b *batch) install(ctx context.Context, u *update) (entries []record.Entry, err error) {
	h := slices.Clone(u.old)
	for _, d := range u.drafts {
		if !slices.Contains(h, d.piece) {
			h = append(h, d.piece)
		}
	}
	slices.SortFunc(h, func(a, b *piece) int { return cmp.Compare(a.Offset, b.Offset) })
	surplus := slices.DeleteFunc(u.superseded(), func(p *piece) bool {
		return slices.ContainsFunc(u.drafts, func(d draft) bool { return d.piece == p })
	})
	if err = b.replace(ctx, u, h, surplus); err == nil {
		err = b.restamp(u)
	}
	for _, p := range surplus {
		if p.condition == missing {
			entries = append(entries, gone(p.Path))
			h = slices.DeleteFunc(h, func(other *piece) bool { return other == p })
		}
	}
	for _, p := range h {
		entries = append(entries, p.Entry)
	}
	b.stock.holdings[u.key] = h
	return entries, err
}

func (b *batch) replace(ctx context.Context, u *update, h holding, surplus []*piece) error {
	if len(surplus) > 0 {
		if err := b.unlink(ctx, h, surplus); err != nil {
			return err
		}
	}
	if len(u.drafts) == 0 {
		return nil
	}
	seen, err := b.verifyAll(ctx, h)
	if err != nil {
		return err
	}
	for _, d := range u.drafts {
		p := d.piece
		if err := b.device.displace(p, seen[p], func() error { return b.device.root.Rename(d.path, p.Path) }); err != nil {
			return err
		}
		p.Base, p.condition = u.version(d.sums.Ref), intact
		b.stock.learn(p.Path, d.sums, d.info)
		b.report.WrittenBytes += d.sums.Ref.Size
	}
	b.report.Written++
	return nil
}

// restamp notes that pieces still match the volume, and passes on a new mode or time.
func (b *batch) restamp(u *update) error {
	for _, p := range u.same {
		p.Base.Source = u.stamp
		scanned, ok := b.stock.files[p.Path]
		if !ok || p.Foreign || p.Kind == record.Part {
			continue
		}
		var info fs.FileInfo
		err := b.device.change(func() (err error) {
			// A time that has moved since the scan is all that shows an edit.
			if info, err = b.device.root.Lstat(p.Path); err == nil && info.Size() == scanned.Size && info.ModTime().Equal(scanned.ModTime) {
				info, err = b.device.dress(p.Path, u.info.Mode(), u.info.ModTime())
				if err == nil {
					b.stock.retime(p.Path, info)
				}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
