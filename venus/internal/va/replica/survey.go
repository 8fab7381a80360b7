package replica

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/va"
)

// A survey finds out what the recent packs are needed for.
type survey struct {
	r      *Replica
	recent va.Set
	// absent has the recent packs that neither the VA nor another host has.
	absent va.Set
	// start is the state that needs no recent pack.
	start home.State
	// kept has the packs of versions that are whole, and unfinished those of the newest versions that are not.
	kept, unfinished []va.Span

	// The log is read backwards. Seen has the nodes whose newest record has been passed.
	seen map[volume.ID]bool
	// nodesWait and namesWait say whether the newer versions all lack content, so that an older one must stand in.
	nodesWait map[volume.ID]bool
	namesWait map[volume.Link]bool
}

// survey sorts the recent packs that no other host has. It returns those that only replaced versions need,
// and those that only unfinished files do. It needs the lock.
func (r *Replica) survey(root *va.Root) (old, unfinished va.Set, err error) {
	h, others := r.Dock.Ledger.Holdings(), root.WithOthers(r.Dock.Host)
	movable := h.Recent.Within(root.Here.Within(h.Has).With(h.Late...)).Without(others).Without(h.Old)
	if len(movable) == 0 {
		return nil, nil, nil
	}
	s := &survey{
		r: r, recent: h.Recent, absent: h.Late.With(h.Old...).Without(root.Here).Without(others),
		seen: map[volume.ID]bool{}, nodesWait: map[volume.ID]bool{}, namesWait: map[volume.Link]bool{},
	}
	if err := s.readLog(h.Since); err != nil {
		return nil, nil, err
	}
	for _, e := range r.View.Outbox.Uncommitted() {
		for _, file := range e.Files() {
			if _, err := s.need(file, content.Ref{}, true); err != nil {
				return nil, nil, err
			}
		}
	}
	movable = movable.Without(va.Set(nil).With(s.kept...))
	unfinished = movable.Within(va.Set(nil).With(s.unfinished...))

	// The chunks of a file that is still being written come ahead of any operation.
	var open []va.Span
	err = r.packs.each(movable.Without(unfinished), func(p va.Pack) {
		if slices.ContainsFunc(p.Blocks, func(b va.Block) bool { return r.Cache.Pinned(b.Ref) }) {
			open = append(open, p.Span())
		}
	})
	old = movable.Without(unfinished.With(open...))
	if r.View.Outbox.Summary().Moving {
		unfinished = unfinished.With(open...)
	}
	return old, unfinished, err
}

// readLog notes the versions that matter among the entries after a sequence number.
func (s *survey) readLog(since uint64) (err error) {
	local, named := s.r.volume.Load(), map[uint64]bool{}
	if s.start, err = local.At(since); err != nil {
		return err
	}
	err = local.Now().List(volume.Snapshots, false, func(top *volume.Node) error {
		named[top.ID.Era().Seq()] = true
		return nil
	})
	for seq := s.r.head().Seq; seq > since && err == nil; seq-- {
		if named[seq] {
			// What was newest then lives on in a snapshot.
			clear(s.seen)
		}
		var entry volume.Entry
		entry, err = local.Entry(seq)
		for i := 0; i < len(entry.Nodes) && err == nil; i++ {
			err = s.readRecord(entry.Nodes[i])
		}
	}
	return err
}

func (s *survey) readRecord(n *volume.Node) error {
	newest := !s.seen[n.ID]
	s.seen[n.ID] = true
	if !n.Live() || n.Kind != volume.File {
		return nil
	} else if !newest && !s.nodesWait[n.ID] && !slices.ContainsFunc(n.Links, s.waits) {
		return nil
	}
	var base content.Ref
	if n.Content.IsRecipe() {
		if was, _ := s.start.Node(n.ID); was.Live() {
			base = was.Content
		}
	}
	whole, err := s.need(n.Content, base, newest)
	s.nodesWait[n.ID] = !whole
	for _, name := range n.Links {
		s.namesWait[name] = !whole
	}
	return err
}

// waits reports whether what is to have a name has yet to be recorded whole. A save may delete the old file first.
func (s *survey) waits(name volume.Link) bool {
	if waits, known := s.namesWait[name]; known {
		return waits
	}
	return s.r.View.Outbox.Mentions(name)
}

// need notes the packs of a version, unless it lacks some and is not the newest.
func (s *survey) need(file, base content.Ref, newest bool) (whole bool, err error) {
	packs, err := s.r.packs.holding(file, base, s.recent)
	whole = len(packs.Within(s.absent)) == 0
	if whole {
		s.kept = append(s.kept, packs...)
	} else if newest {
		s.unfinished = append(s.unfinished, packs...)
	}
	return whole, err
}
