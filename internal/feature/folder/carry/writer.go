package carry

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// errSmallerLimit says that the device has refused a file for its size, and
// that the record now has the limit.
var errSmallerLimit = errors.New("the device has a limit on the size of files")

// A writer copies items to drafts on the device, and hands them to a batch.
type writer struct {
	*filling
	namer    *namer
	batch    *batch
	drafts   int
	progress Progress
}

func newWriter(f *filling) *writer {
	return &writer{filling: f, namer: newNamer(f.stock.scan, f.journal.Record, f.listing), batch: &batch{filling: f}}
}

func (w *writer) writeAll(ctx context.Context, items []*item) error {
	var folders, files []*item
	for _, it := range items {
		if delete(w.problems, it.origin); it.mode.IsDir() {
			folders = append(folders, it)
			if err := w.listing.unlisted[it.origin]; err != nil {
				w.problems[it.origin] = err
			}
		} else {
			files = append(files, it)
			w.progress.Bytes += it.stamp.Size
		}
	}
	if err := w.makeFolders(ctx, folders); err != nil {
		return err
	}
	w.progress.Doing, w.progress.Files = "Writing", len(files)
	for _, it := range files {
		err := w.write(ctx, it.origin)
		if errors.Is(err, errSmallerLimit) {
			if err := w.batch.commit(ctx); err != nil {
				return err
			}
			return err
		}
		if err = w.note(ctx, it.origin, err); err == nil && w.batch.full() {
			err = w.batch.commit(ctx)
		}
		if err != nil {
			return err
		}
		w.progress.FilesDone++
		w.Progress(w.progress)
	}
	return w.batch.commit(ctx)
}

// makeFolders records new folders, and then makes all that are missing.
func (w *writer) makeFolders(ctx context.Context, folders []*item) error {
	var entries []record.Entry
	for _, it := range folders {
		if _, named := w.namer.folders[it.origin]; !named {
			e, err := w.namer.name(it.origin, record.Folder, "")
			if err == nil {
				entries = append(entries, e)
			} else if err := w.note(ctx, it.origin, err); err != nil {
				return err
			}
		}
	}
	if err := w.journal.put(entries...); err != nil {
		return err
	}
	for _, it := range folders {
		at, named := w.namer.folders[it.origin]
		if !named {
			continue
		}
		if info, err := w.device.root.Lstat(at); err == nil && info.IsDir() {
			continue
		}
		if err := w.note(ctx, it.origin, w.device.mkdir(at, it.mode.Perm()|0o700)); err != nil {
			return err
		}
	}
	return nil
}

// write drafts the pieces of one file that differ from what the device has.
func (w *writer) write(ctx context.Context, origin string) error {
	file, err := w.source.open(origin)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	w.listing.byOrigin[origin].stamp = stampOf(file.info)
	kind, spans := w.layout(file.info.Size())
	key := slot{origin, kind}
	u := &update{key: key, old: w.stock.holdings[key], info: file.info}
	var differing []span
	for _, s := range spans {
		p, same := u.old.at(s.offset), false
		if p != nil && p.condition == intact {
			if same, err = file.has(ctx, s, p.Base); err != nil {
				return err
			}
		}
		if same {
			u.same = append(u.same, p)
			w.progress.BytesDone += s.size
		} else {
			differing = append(differing, s)
		}
	}
	if !u.old.ours() && len(differing) > 0 {
		return nil
	}
	if err := w.makeRoom(ctx, u, differing); err != nil {
		return err
	}
	for _, s := range differing {
		if err := w.draft(ctx, u, file, s, spans); err != nil {
			w.batch.discard(u)
			return err
		}
	}
	u.stamp = file.stamp()
	w.batch.add(u)
	return nil
}

// makeRoom gives up the old copy first if the new one does not fit beside it.
func (w *writer) makeRoom(ctx context.Context, u *update, spans []span) error {
	fits := func() bool {
		free, block, err := w.device.space()
		for _, s := range spans {
			free -= s.size + 2*block
		}
		return err != nil || free >= 0
	}
	if len(spans) == 0 || fits() {
		return nil
	}
	if err := w.batch.commit(ctx); err != nil || fits() {
		return err
	}
	return w.unlink(ctx, u.old, u.superseded())
}

// draft copies one span to the work folder.
func (w *writer) draft(ctx context.Context, u *update, file *sourceFile, s span, all []span) error {
	w.drafts++
	u.drafts = append(u.drafts, draft{path: path.Join(workFolder, fmt.Sprint(draftPrefix, w.drafts))})
	d := &u.drafts[len(u.drafts)-1]
	var written int64
	err := w.device.write(d.path, os.O_CREATE|os.O_EXCL, 0o600, func(f *os.File) (err error) {
		d.sums, err = file.copy(ctx, writerFunc(func(data []byte) (int, error) {
			n, err := f.Write(data)
			written, w.progress.BytesDone = written+int64(n), w.progress.BytesDone+int64(n)
			w.Progress(w.progress)
			return n, err
		}), s)
		return err
	})
	if errors.Is(err, syscall.EFBIG) && written >= content.ChunkSize {
		w.journal.MaxFile = written
		if err := w.journal.rewrite(); err != nil {
			return err
		}
		return errSmallerLimit
	} else if err != nil {
		return err
	}
	if d.info, err = w.device.dress(d.path, file.info.Mode(), file.info.ModTime()); err != nil {
		return err
	}
	if d.piece = u.old.at(s.offset); d.piece == nil {
		d.piece = &piece{condition: missing}
		d.piece.Entry, err = w.namer.name(u.key.origin, u.key.kind, partSuffix(u.key.kind, slices.Index(all, s)))
		d.piece.Offset = s.offset
	}
	return err
}

// partSuffix makes the parts of any file sort in order, so that cat joins them.
func partSuffix(kind record.Kind, i int) string {
	if kind != record.Part {
		return ""
	}
	return fmt.Sprintf(".part%05d", i+1)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(data []byte) (int, error) { return f(data) }
