package protocol

import (
	"bytes"
	"slices"

	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// offers returns the levels of a site that a host claims to have checksums for.
func (h *host) offers(site int) []uint64 {
	levels := []uint64{h.node.snapshot().Levels[site]}
	if round := h.node.sums.Prepared(site); round != nil {
		levels = append(levels, round.Version)
	}
	return levels
}

// checkInvariants holds the sites to the two invariants of the paper's section 6.1.1.
func (w *world) checkInvariants() {
	l := w.layout
	var keepers []*host
	for _, h := range w.hosts {
		if h != nil && !h.node.snapshot().Rebuilding && !w.outvoted(h) {
			keepers = append(keepers, h)
		}
	}
	// The first: each block has a version that its site still has, and that all have a checksum for.
	for site, owner := range w.hosts {
		var stable []uint64
		for level := range w.history[site] {
			if level >= w.confirmed[site] && !slices.ContainsFunc(keepers, func(h *host) bool { return h.site != site && !slices.Contains(h.offers(site), level) }) {
				stable = append(stable, level)
			}
		}
		if owner != nil && !owner.node.Restoring() {
			stable = slices.DeleteFunc(stable, func(level uint64) bool { return !owner.keeps(w.history[site][level]) })
			if s := owner.node.snapshot(); !owner.stableIs(w.history[site][s.Stable]) {
				w.Errorf("the blocks of site %d are not those of its round %d", site, s.Stable)
			}
		}
		if len(stable) == 0 {
			w.Errorf("site %d has no stable version", site)
		}
	}
	// The second: a site has the right checksum for every combination of the versions that it offers.
	for _, h := range keepers {
		if h.checked == h.disk.Writes()+1 {
			continue // it has stored nothing new
		}
		h.checked = h.disk.Writes() + 1
		for group := range l.Group(l.Sites-1, blocksPerSite) + uint64(l.Sites) {
			if !l.HoldsData(h.site, group) {
				w.checkSum(h, group, make([]uint64, l.Sites), 0)
			}
		}
	}
}

func (h *host) stableIs(want image) bool {
	for block, b := range want {
		if v, err := h.node.version(uint64(block)); err != nil || v.Number != b.version || string(v.Place) != b.content {
			return false
		}
	}
	return true
}

// keeps reports whether a host has each block of an image, as the stable version or in its redo log.
func (h *host) keeps(want image) bool {
	for block, b := range want {
		v, _ := h.node.version(uint64(block))
		if r := h.node.round; v.Number != b.version && (r == nil || !slices.ContainsFunc(r.Updates, func(u *sitepb.Update) bool {
			return u.Block == uint64(block) && (u.Old.GetNumber() == b.version || r.Version == b.version)
		})) {
			return false
		}
	}
	return true
}

// checkSum tries all levels that a host offers for the data blocks from a position on.
func (w *world) checkSum(h *host, group uint64, levels []uint64, position int) {
	l := w.layout
	if position < l.Data {
		site := l.Site(position, group)
		for i, level := range h.offers(site) {
			w.seen["a prepared delta"] += i
			levels[site] = level
			w.checkSum(h, group, levels, position+1)
		}
		return
	}
	vector, data := make([]uint64, l.Data), make([][]byte, l.Data)
	for i := range data {
		site := l.Site(i, group)
		if block := l.Block(site, group); block < blocksPerSite {
			b := w.history[site][levels[site]][block]
			vector[i], data[i] = b.version, []byte(b.content)
		}
	}
	b, err := h.node.sums.Get(group)
	must(w.T, err)
	if b.Flawed && h.excused() {
		w.seen["a checksum of an aborted round"]++
	} else if !h.node.raise(b, levels) || !slices.Equal(b.Vector, vector) || !bytes.Equal(layout.Trim(b.Content), l.Checksum(l.Position(h.site, group), data)) {
		w.Errorf("site %d has a wrong checksum for group %d at the levels %v: %+v; want the vector %v", h.site, group, levels, b, vector)
	}
}

// excused reports whether a host may have flawed checksums: only an abort by a recovery makes them here, and it must know.
func (h *host) excused() bool {
	flaws, _ := h.node.sums.Flaws(0, 1)
	return len(flaws) > 0 && slices.ContainsFunc(h.node.snapshot().Roster, func(m *sitepb.Member) bool { return m.Generation > established })
}
