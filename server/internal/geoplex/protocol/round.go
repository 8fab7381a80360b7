package protocol

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// ErrAbandoned says that a round was given up before its commit, and is to be planned anew.
var ErrAbandoned = errors.New("a round was abandoned")

// noVersion stands for an old version that is lost for good. Its group's checksums are rebuilt from the new one.
const noVersion = math.MaxUint64

// A round is a set of writes that commits as a whole. A site has one at a time, which orders them.
type round struct {
	*sitepb.Round
	// contents are those of the updates, unless the round is from before a restart.
	contents [][]byte
	// prepares are by site, once they have been worked out.
	prepares []*sitepb.Prepare
	// void says that the round is committed, and its deltas are lost.
	void bool
	// failedMends counts the times that all sites together could not give an old version.
	failedMends int
}

// NextVersion returns a number above that of every round so far, also of the site's earlier folders.
func (n *Node) NextVersion() uint64 { return n.snapshot().Counter + 1 }

// Begin logs a round, of up to MaxBlocks writes to different blocks. Its commit also makes the changes in effects.
// The medium must keep the places, old and new, until Push has finished the round.
func (n *Node) Begin(writes []Write, effects *kv.Batch) error {
	return n.locked(func() error {
		if n.round != nil || n.state.Restoring || len(writes) > MaxBlocks {
			return errors.New("the logical disk cannot take this round")
		}
		r := &round{Round: &sitepb.Round{Version: n.state.Counter + 1, Stamp: n.token()}}
		for _, w := range writes {
			old, err := n.version(w.Block)
			if err != nil {
				return err
			}
			r.Updates, r.contents = append(r.Updates, &sitepb.Update{Block: w.Block, Old: old, Place: w.Place}), append(r.contents, w.Content)
		}
		for _, c := range effects.Changes {
			r.Effects = append(r.Effects, &sitepb.Effect{Key: c.Key, Value: c.Value, Delete: c.Action == kv.Delete})
		}
		batch := new(kv.Batch)
		put(batch, []byte(keyRound), r.Round)
		err := n.change(batch, func(s *sitepb.State) { s.Counter = r.Version })
		if err == nil {
			n.round = r
		}
		return err
	})
}

// checkRound abandons a round from before a restart if its new versions have not survived.
func (n *Node) checkRound() error {
	for _, u := range n.round.Updates {
		if _, err := n.content(u.Block, u.Place); errors.Is(err, kv.ErrDamaged) && n.state.Stable != n.round.Version {
			return n.endRound(func(*sitepb.State) {})
		}
	}
	return nil
}

// Outstanding returns the places of the round under way, old and new, and whether there is one.
func (n *Node) Outstanding() (places [][]byte, underWay bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.round == nil {
		return nil, false
	}
	for _, u := range n.round.Updates {
		places = append(places, u.Old.GetPlace(), u.Place)
	}
	return places, true
}

// Push takes the round under way, if any, through both phases. Once it succeeds, every site has applied it.
func (n *Node) Push(ctx context.Context) error {
	var r *round
	if err := n.locked(func() error { r = n.round; return nil }); err != nil || r == nil {
		return err
	} else if err := n.prepareAll(ctx, r); err != nil {
		return err
	} else if err := n.locked(func() error { return n.decide(r) }); err != nil {
		return err
	}
	if _, err := n.exchange(ctx, func(site int) *sitepb.Request {
		// A site may have been replaced since the decision. It must not be left behind.
		if site == n.Self || n.peers[site].applied >= r.Version || n.unprepared(r) != nil {
			return nil
		}
		return &sitepb.Request{Body: &sitepb.Request_Commit{Commit: r.Version}}
	}); err != nil {
		return err
	}
	return n.locked(func() error { return n.finish(r) })
}

func (p *peer) has(r *round) bool {
	return p.applied >= r.Version || p.progress.GetPrepared() == r.Version && p.progress.Stamp == r.Stamp
}

// excuses reports whether a site must do without a round. It will notice, and rebuild its checksums.
func (r *round) excuses(p *peer) bool { return r.void && p.inReach() && !p.has(r) }

func (n *Node) unprepared(r *round) error {
	for _, site := range n.others() {
		if p := &n.peers[site]; !p.has(r) && !r.excuses(p) {
			return n.waitingFor(site)
		}
	}
	return nil
}

func (n *Node) prepareAll(ctx context.Context, r *round) error {
	if n.locked(func() error { return n.unprepared(r) }) == nil {
		return nil
	} else if r.prepares == nil && !r.void {
		if err := n.workOutDeltas(ctx, r); err != nil {
			return err
		}
	}
	_, err := n.exchange(ctx, func(site int) *sitepb.Request {
		if site == n.Self || n.peers[site].has(r) {
			return nil
		} else if r.void {
			return new(sitepb.Request)
		}
		return &sitepb.Request{Body: &sitepb.Request_Prepare{Prepare: r.prepares[site]}}
	})
	return err
}

