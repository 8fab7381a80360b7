package importer

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

const mountOrForce = "mount its disk, or delete its files from the volume with cfs volume import --force"

func errEmptied(path string) error {
	return fmt.Errorf("%s: the folder is empty, and had files at the last import; %s", path, mountOrForce)
}

func errOtherDisk(path string) error {
	return fmt.Errorf("%s: the disk that was there at the last import is not there now; %s", path, mountOrForce)
}

// A remover takes from the volume what has gone from the source. It knows only the notes,
// so it never names anything that this source did not have.
type remover struct {
	*batch
	// top is the path of the source.
	top   string
	force bool
	// inside has the folders that are being emptied, to catch notes that run in a circle.
	inside map[volume.ID]bool
}

// entries removes a folder's noted entries, except for those with a name in the sorted list keep.
// It reports whether all of them could go.
func (r *remover) entries(path string, dir volume.ID, keep []string) (all bool, err error) {
	if r.inside[dir] {
		return false, fmt.Errorf("%s: the notes of the last import: %w", path, kv.ErrDamaged)
	}
	r.inside[dir] = true
	defer delete(r.inside, dir)
	all = true
	inFolder := notes.Query{After: volume.Link{Dir: dir}, OneFolder: true}
	for page, err := range notes.Reader(r.book.Read).Pages(inFolder) {
		if err != nil {
			return false, err
		}
		for _, e := range page {
			if _, kept := slices.BinarySearch(keep, e.Link.Name); kept {
				continue
			}
			removed, err := r.gone(filepath.Join(path, e.Link.Name), e)
			if err != nil {
				return false, err
			}
			all = all && removed
		}
	}
	return all, nil
}

// gone removes a name that the source no longer has, and reports it as a deletion.
func (r *remover) gone(path string, e notes.Entry) (removed bool, err error) {
	removed, err = r.tree(path, e)
	if !removed {
		return false, err
	}
	if !e.Note.LeftOut {
		relative, _ := filepath.Rel(r.top, path)
		r.deleted = append(r.deleted, filepath.ToSlash(relative))
	}
	return true, r.pace()
}

// makeWay removes the noted node of an item that needs a new one.
func (r *remover) makeWay(it *item) (removed bool, err error) {
	return r.tree(it.path, notes.Entry{Link: it.link, Note: it.noted})
}

// tree removes a name and all below it. A mount point stays, and so do the folders above
// it, because a desktop removes the mount point of a disk that is unplugged.
func (r *remover) tree(path string, e notes.Entry) (removed bool, err error) {
	switch {
	case e.Note.LeftOut:
		r.forget(e.Link)
		return true, nil
	case e.Note.MountPoint && !r.force:
		r.result.skip(errOtherDisk(path))
		return false, nil
	case e.Note.Kind == volume.Dir:
		emptied, err := r.entries(path, e.Note.Node, nil)
		if !emptied {
			return false, err
		}
	}
	r.remove(e.Link, e.Note)
	r.forget(e.Link)
	return true, nil
}
