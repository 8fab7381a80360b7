package carry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// returningPrefix starts the name that a file has in the mount while it is copied back.
const returningPrefix = ".caravanfs-back-"

var errPartMissing = errors.New("one of its parts is missing from the device")

// A BackReport says what Back did. Its paths are relative to the carried folder.
type BackReport struct {
	// Copied lists the files that now have the device's version.
	Copied []string `json:"copied"`
	// Conflicts lists those that the volume has changed or deleted too.
	Conflicts []string  `json:"conflicts"`
	Failed    []Failure `json:"failed"`
	// NewFolders lists the folders that were left out for lack of Job.All, by their paths on the device.
	NewFolders []string `json:"new_folders"`
}

// Back copies the files that were edited or added on the device into the
// volume. It deletes nothing on either side, and can be repeated.
func (j Job) Back(ctx context.Context) (BackReport, error) {
	v, err := j.begin(ctx, false)
	if err != nil {
		return BackReport{}, err
	}
	defer v.end()
	r := &returning{visit: v, report: BackReport{[]string{}, []string{}, []Failure{}, []string{}}}
	err = r.run(ctx)
	return r.report, v.explain(err)
}

// A returning is one pass from the device to the volume.
type returning struct {
	*visit
	report BackReport
}

func (r *returning) run(ctx context.Context) error {
	// A device that has turned read-only or is full must still give up its edits.
	unrecorded := r.journal.put(r.stock.corrections...)
	changed := r.changed()
	for i, h := range changed {
		r.Progress(Progress{Doing: "Copying back", FilesDone: i, Files: len(changed)})
		entries, err := r.bringBack(ctx, h)
		switch {
		case err == nil:
			unrecorded = cmp.Or(unrecorded, r.journal.put(entries...))
		case ctx.Err() != nil || !r.device.present():
			return cmp.Or(ctx.Err(), err)
		default:
			r.report.Failed = append(r.report.Failed, failure(h[0].Origin, err))
		}
	}
	if unrecorded != nil {
		return fmt.Errorf("what was copied back could not be noted on it: %v", cause(unrecorded))
	}
	return r.stock.writeIndex(ctx, r.journal.Record)
}

// changed returns the holdings to bring back. What was on the device before
// carry is its owner's business, unless the volume has a file of that name.
func (r *returning) changed() (changed []holding) {
	for _, key := range r.stock.sorted() {
		h := r.stock.holdings[key]
		if !h.any(edited) {
			continue
		}
		if h[0].Foreign {
			if _, err := r.source.root.Lstat(key.origin); isErrno(err, syscall.ENOENT, syscall.ENOTDIR) {
				continue
			}
		}
		changed = append(changed, h)
	}
	strangers := findStrangers(r.journal.Record)
	for _, p := range r.stock.added {
		if folder, strange := strangers.holding(p.Path); strange && !r.All {
			r.report.NewFolders = append(r.report.NewFolders, folder)
		} else {
			changed = append(changed, holding{p})
		}
	}
	// The files are in order, so those of one folder are together.
	r.report.NewFolders = slices.Compact(r.report.NewFolders)
	return changed
}

// bringBack delivers one holding, and returns the entries that then describe it.
func (r *returning) bringBack(ctx context.Context, h holding) ([]record.Entry, error) {
	if !h.complete() {
		return nil, errPartMissing
	}
	origin := h[0].Origin
	// The name is the same each time, so that a copy that was cut short is replaced.
	sum := blake3.Sum256(append(r.journal.ID[:], h[0].Path...))
	draft := path.Join(path.Dir(origin), fmt.Sprintf("%s%x", returningPrefix, sum[:8]))
	defer func() { _ = r.source.root.Remove(draft) }()
	copied, info, err := r.copyIn(ctx, h, draft)
	if err != nil {
		return nil, err
	}
	delivery := api.Delivery{Draft: path.Join(r.Folder, draft), Name: path.Base(origin), Existed: h[0].Base.Valid}
	mode, same := fs.FileMode(0o644), false
	if !r.device.portable {
		mode = info.Mode()
	}
	switch theirs, err := r.source.open(origin); {
	case err == nil:
		defer func() { _ = theirs.Close() }()
		if same, err = r.compare(ctx, theirs, h, copied, &delivery); err != nil {
			return nil, err
		}
		if err := r.source.copyXattrs(theirs.File, draft); err != nil {
			return nil, err
		}
		// Only root can keep the owner, as with any editor that saves by renaming.
		owner := theirs.info.Sys().(*syscall.Stat_t)
		mode, _ = theirs.info.Mode(), r.source.root.Chown(draft, int(owner.Uid), int(owner.Gid))
	case !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, errNotRegular):
		return nil, err
	}
	if !same {
		if err := errors.Join(r.source.root.Chmod(draft, mode.Perm()), r.source.root.Chtimes(draft, time.Time{}, info.ModTime())); err != nil {
			return nil, err
		}
		if err := r.deliver(ctx, origin, delivery); err != nil {
			return nil, err
		}
	}
	return r.entriesFor(h, copied), nil
}

