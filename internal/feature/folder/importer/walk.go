package importer

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// batchSize is how many names are read at a time, and about how many are committed together.
const batchSize = 2000

// A walk goes through the source folder and its notes side by side.
type walk struct {
	*batch
	job  Job
	read notes.Reader
	own  ownFolders
	// twins finds the node of a source file that has several names.
	twins   map[inode]*twin
	remover *remover
}

// A twin is a node that further names can be linked to.
type twin struct {
	note  *notes.Note
	names int
}

func newWalk(ctx context.Context, job Job, book *notes.Book, own ownFolders) *walk {
	b := &batch{opList: newOpList(), ctx: ctx, volume: job.Volume, book: book, progress: job.Progress}
	return &walk{batch: b, job: job, read: book.Read, own: own, twins: map[inode]*twin{}}
}

func (w *walk) run(top *item) (err error) {
	w.remover = &remover{batch: w.batch, top: top.path, force: w.job.Force, inside: map[volume.ID]bool{}}
	top.noted, err = w.read.Top()
	if err != nil {
		return err
	}
	if top.noted == nil {
		start, err := destination(w.job.Volume, w.opList, w.job.Destination, top)
		if err != nil {
			return err
		}
		top.fresh = true
		w.remember(top, start)
	}
	if err := w.folder(top); err != nil {
		return err
	}
	return w.flush()
}

// folder imports the entries of dir, whose node exists, and then its attributes.
func (w *walk) folder(dir *item) error {
	names, err := sortedNames(dir.path)
	if err != nil {
		return w.passOver(dir, err)
	}
	var known *notes.Cursor
	if !dir.fresh {
		known = w.read.Folder(dir.noted.Node)
		doubt, err := w.doubt(dir, names, known)
		if err != nil {
			return err
		}
		if doubt != nil {
			return w.passOver(dir, doubt)
		}
	}
	before := w.made()
	var below []*item
	for page := range slices.Chunk(names, batchSize) {
		folders, err := w.page(dir, page, known)
		if err != nil {
			return err
		}
		below = append(below, folders...)
	}
	if known != nil {
		if err := w.removeGone(dir, names, known); err != nil {
			return err
		}
	}
	w.updateNode(dir, w.made() != before)
	for _, it := range below {
		if err := w.folder(it); err != nil {
			return err
		}
	}
	return w.pace()
}

// passOver leaves a folder as it is in the volume. For the top, that leaves nothing to do.
func (w *walk) passOver(dir *item, why error) error {
	if dir.link == notes.Top {
		return why
	}
	w.result.skip(why)
	return nil
}

// doubt says why a folder's names are not to be believed, if so: its disk may not be mounted.
func (w *walk) doubt(dir *item, names []string, known *notes.Cursor) (doubt, err error) {
	hadEntries, err := known.More()
	if !hadEntries || w.job.Force {
		return nil, err
	}
	was, isTop := dir.noted, dir.link == notes.Top
	if len(names) == 0 {
		if was.Exported && dir.isNoted() && !isTop {
			return nil, nil
		}
		return errEmptied(dir.path), nil
	}
	if isTop || dir.isNoted() || !was.MountPoint && !dir.mountPoint {
		return nil, nil
	}
	// The same files may have moved to another disk.
	found, err := compare(w.ctx, w.read, was.Node, dir.path)
	if err != nil || found.evident() {
		return nil, err
	}
	return errOtherDisk(dir.path), nil
}

func sortedNames(path string) ([]string, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	names, err := f.Readdirnames(-1)
	slices.Sort(names)
	return names, err
}

// page imports some of a folder's entries, and returns those that are folders. Known may be nil.
func (w *walk) page(dir *item, names []string, known *notes.Cursor) (below []*item, err error) {
	items := make([]*item, len(names))
	for i, name := range names {
		items[i] = &item{path: filepath.Join(dir.path, name), link: volume.Link{Dir: dir.noted.Node, Name: name}}
		if known == nil {
			continue
		}
		items[i].noted, err = known.Find(name)
		if err != nil {
			return nil, err
		}
	}
	if err := examine(w.ctx, items, w.job.Volume); err != nil {
		return nil, err
	}
	for _, it := range items {
		imported, err := w.entry(it)
		if err != nil {
			return nil, err
		}
		if imported && it.values.Kind == volume.Dir {
			below = append(below, it)
		}
	}
	return below, w.pace()
}

// entry makes the volume's node for an item agree with the source, unless the item is passed over.
func (w *walk) entry(it *item) (imported bool, err error) {
	if it.unreadable != nil {
		w.result.skip(it.unreadable)
		return false, nil
	}
	if w.own.has(it) {
		stamp := notes.Stamp{Inode: it.stamp.Inode, Born: it.stamp.Born}
		w.remember(it, &notes.Note{Stamp: stamp, MountPoint: it.mountPoint, LeftOut: true})
		return false, nil
	}
	w.result.Seen++
	w.result.Bytes += it.read
	if it.noted != nil && it.replacesNoted() {
		removed, err := w.remover.makeWay(it)
		if !removed {
			return false, err
		}
		it.noted = nil
	}
	first := w.twins[it.inode]
	switch {
	case it.noted != nil && it.values.Kind == volume.Dir:
		// Its attributes follow its entries.
	case it.noted != nil:
		w.updateNode(it, false)
	case first != nil && first.names < volume.MaxLinks:
		w.link(it.link, first.note)
		w.remember(it, it.note(first.note.Node))
	default:
		it.fresh = true
		w.remember(it, it.note(w.create(it.link, it.values)))
	}
	if it.shared {
		if first == nil || first.note.Node != it.noted.Node {
			first = &twin{note: it.noted}
			w.twins[it.inode] = first
		}
		first.names++
	}
	return true, nil
}

func (w *walk) updateNode(it *item, touched bool) {
	w.update(it.link, it.noted, it.values, touched)
	w.remember(it, it.note(it.noted.Node))
}

// removeGone removes what has notes but no name. It comes after the folder's new names, so that a
// renamed file is never missing from the volume, and it reads the notes again only if some name has gone.
func (w *walk) removeGone(dir *item, names []string, known *notes.Cursor) error {
	unseen, err := known.More()
	if err != nil || !unseen && known.Passed == 0 {
		return err
	}
	_, err = w.remover.entries(dir.path, dir.noted.Node, names)
	return err
}
