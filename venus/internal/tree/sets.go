package tree

import (
	"bytes"
	"context"
	"io"
	"math"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/gitindex"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A program that has a file of a set open goes on with the state of the set that it found. Once another host has
// had a turn, its writes go to that state's side. All here needs the tree's lock, unless it says otherwise.

// A membership is what an open file has to do with a set.
type membership struct {
	// mark is nil unless the file is open for writing in a set. Last is then its record as of its last save.
	mark *volume.SetMark
	last *volume.Node
	// process says that the file describes a running program, and blank that it is a new companion.
	process, blank bool
	// found is a log or journal that was left behind, which a database has met on opening. SQLite folds that into
	// the database even to read it. Until it is written to here, the first foldedBy edits are no more than that.
	found    *volume.Node
	foldedBy uint64
	// database is the file itself or the one beside which it stands, if that is an open database.
	database *openFile
	// looking says of a database that such a folding is all that has been done to it here. A turn would take that back.
	looking bool
	// descriptors counts by process those that are open for writing, if the file may be a database.
	descriptors map[uint32]int
	// readers has the processes that have opened a database only to read, whose closes the kernel does not report.
	readers map[uint32]bool
}

// anchor returns the anchor of the file's set, or zero.
func (n note) anchor() volume.ID {
	if n.mark == nil {
		return volume.ID{}
	}
	return n.mark.Anchor
}

// join notes which state of its set a file's first writer has found.
func (t *Tree) join(tx *view.Tx, h *handle, n *volume.Node) {
	fs, f := t.files, h.file
	if f.set.mark != nil || h.frozen != nil || len(n.Links) == 0 {
		return
	}
	m := tx.Member(n.Links[0])
	fs.enlist(tx, h, n, tx.Mark(m))
	f.set.process = fs.tree.view.Outbox.StayOf(n.ID) == outbox.Process
	f.set.blank = fs.tree.view.Outbox.StayOf(n.ID) == outbox.Look && m.Role == volume.Companion
	database := fs.openerOf(m.Database)
	if database == nil {
		return
	}
	f.set.database = database.file
	if database == h {
		f.set.looking = f.set.looking || t.view.Outbox.HasFolded(f.set.mark)
		return
	}
	// A database that has had no companion so far was not known for one when it was opened.
	if database.file.set.mark == nil {
		fs.enlist(tx, database, m.Database, f.set.mark)
		database.file.set.database = database.file
	}
	if database.file.set.descriptors == nil && database.file.writers > 0 {
		database.file.set.descriptors = map[uint32]int{t.callingProcess(): 1}
	}
	if m.Role == volume.Companion && n.Content.Size > 0 && !database.file.dirty {
		database.file.set.found, database.file.set.foldedBy, database.file.set.looking = n, math.MaxUint64, true
	}
}

// beforeEdit makes the folding that an edit of a database rests on a real change, unless the edit is part of that.
// If a turn has taken the folding back, the edit would fit no side, and is refused. It takes the lock.
func (t *Tree) beforeEdit(h *handle, f *openFile) error {
	return t.with(func(*view.Tx) error {
		if f.set.database == nil || f.set.process || !f.set.database.set.looking {
			return nil
		}
		database := &f.set.database.set
		if h.frozen != nil && !h.unlinked {
			return syscall.EBUSY
		} else if f.edits < f.set.foldedBy {
			return nil
		}
		if err := t.view.Outbox.Save(h.id, f.set.mark); err != nil {
			return err
		}
		database.found, database.foldedBy, database.looking = nil, 0, false
		return nil
	})
}

func (fs *files) enlist(tx *view.Tx, h *handle, n *volume.Node, mark *volume.SetMark) {
	if mark == nil {
		return
	}
	h.file.set.mark, h.file.set.last = mark, n
	if tx.Fits(mark) {
		fs.tree.handles.members[h] = true
	}
}

// leaveBehind cuts off the open files of a set in which another host has had a turn.
func (t *handles) leaveBehind(anchor *volume.Node) {
	for h := range t.members {
		set := h.file.set
		if set.mark.Anchor != anchor.ID || anchor.Turn.SeenBy(set.mark.Cache) == set.mark.Seen {
			continue
		}
		delete(t.members, h)
		if h.frozen == nil && t.current(h.id) == h {
			t.freeze(h, set.last, false)
			for _, l := range set.last.Names() {
				t.invalidateName(l)
			}
		}
	}
}

// disband is for an anchor that this host has deleted. What is still written to its set goes by the rules for single files.
func (t *handles) disband(anchor volume.ID) {
	for h := range t.members {
		if set := &h.file.set; set.mark.Anchor == anchor && !set.process {
			delete(t.members, h)
			*set = membership{}
		}
	}
}

// openerOf returns the handle through which a program has the present version of a file, which may be nil, open.
func (fs *files) openerOf(n *volume.Node) *handle {
	if n == nil {
		return nil
	} else if h := fs.tree.handles.current(n.ID); h != nil && h.file != nil && h.file.opens > 0 {
		return h
	}
	return nil
}

// Written returns the files that programs have open for writing or whose writes are not saved yet,
// and the anchors of their sets. It takes the lock.
func (t *Tree) Written() map[volume.ID]bool {
	defer t.handles.lock()()
	written := map[volume.ID]bool{}
	for h := range t.files.open {
		if (h.file.writers > 0 || h.file.dirty) && !h.unlinked {
			written[h.id] = true
			if h.file.set.mark != nil {
				written[h.file.set.mark.Anchor] = true
			}
		}
	}
	return written
}

// countDescriptor notes that the caller has opened or closed one. It takes the lock.
func (t *Tree) countDescriptor(f *openFile, by int) {
	defer t.handles.lock()()
	set := &f.set
	if set.descriptors == nil && by < 0 {
		return
	} else if set.descriptors == nil {
		set.descriptors = map[uint32]int{}
	}
	pid := t.callingProcess()
	if set.descriptors[pid] += by; set.descriptors[pid] <= 0 {
		delete(set.descriptors, pid)
	}
}

// noteConnection is for a database that the caller has opened. A reader is taken to have closed the older
// state once it opens a newer one. It takes the lock.
func (t *Tree) noteConnection(f *openFile, database volume.ID, write bool) {
	pid := t.callingProcess()
	defer t.handles.lock()()
	for h := range t.files.open {
		if h.id == database && h.file != f {
			delete(h.file.set.readers, pid)
		}
	}
	// Many may come and go while one program keeps the file open.
	const mostReaders = 1024
	if !write && (f.set.readers == nil || len(f.set.readers) == mostReaders) {
		f.set.readers = map[uint32]bool{}
	}
	if !write {
		f.set.readers[pid] = true
	}
}

// straggles reports whether the caller has a database open that another host has changed since.
// Callers that the system does not name all count as one.
func (t *Tree) straggles(database *volume.Node) bool {
	for h := range t.files.open {
		if h.id != database.ID || h.frozen == nil || h.unlinked || h.file.opens == 0 {
			continue
		}
		pid := t.callingProcess()
		if h.file.set.readers[pid] || h.file.writers > 0 && h.file.set.descriptors[pid] > 0 {
			return true
		}
	}
	return false
}

// databaseBeside returns the database whose companion or shared memory a name would be, or nil.
func databaseBeside(tx *view.Tx, name volume.Link) *volume.Node {
	if suffix, _ := volume.CompanionSuffix(name.Name); suffix == "" {
		return nil
	}
	return tx.Member(name).Database
}

// mayUseBeside keeps a straggler from the companions of the newer database, which it would find by their names.
// Even reading one does harm, since SQLite would play it back into the older database.
func (t *Tree) mayUseBeside(tx *view.Tx, name volume.Link) error {
	if database := databaseBeside(tx, name); database != nil && t.straggles(database) {
		return syscall.EBUSY
	}
	return nil
}

// stayOfNew says whether the creation of a name beside an open database stays here. An empty companion is no change yet.
func (t *Tree) stayOfNew(tx *view.Tx, name volume.Link) (outbox.Stay, error) {
	if err := t.mayUseBeside(tx, name); err != nil {
		return outbox.Goes, err
	}
	switch _, role := volume.CompanionSuffix(name.Name); {
	case t.files.openerOf(databaseBeside(tx, name)) == nil:
		return outbox.Goes, nil
	case role == volume.Process:
		return outbox.Process, nil
	}
	return outbox.Look, nil
}

// stayOfRemoval is the same for the removal of a name of n.
func (t *Tree) stayOfRemoval(tx *view.Tx, n *volume.Node, name volume.Link) (outbox.Stay, error) {
	beside := databaseBeside(tx, name)
	if beside == nil {
		return outbox.Goes, nil
	}
	if t.straggles(beside) {
		return outbox.Goes, syscall.EBUSY
	}
	database := t.files.openerOf(beside)
	if database == nil || !t.files.onlyLooks(tx, database.file) || database.file.set.found.ID != n.ID {
		return outbox.Goes, nil
	}
	database.file.set.foldedBy = database.file.edits
	return outbox.Look, nil
}

// sweep removes a database's shared memory once nobody has it open. SQLite makes it anew. It takes the lock.
func (fs *files) sweep(h *handle, f *openFile) {
	t := fs.tree
	defer fs.dropDeleted()
	_ = t.with(func(tx *view.Tx) error {
		_, n, err := t.handles.get(tx, h.number)
		if err != nil || f.opens > 0 || h.frozen != nil || t.view.Outbox.StayOf(h.id) != outbox.Process {
			return err
		}
		name := n.Links[0]
		if databaseBeside(tx, name) == nil {
			return nil
		}
		err = t.do(tx, outbox.Addition{Op: t.author.Sign(volume.Op{Kind: volume.OpRemove, From: name}.On(n))})
		if h.swept = err == nil; h.swept {
			t.handles.invalidateName(name)
			t.handles.invalidate(Invalidation{Handle: t.handles.numbers[name.Dir], Content: true})
		}
		return err
	})
}

// stayOfAttrs is the same for a change of attributes. SQLite sets a companion's owner whenever root opens it.
func (fs *files) stayOfAttrs(tx *view.Tx, n *volume.Node, op *volume.Op) outbox.Stay {
	if len(n.Links) == 0 || fs.openerOf(databaseBeside(tx, n.Links[0])) == nil {
		return outbox.Goes
	}
	changed := n.Clone()
	changed.Absorb(op)
	same := changed.Attrs == n.Attrs && len(op.New.Xattrs) == 0
	blank := fs.tree.view.Outbox.StayOf(n.ID) == outbox.Look
	if same || blank {
		return outbox.Look
	}
	return outbox.Goes
}

// stayOfSave is the same for the version of an open file that has so many edits.
func (fs *files) stayOfSave(tx *view.Tx, h *handle, f *openFile, edits uint64) outbox.Stay {
	switch {
	case f.set.process && !fs.tree.view.Outbox.Changes(h.id) && (h.frozen != nil || fs.tree.view.Outbox.StayOf(h.id) == outbox.Process):
		return outbox.Process
	case f.set.blank && f.size == 0 && !fs.tree.view.Outbox.Changes(h.id) && h.content.Size == 0:
		return outbox.Look
	case edits <= f.set.foldedBy && (fs.onlyLooks(tx, f) || f.set.found != nil && h.frozen != nil):
		return outbox.Look
	}
	return outbox.Goes
}

// onlyLooks reports whether the home has the companion that a database has found, and nothing here has changed that.
func (fs *files) onlyLooks(tx *view.Tx, database *openFile) bool {
	found := database.set.found
	if found == nil || fs.tree.handles.current(found.ID).isDirty() || fs.tree.view.Outbox.Changes(found.ID) {
		return false
	}
	committed, _ := tx.Mirror().Node(found.ID)
	return committed.Live() && committed.Version == found.Version
}

// restaged returns the two versions of git's index if a rename only refreshes that, or else zeros. It takes the lock.
func (t *Tree) restaged(from, to volume.Link) (versions [2]content.Ref) {
	const largest = 256 << 20
	if to.Name != "index" {
		return versions
	}
	_ = t.with(func(tx *view.Tx) error {
		fresh, _ := tx.Child(from)
		old, _ := tx.Child(to)
		if fresh != nil && old != nil && t.view.Outbox.StayOf(fresh.ID) == outbox.Process && tx.Member(to).Role == volume.Staging {
			versions = [...]content.Ref{fresh.Content, old.Content}
		}
		return nil
	})
	var texts [2]bytes.Buffer
	for i, version := range versions {
		if version.Size > largest || content.Copy(&texts[i], version, t.files.cache.Get) != nil {
			return [2]content.Ref{}
		}
	}
	if !gitindex.StagesSame(texts[0].Bytes(), texts[1].Bytes()) {
		return [2]content.Ref{}
	}
	return versions
}

// keepSetList fetches the file that names sets whenever it changes, so that it is known offline. It takes the lock.
func (t *Tree) keepSetList(ctx context.Context) {
	const pause = 100 * time.Millisecond
	retry := wake.Backoff{First: pause, Longest: time.Minute}
	for ctx.Err() == nil {
		moved, changed := t.view.Moved.Next(), t.files.link.Changed.Next()
		if n, _ := t.view.SetList(); n != nil && t.files.link.State().Connected {
			if content.Copy(io.Discard, n.Content, t.supply.Open(n, n.Content).Loader(ctx)) == nil {
				n, _ = t.view.SetList()
			}
			if n != nil {
				wake.Sleep(ctx, retry.Next())
				continue
			}
			retry.Reset()
		}
		select {
		case <-moved:
		case <-changed:
		case <-ctx.Done():
		}
		wake.Sleep(ctx, pause)
	}
}
