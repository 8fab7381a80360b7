// Package importer brings a local folder into a volume. It acts as one more
// host: it remembers what it saw last time and commits only the difference, so
// work done through mounts meets it under the usual conflict rules.
package importer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
)

const batchSize = 2000

// Stats count what an import has done so far.
type Stats struct {
	// Seen counts the source's files, folders and links.
	Seen int64
	// Bytes counts those read from new and changed files.
	Bytes int64
	// Changes counts the operations committed.
	Changes int64
	// Skipped counts what could not be read, and FirstSkipped says why for one.
	Skipped      int64
	FirstSkipped error
}

// A Volume takes what is imported. Put and SetSHA1 are safe for concurrent use.
type Volume interface {
	// Put takes a block, each recipe after its pieces, and keeps no slice.
	Put(content.Ref, []byte) error
	SetSHA1(content.Ref, content.SHA1) error
	// Commit returns once the operations and all blocks before them are durable.
	Commit([]*volume.Op) error
}

// A Job is one import.
type Job struct {
	Volume Volume
	// Store keeps what was imported, under Prefix.
	Store  kv.Store
	Prefix []byte
	// Exclude is a folder to leave out: the one with the Store.
	Exclude  fs.FileInfo
	Progress func(Stats)
}

type run struct {
	Job
	ctx    context.Context
	origin *volume.Origin
	now    volume.Time
	stats  Stats
	ops    []*volume.Op
	notes  kv.Batch
	// linked finds the node of a source file that has several names.
	linked map[inode]*volume.Node
}

// Run imports folder. If it is interrupted, the next run completes it.
func (j Job) Run(ctx context.Context, folder string) (Stats, error) {
	r := &run{Job: j, ctx: ctx, origin: volume.NewOrigin(), now: volume.TimeOf(time.Now()), linked: map[inode]*volume.Node{}}
	folder, err := filepath.EvalSymlinks(folder)
	if err != nil {
		return Stats{}, err
	}
	top := &item{path: folder}
	if err := top.stat(); err != nil {
		return Stats{}, err
	}
	if top.values.Kind != volume.Dir || os.SameFile(top.info, j.Exclude) {
		return Stats{}, fmt.Errorf("%s: only a folder can be imported, and not one of the server's or the import's own", folder)
	}
	roots, err := r.recall(volume.ID{}, "", "")
	if err != nil {
		return Stats{}, err
	}
	top.link.Name, top.old, top.node = "top", roots["top"], &volume.Node{ID: volume.Root, Kind: volume.Dir}
	if top.old != nil {
		top.node = top.old.node
	}
	if err = r.folder(top); err == nil {
		err = r.flush()
	}
	return r.stats, errors.Join(err, j.Store.Sync())
}

func (r *run) skip(err error) {
	if r.stats.Skipped++; r.stats.FirstSkipped == nil {
		r.stats.FirstSkipped = err
	}
}

func (r *run) emit(op volume.Op) volume.ID {
	op.ID, op.Host, op.Time = r.origin.Next(), "import", r.now
	if op.Kind == volume.OpCreate {
		op.Node = op.ID
	}
	r.ops = append(r.ops, &op)
	return op.ID
}

// flush commits before it takes notes. A crash in between repeats changes that
// are already there, which merge.
func (r *run) flush() error {
	if err := r.Volume.Commit(r.ops); err != nil {
		return err
	}
	r.stats.Changes += int64(len(r.ops))
	err := r.Store.Write(&r.notes)
	r.ops, r.notes = nil, kv.Batch{}
	return err
}

func (r *run) pace() error {
	r.Progress(r.stats)
	if err := r.ctx.Err(); err != nil || len(r.ops)+len(r.notes.Changes) < 2*batchSize {
		return err
	}
	return r.flush()
}

