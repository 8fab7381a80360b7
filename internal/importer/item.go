package importer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/volume"
)

// An inode identifies a file on the source's disks.
type inode struct{ device, number uint64 }

// An item is one entry of the source folder.
type item struct {
	path string
	link volume.Link
	old  *note

	info       fs.FileInfo
	values     volume.Values
	inode      inode
	stamp      stamp
	shared     bool
	read       int64
	unreadable error

	node *volume.Node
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

// replaces reports whether it cannot be had by updating old's node. Updating a
// file with several names could change one that the source has since split off.
func (it *item) replaces(old *note) bool {
	was, now := old.node, it.values
	return was.Kind != now.Kind || was.Target != now.Target || was.Rdev != now.Rdev || old.shared && was.Content != now.Content
}

func (it *item) asNode(id, writer volume.ID) *volume.Node {
	v := it.values
	return &volume.Node{
		ID: id, Kind: v.Kind, Links: []volume.Link{it.link}, Attrs: v.Attrs,
		Version: volume.Version{Writer: writer, Content: v.Content}, Target: v.Target, Rdev: v.Rdev, Xattrs: v.Xattrs,
	}
}

// examine reads the items on all cores. It fails only if the volume does.
func (r *run) examine(items []*item) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, it := range items {
		group.Go(func() error {
			if it.unreadable = it.stat(); it.unreadable != nil {
				return nil
			}
			create := volume.Op{ID: volume.ID{Origin: 1}, Kind: volume.OpCreate, Node: volume.ID{Origin: 1}, To: it.link, New: it.values}
			if err := create.Check(); err != nil {
				it.unreadable = fmt.Errorf("%s: %w", it.path, err)
			} else if it.values.Kind == volume.File {
				return r.store(it)
			}
			return nil
		})
	}
	return group.Wait()
}

// store puts a file's content into the volume, unless it is known to be there.
func (r *run) store(it *item) error {
	if old := it.old; old != nil && old.node.Kind == volume.File && old.stamp == it.stamp &&
		old.node.Mtime == it.values.Mtime && old.node.Content.Size == it.info.Size() {
		it.values.Content = old.node.Content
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
		failed = errors.Join(r.Volume.Put(ref, block), r.ctx.Err())
		return failed
	})
	if it.unreadable = err; err != nil {
		return failed
	}
	it.values.Content, it.read = sums.Ref, sums.Ref.Size
	return r.Volume.SetSHA1(sums.Ref, sums.SHA1)
}
