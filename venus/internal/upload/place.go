package upload

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// filesOf returns the content that an entry names.
func filesOf(e *outbox.Entry) (files []content.Ref) {
	for _, op := range e.Op.Steps() {
		if !op.New.Content.IsHole() {
			files = append(files, op.New.Content)
		}
	}
	return files
}

func (u *Uploader) hasAll(e *outbox.Entry) bool {
	return !slices.ContainsFunc(filesOf(e), func(file content.Ref) bool { return !u.Cache.HasAll(file) })
}

// adopted reports whether an entry is another host's work.
func (u *Uploader) adopted(e *outbox.Entry) bool { return e.Sealed && !u.Own(e.Op.ID) }

func (u *Uploader) namesFirst() bool { return u.keepers != nil && u.Policy() != volume.Shared }

// place decides, once on each connection, where an entry's content goes. It needs the view's lock.
func (u *Uploader) place(e *outbox.Entry) {
	if e.Placed || e.Held {
		return
	}
	if e.Placed = true; u.keepers == nil || len(e.Blocks) == 0 || !u.namesFirst() && !u.adopted(e) {
		return
	}
	if u.namesFirst() && u.hasAll(e) {
		// Only pinning makes sure that it all stays.
		u.View.Widen(e)
	}
	if whole := u.hasAll(e); !whole && !e.Sought {
		e.Lacks = true
	} else if whole && u.namesFirst() {
		e.Kept, e.Stored = true, len(e.Blocks)
	}
}

// promise lists as golden the content of those entries that stay here, and
// returns their places. It needs the view's lock.
func (u *Uploader) promise(entries []*outbox.Entry) (places []uint32, err error) {
	var copies []golden.Copy
	for i, e := range entries {
		if !e.Kept {
			continue
		}
		places = append(places, uint32(i))
		for _, file := range filesOf(e) {
			copies = append(copies, golden.Copy{File: file, Older: u.olderThan(e)})
		}
	}
	if len(places) == 0 {
		return nil, nil
	}
	return places, u.Golden.Add(copies)
}

// A jam is the entries that wait for content from another host, and those that must stay behind them.
type jam struct {
	nodes, folders map[volume.ID]bool
	links          map[volume.Link]bool
	// wanted gives the names that other hosts' waiting entries will take.
	wanted func() map[volume.Link]bool
	// others says that another host's work waits, and keeps its order. own says that this host's does.
	others, own bool
}

// namesWanted needs the view's lock.
func (u *Uploader) namesWanted() map[volume.Link]bool {
	wanted, behind := map[volume.Link]bool{}, false
	for e := range u.View.Queue().All() {
		if e.Committed != 0 || !u.adopted(e) {
			continue
		}
		u.place(e)
		if behind = behind || e.Lacks; behind {
			for _, op := range e.Op.Steps() {
				wanted[op.To] = true
			}
		}
	}
	return wanted
}

// holds reports whether an entry joins the jam.
func (j *jam) holds(e *outbox.Entry, adopted func(*outbox.Entry) bool) bool {
	// The first half of a save would make the file vanish for as long as the second waits.
	waits := e.Lacks || e.Sealed && slices.ContainsFunc(e.Op.Steps(), func(op *volume.Op) bool {
		return op.From != volume.Link{} && adopted(e) && j.wanted()[op.From]
	})
	if !waits && j.nodes == nil {
		return false
	}
	theirs := adopted(e)
	// A claim is given up only after all the work that was done under it.
	if !waits && (!theirs || !j.others) && (!e.Op.Strict || !j.own) && !slices.ContainsFunc(e.Op.Steps(), j.touches) {
		return false
	}
	if j.nodes == nil {
		j.nodes, j.folders, j.links = map[volume.ID]bool{}, map[volume.ID]bool{}, map[volume.Link]bool{}
	}
	j.others, j.own = j.others || theirs, j.own || !theirs
	for _, op := range e.Op.Steps() {
		j.nodes[op.Node], j.nodes[op.Other.Node], j.nodes[op.Mark()] = true, true, true
		j.links[op.From], j.links[op.To], j.folders[op.From.Dir], j.folders[op.To.Dir] = true, true, true, true
	}
	delete(j.nodes, volume.ID{})
	delete(j.folders, volume.ID{})
	delete(j.links, volume.Link{})
	return true
}

func (j *jam) touches(op *volume.Op) bool {
	return j.nodes[op.Node] || j.nodes[op.Other.Node] || j.nodes[op.From.Dir] || j.nodes[op.To.Dir] ||
		j.links[op.From] || j.links[op.To] || j.folders[op.Node] || j.folders[op.Other.Node]
}