// folder imports the entries of dir, whose node exists, and then its attributes.
func (r *run) folder(dir *item) error {
	names, err := sortedNames(dir.path)
	if err != nil && dir.node.ID == volume.Root {
		return err
	} else if err != nil {
		r.skip(err)
		return nil
	}
	before := r.stats.Changes + int64(len(r.ops))
	var below []*item
	for from, more := "", true; more; {
		page, until := names[:min(len(names), batchSize)], ""
		if names = names[len(page):]; len(names) > 0 {
			until = names[0]
		}
		known, err := r.recall(dir.node.ID, from, until)
		if err != nil {
			return err
		}
		folders, err := r.page(dir, page, known)
		if err != nil {
			return err
		}
		below, from, more = append(below, folders...), until, until != ""
	}
	r.update(dir, before != r.stats.Changes+int64(len(r.ops)))
	for _, it := range below {
		if err := r.folder(it); err != nil {
			return err
		}
	}
	return nil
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

// page imports some of a folder's entries, removes the rest of those known, and returns the folders.
func (r *run) page(dir *item, names []string, known map[string]*note) (below []*item, err error) {
	id := dir.node.ID
	if id == volume.Root && len(names) == 0 && len(known) > 0 {
		return nil, fmt.Errorf("%s: the folder is empty, and importing it would delete all that was imported before; is its disk mounted?", dir.path)
	}
	items := make([]*item, len(names))
	for i, name := range names {
		items[i] = &item{path: filepath.Join(dir.path, name), link: volume.Link{Dir: id, Name: name}, old: known[name]}
		delete(known, name)
	}
	if err := r.examine(items); err != nil {
		return nil, err
	}
	for _, it := range items {
		if it.unreadable != nil {
			r.skip(it.unreadable)
		} else if os.SameFile(it.info, r.Exclude) {
			continue
		} else if err := r.entry(it); err != nil {
			return nil, err
		} else if it.values.Kind == volume.Dir {
			below = append(below, it)
		}
	}
	if err := r.removeAll(id, known); err != nil {
		return nil, err
	}
	return below, r.pace()
}

// entry makes the volume's node for it agree with the source.
func (r *run) entry(it *item) error {
	r.stats.Seen++
	r.stats.Bytes += it.read
	if it.old != nil && it.replaces(it.old) {
		if err := r.removeAll(it.link.Dir, map[string]*note{it.link.Name: it.old}); err != nil {
			return err
		}
		it.old = nil
	}
	switch twin := r.linked[it.inode]; {
	case it.old != nil:
		if it.node = it.old.node; it.values.Kind != volume.Dir {
			r.update(it, false)
		}
	case twin != nil && len(twin.Links) < volume.MaxLinks:
		r.emit(volume.Op{Kind: volume.OpLink, Node: twin.ID, To: it.link, Base: twin.Version})
		it.node, twin.Links = twin, append(twin.Links, it.link)
		r.remember(it)
	default:
		id := r.emit(volume.Op{Kind: volume.OpCreate, To: it.link, New: it.values})
		it.node = it.asNode(id, id)
		r.remember(it)
	}
	if it.shared {
		r.linked[it.inode] = it.node
	}
	return nil
}

// update sets whatever differs from the last import. A folder that was touched
// gets its time back.
func (r *run) update(it *item, touched bool) {
	old, now := it.node, it.values
	op := volume.Op{Kind: volume.OpUpdate, Node: old.ID, To: it.link, Base: old.Version, New: volume.Values{Attrs: now.Attrs}}
	for field, differs := range map[volume.Fields]bool{
		volume.SetContent: old.Content != now.Content, volume.SetMode: old.Mode != now.Mode,
		volume.SetUID: old.UID != now.UID, volume.SetGID: old.GID != now.GID,
		volume.SetMtime | volume.SetAtime: old.Mtime != now.Mtime || old.Content != now.Content || touched,
	} {
		if differs {
			op.Set |= field
		}
	}
	if !slices.Equal(old.Xattrs, now.Xattrs) {
		r.emit(volume.Op{Kind: volume.OpUpdate, Node: old.ID, Base: old.Version, Set: volume.RemoveXattrs, New: volume.Values{Xattrs: old.Xattrs}})
		op.Set, op.New.Xattrs = op.Set|volume.SetXattrs, now.Xattrs
	}
	writer := old.Writer
	if op.WritesContent() {
		op.New.Content = now.Content
		writer = r.emit(op)
	} else if op.Set != 0 {
		r.emit(op)
	}
	if op.Set != 0 || it.old == nil || it.old.stamp != it.stamp {
		it.node = it.asNode(old.ID, writer)
		r.remember(it)
	}
}

func (r *run) removeAll(dir volume.ID, gone map[string]*note) error {
	for _, name := range slices.Sorted(maps.Keys(gone)) {
		n, link := gone[name].node, volume.Link{Dir: dir, Name: name}
		if n.Kind == volume.Dir {
			children, err := r.recall(n.ID, "", "")
			if err == nil {
				err = r.removeAll(n.ID, children)
			}
			if err != nil {
				return err
			}
		}
		r.emit(volume.Op{Kind: volume.OpRemove, Node: n.ID, From: link, Base: n.Version})
		r.notes.Delete(r.noteKey(link))
		if err := r.pace(); err != nil {
			return err
		}
	}
	return nil
}
