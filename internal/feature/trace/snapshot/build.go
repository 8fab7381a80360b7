package snapshot

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/filler"
)

// Built counts what Build did.
type Built struct {
	Files   int   `json:"files"`
	Folders int   `json:"folders"`
	Links   int   `json:"links"`
	Bytes   int64 `json:"bytes"`
	// Kept counts the names other than folders that were there already.
	Kept int `json:"kept"`
	// Unlike counts those of them that are not as the trace expects, and Examples names the first.
	Unlike   int      `json:"unlike"`
	Examples []string `json:"examples,omitempty"`
}

type builder struct {
	ctx  context.Context
	root *os.Root
	seed uint64
	Built
}

// Build makes in folder whatever of the snapshot is missing, and changes nothing that is there.
func (s *Snapshot) Build(ctx context.Context, folder string, seed uint64, progress func(Built)) (Built, error) {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return Built{}, err
	}
	root, err := os.OpenRoot(folder)
	if err != nil {
		return Built{}, err
	}
	defer func() { _ = root.Close() }()
	b := &builder{ctx: ctx, root: root, seed: seed}
	missing, err := b.survey(s.Items)
	if err == nil {
		err = checkRoom(folder, missing)
	}
	for i := 0; i < len(missing) && err == nil; i++ {
		err = b.explain(missing[i], errors.Join(ctx.Err(), b.make(missing[i])))
		progress(b.Built)
	}
	return b.Built, err
}

func (b *builder) explain(item Item, err error) error {
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathError.Err
	}
	if err == nil || b.ctx.Err() != nil {
		return b.ctx.Err()
	}
	return fmt.Errorf("%s: %w", filepath.Join(b.root.Name(), item.Path), err)
}

// survey finds every obstacle before anything is made.
func (b *builder) survey(items []Item) (missing []Item, err error) {
	const examples = 10
	absent := map[string]bool{}
	for _, item := range items {
		var info fs.FileInfo
		if err = fs.ErrNotExist; !absent[path.Dir(item.Path)] {
			info, err = b.root.Lstat(item.Path)
		}
		switch {
		case errors.Is(err, fs.ErrNotExist):
			if missing = append(missing, item); item.Type == trace.Folder {
				absent[item.Path] = true
			}
		case err != nil || b.ctx.Err() != nil:
			return nil, b.explain(item, err)
		case item.Type == trace.Folder:
			if info, err := b.root.Stat(item.Path); err != nil || !info.IsDir() {
				return nil, b.explain(item, errors.New("the trace needs a folder here; move this away, or prepare an empty folder"))
			}
		default:
			found := trace.Found(info.Sys().(*syscall.Stat_t).Mode, info.Size())
			if b.Kept++; found.Type != item.Type || item.Type == trace.File && item.Size > 0 && found.Size != item.Size {
				if b.Unlike++; len(b.Examples) < examples {
					b.Examples = append(b.Examples, item.Path)
				}
			}
		}
	}
	return missing, nil
}

func checkRoom(folder string, items []Item) error {
	var need float64
	for _, item := range items {
		need += float64(item.Size)
	}
	var disk unix.Statfs_t
	if unix.Statfs(folder, &disk) != nil || disk.Blocks == 0 {
		return nil
	}
	if room := disk.Bavail * uint64(disk.Bsize); need > float64(room) {
		return fmt.Errorf("%s: the trace expects %s of files, and there is room for %s; prepare it on a larger disk", folder, humanize.SIWithDigits(need, 1, "B"), humanize.Bytes(room))
	}
	return nil
}

func (b *builder) make(item Item) (err error) {
	count := &b.Files
	switch item.Type {
	case trace.Folder:
		count, err = &b.Folders, b.root.Mkdir(item.Path, 0o755)
	case trace.Symbolic:
		count, err = &b.Links, b.root.Symlink(item.Target, item.Path)
	case trace.Special:
		err = b.with(path.Dir(item.Path), func(dir int) error { return unix.Mkfifoat(dir, path.Base(item.Path), 0o644) })
	default:
		err = b.write(item)
	}
	if err == nil && item.Type != trace.Folder {
		err = b.with(path.Dir(item.Path), func(dir int) error { return markMadeUp(dir, path.Base(item.Path)) })
	}
	if err != nil {
		return err
	}
	*count++
	if len(item.Xattrs) == 0 || item.Type != trace.File && item.Type != trace.Folder {
		return nil
	}
	return b.with(item.Path, func(fd int) (err error) {
		for name, size := range item.Xattrs {
			value := make([]byte, min(size, trace.MaxXattr))
			filler.New(b.seed, name).Fill(value)
			// Where there are no attributes, the replay says so.
			if err := unix.Fsetxattr(fd, name, value, 0); err != nil && !errors.Is(err, unix.ENOTSUP) {
				return err
			}
		}
		return nil
	})
}

func (b *builder) with(at string, use func(fd int) error) error {
	f, err := b.root.Open(at)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	return use(int(f.Fd()))
}

// write leaves no part of a file behind, which a second try would keep.
func (b *builder) write(item Item) error {
	const step = 16 << 20
	f, err := b.root.OpenFile(item.Path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	content := filler.New(b.seed, item.Path)
	for left := item.Size; left > 0 && err == nil; left -= step {
		if err = b.ctx.Err(); err == nil {
			_, err = io.CopyN(f, content, min(left, step))
		}
	}
	if err = errors.Join(err, f.Close()); err != nil {
		_ = b.root.Remove(item.Path)
		return err
	}
	b.Bytes += item.Size
	return nil
}
