package carry

import (
	"context"
	"io/fs"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// remove takes holdings off the device, except those that prove to be edited.
func (f *filling) remove(ctx context.Context, holdings []holding) error {
	var paths []string
	for _, h := range holdings {
		present := h.any(intact)
		err := f.unlink(ctx, h, h)
		if err == nil {
			delete(f.stock.holdings, slot{h[0].Origin, h[0].Kind})
			for _, p := range h {
				paths = append(paths, p.Path)
			}
			if present {
				f.report.Removed++
			}
		}
		if err := f.note(ctx, h[0].Origin, err); err != nil {
			return err
		}
	}
	return f.forget(paths)
}

// verifyAll reads every piece of a holding, since an edit to one part is worth
// nothing without the others.
func (f *filling) verifyAll(ctx context.Context, h holding) (map[*piece]fs.FileInfo, error) {
	seen := map[*piece]fs.FileInfo{}
	for _, p := range h {
		info, err := f.stock.verify(ctx, p)
		if err != nil {
			return nil, err
		}
		seen[p] = info
	}
	return seen, nil
}

// unlink deletes some pieces of a holding, if none of it is edited.
func (f *filling) unlink(ctx context.Context, h holding, pieces []*piece) error {
	seen, err := f.verifyAll(ctx, h)
	if err != nil {
		return err
	}
	for _, p := range pieces {
		if p.condition == missing {
			continue
		}
		if err := f.device.displace(p, seen[p], func() error { return f.device.root.Remove(p.Path) }); err != nil {
			return err
		}
		p.condition = missing
		f.stock.forget(p.Path)
	}
	return nil
}

// forget drops entries once their files cannot come back, which would make
// them look added.
func (f *filling) forget(paths []string) error {
	if err := f.device.syncParents(paths); err != nil {
		return err
	}
	changes := make([]record.Entry, len(paths))
	for i, at := range paths {
		changes[i] = gone(at)
	}
	return f.journal.put(changes...)
}

// removeFolders removes the folders that carry made and the volume no longer
// has, unless something is left in them.
func (f *filling) removeFolders() error {
	var obsolete, removed []string
	for at, e := range f.journal.Entries {
		if it := f.listing.byOrigin[e.Origin]; e.Kind == record.Folder && (it == nil || !it.mode.IsDir()) && !f.listing.hides(e.Origin) {
			obsolete = append(obsolete, at)
		}
	}
	slices.Sort(obsolete)
	for _, at := range slices.Backward(obsolete) {
		var err error
		if !f.journal.Entries[at].Foreign {
			err = f.device.removeFolder(at)
		}
		if err == nil || isErrno(err, syscall.ENOENT, syscall.ENOTDIR) {
			removed = append(removed, at)
		} else if isUnplugged(err) {
			return err
		}
	}
	return f.forget(removed)
}