func (n *Node) workOutDeltas(ctx context.Context, r *round) error {
	committed := n.snapshot().Stable == r.Version
	prepares := make([]*sitepb.Prepare, n.Layout.Sites)
	for site := range prepares {
		prepares[site] = &sitepb.Prepare{Version: r.Version, Stamp: r.Stamp}
	}
	for i, u := range r.Updates {
		from := u.Old.GetNumber()
		old, err := n.contentOf(u.Block, u.Old)
		if errors.Is(err, kv.ErrDamaged) && !committed && !u.Old.GetLost() && r.failedMends < attempts {
			// A delta against damaged bytes would spoil the checksums for every site of the group.
			if err := n.mendAmong(ctx, r, r.Updates[i:]); err != nil {
				return err
			}
			old, err = n.contentOf(u.Block, u.Old)
		}
		if errors.Is(err, kv.ErrDamaged) && (!committed || u.Old.GetLost()) {
			from, err = noVersion, nil
		}
		var updated []byte
		if r.contents != nil && err == nil {
			updated = r.contents[i]
		} else if err == nil {
			updated, err = n.content(u.Block, u.Place)
		}
		if r.void = errors.Is(err, kv.ErrDamaged) && committed; r.void {
			return nil
		} else if errors.Is(err, kv.ErrDamaged) {
			return n.locked(func() error { return n.abandon(r.Version, err) })
		} else if err != nil {
			return err
		}
		offset, change := layout.Difference(old, updated)
		delta := &sitepb.Delta{Group: n.Layout.Group(n.Self, u.Block), From: from, Offset: uint32(offset), Change: change}
		for position := n.Layout.Data; position < n.Layout.Sites; position++ {
			p := prepares[n.Layout.Site(position, delta.Group)]
			p.Deltas = append(p.Deltas, delta)
		}
	}
	r.prepares, r.contents = prepares, nil
	return nil
}

func (n *Node) mendAmong(ctx context.Context, r *round, updates []*sitepb.Update) error {
	var blocks []uint64
	for _, u := range updates {
		if !u.Old.GetLost() {
			blocks = append(blocks, u.Block)
		}
	}
	_, err := n.Mend(ctx, blocks)
	if few, ok := errors.AsType[*TooFewError](err); ok && len(few.Missing) == 0 {
		r.failedMends++
	}
	return err
}

// abandon drops the round. The next will have a number above counter.
func (n *Node) abandon(counter uint64, cause error) error {
	if err := n.endRound(func(s *sitepb.State) { s.Counter = max(s.Counter, counter) }); err != nil {
		return err
	}
	return fmt.Errorf("%w: %w", ErrAbandoned, cause)
}

func (n *Node) endRound(edit func(*sitepb.State)) error {
	batch := new(kv.Batch)
	batch.Delete([]byte(keyRound))
	err := n.change(batch, edit)
	if err == nil {
		n.round = nil
	}
	return err
}

// decide makes the new versions the stable ones, if every site has prepared them and no one is reading the old.
func (n *Node) decide(r *round) error {
	if n.state.Stable == r.Version {
		return n.unprepared(r)
	}
	for site, p := range n.peers {
		prepared := p.progress.GetPrepared()
		if prepared < r.Version || p.has(r) {
			continue
		} else if n.state.Roster[n.Self].Generation == joined {
			return n.abandon(prepared, fmt.Errorf("%s has a later one, from a folder that never committed", n.Names[site]))
		}
		// That round is another copy's, and may have been committed somewhere.
		return n.refuse(sitepb.State_ROLLED_BACK)
	}
	if err := n.unprepared(r); err != nil {
		return err
	}
	batch, groups := new(kv.Batch), n.state.Groups
	for _, u := range r.Updates {
		group := n.Layout.Group(n.Self, u.Block)
		for site, p := range n.peers {
			if slices.Contains(p.held, group) && n.Now().Before(p.heldUntil) {
				return fmt.Errorf("%w for %s to finish reading", ErrWaiting, n.Names[site])
			}
		}
		put(batch, blockKey(u.Block), &sitepb.Version{Number: r.Version, Place: u.Place})
		groups = max(groups, group+1)
	}
	for _, e := range r.Effects {
		if e.Delete {
			batch.Delete(e.Key)
		} else {
			batch.Put(e.Key, e.Value)
		}
	}
	return n.change(batch, func(s *sitepb.State) {
		s.Stable, s.Groups = r.Version, groups
		s.Roster[n.Self].Generation = max(s.Roster[n.Self].Generation, established)
	})
}

// finish lets go of the old versions. Until now a replacement for some site might have needed the deltas.
func (n *Node) finish(r *round) error {
	for _, site := range n.others() {
		if p := &n.peers[site]; p.applied < r.Version && !r.excuses(p) {
			return n.waitingFor(site)
		}
	}
	return n.endRound(func(s *sitepb.State) { s.Levels[n.Self] = r.Version })
}
