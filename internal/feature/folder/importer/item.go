package importer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// An inode identifies a file on the source's disks.
type inode struct{ device, number uint64 }

// An item is one entry of the source folder.
type item struct {
	path string
	link volume.Link
	// noted is the latest note on the name, or nil.
	noted *notes.Note
	// fresh says that the name is new in this import, so that nothing below it has notes.
	fresh bool

	info       fs.FileInfo
	values     volume.Values
	inode      inode
	stamp      notes.Stamp
	shared     bool
	mountPoint bool
	read       int64
	unreadable error
}

var kinds = map[fs.FileMode]volume.Kind{
	0: volume.File, fs.ModeDir: volume.Dir, fs.ModeSymlink: volume.Symlink,
	fs.ModeNamedPipe: volume.FIFO, fs.ModeSocket: volume.Socket,
	fs.ModeDevice: volume.BlockDevice, fs.ModeDevice | fs.ModeCharDevice: volume.CharDevice,
}

func (it *item) stat() (err error) {
	if it.info, err = os.Lstat(it.path); err != nil {
		return err
	}
	modified := volume.TimeOf(it.info.ModTime())
	it.values = volume.Values{
		Kind:  kinds[it.info.Mode().Type()],
		Attrs: volume.Attrs{Mode: uint32(it.info.Mode().Perm()), Atime: modified, Mtime: modified},
	}
	if it.values.Kind == volume.Symlink {
		if it.values.Target, err = os.Readlink(it.path); err != nil {
			return err
		}
	}
	it.statSystem()
	return nil
}

// isNoted reports whether the item is the very folder that its note describes, as far as its disk tells.
func (it *item) isNoted() bool {
	was := it.noted
	return was.Stamp.Inode == it.stamp.Inode && was.Stamp.Born == it.stamp.Born && was.MountPoint == it.mountPoint
}

// replacesNoted reports whether the item cannot be had by updating the noted node. Updating
// a file with several names could change one that the source has since split off.
func (it *item) replacesNoted() bool {
	was, now := it.noted, it.values
	if was.Shared && was.Content != now.Content {
		return true
	}
	return was.LeftOut || was.Kind != now.Kind || was.Target != now.Target || was.Rdev != now.Rdev
}

// note describes the item as it is now, as the given node.
func (it *item) note(node volume.ID) *notes.Note {
	n := notes.Of(node, it.values)
	n.Stamp, n.Shared, n.MountPoint = it.stamp, it.shared, it.mountPoint
	if was := it.noted; was != nil {
		// A name that was split off into an equal copy still has the same node.
		n.Shared = n.Shared || was.Shared
		n.Exported = was.Exported && it.isNoted()
	}
	return n
}

// examine reads the items on all cores. It fails only if the volume does.
func examine(ctx context.Context, items []*item, into Volume) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, it := range items {
		group.Go(func() error {
			it.unreadable = it.stat()
			if it.unreadable != nil {
				return nil
			}
			if err := checkCreate(it.link, it.values); err != nil {
				it.unreadable = fmt.Errorf("%s: %w", it.path, err)
			} else if it.values.Kind == volume.File {
				return it.store(ctx, into)
			}
			return nil
		})
	}
	return group.Wait()
}

// store puts a file's content into the volume, unless it is known to be there.
func (it *item) store(ctx context.Context, into Volume) error {
	if was := it.noted; was != nil && was.Kind == volume.File && was.Stamp == it.stamp &&
		was.Mtime == it.values.Mtime && was.Content.Size == it.info.Size() {
		it.values.Content = was.Content
		return nil
	}
	f, err := os.Open(it.path)
	if err != nil {
		it.unreadable = err
		return nil
	}
	defer func() { _ = f.Close() }()
	var failed error
	sums, err := content.Split(f, func(ref content.Ref, block []byte) error {
		upload := remote.Upload{Ref: ref, Data: block}
		if it.noted != nil {
			// Split hands over each chunk as soon as it has read it, and passes over holes.
			read, _ := f.Seek(0, io.SeekCurrent) // a wrong place only makes a worse delta
			upload.Older, upload.Offset = it.noted.Content, max(0, read-int64(len(block)))
		}
		failed = errors.Join(into.Put(upload), ctx.Err())
		return failed
	})
	if err != nil {
		it.unreadable = err
		return failed
	}
	it.values.Content, it.read = sums.Ref, sums.Ref.Size
	return into.SetSHA1(sums.Ref, sums.SHA1)
}