// complete reports whether all the pieces of the file are there.
func (h holding) complete() bool {
	var end int64
	for _, p := range h {
		if p.Offset != end || p.condition == missing || p.condition == obstructed {
			return false
		}
		end += p.Base.Content.Size
	}
	return true
}

// copyIn joins a holding's pieces in a new file in the mount. It returns their
// contents, and describes the newest.
func (r *returning) copyIn(ctx context.Context, h holding, draft string) (copied []content.Ref, newest fs.FileInfo, err error) {
	if err := r.source.root.MkdirAll(path.Dir(draft), 0o777); err != nil {
		return nil, nil, err
	}
	_ = r.source.root.Remove(draft)
	f, err := r.source.root.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	for _, p := range h {
		sums, info, err := r.device.read(ctx, p.Path, f)
		if err != nil {
			return nil, nil, err
		}
		if copied = append(copied, sums.Ref); newest == nil || info.ModTime().After(newest.ModTime()) {
			newest = info
		}
	}
	return copied, newest, f.Sync()
}

// compare reports whether the volume has the copied version already. If it has
// the one that was carried instead, the delivery may replace that.
func (r *returning) compare(ctx context.Context, theirs *sourceFile, h holding, copied []content.Ref, d *api.Delivery) (same bool, err error) {
	carried, edited := make([]record.Version, len(h)), make([]record.Version, len(h))
	for i, p := range h {
		carried[i], edited[i] = p.Base, record.Version{Valid: true, Content: copied[i]}
	}
	if unchanged, err := theirs.consistsOf(ctx, carried); err != nil {
		return false, err
	} else if stamp := stampOf(theirs.info); unchanged {
		d.Inode, d.Ctime = stamp.Inode, time.Unix(0, stamp.Ctime)
		return false, nil
	}
	return theirs.consistsOf(ctx, edited)
}

func (f *sourceFile) consistsOf(ctx context.Context, pieces []record.Version) (bool, error) {
	var size int64
	for _, v := range pieces {
		size += v.Content.Size
	}
	if size != f.info.Size() {
		return false, nil
	}
	var s span
	for _, v := range pieces {
		s = span{s.offset + s.size, v.Content.Size}
		if same, err := f.has(ctx, s, v); !same {
			return false, err
		}
	}
	return true, nil
}

func (r *returning) deliver(ctx context.Context, origin string, d api.Delivery) error {
	conflict, err := control.Deliver(ctx, r.Mount, d)
	if conflict {
		r.report.Conflicts = append(r.report.Conflicts, origin)
	} else if err == nil {
		r.report.Copied = append(r.report.Copied, origin)
	}
	return err
}

// entriesFor says that the volume has a holding's content, which makes that
// carry's own to refresh.
func (r *returning) entriesFor(h holding, copied []content.Ref) []record.Entry {
	entries := make([]record.Entry, len(h))
	for i, p := range h {
		entries[i] = p.Entry
		entries[i].Base = record.Version{Valid: true, Content: copied[i]}
		// An added file whose origin has a copy under another name cannot be a second one.
		if other := r.stock.holdings[slot{p.Origin, p.Kind}]; len(other) > 0 && !slices.Contains(other, p) {
			entries[i].Origin, entries[i].Foreign = p.Path, true
		}
	}
	return entries
}
