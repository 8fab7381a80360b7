package view

import (
	"cmp"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/feed"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// A Moment is the state of the home that a request should ask about.
type Moment struct {
	Seq   uint64
	epoch uint64
}

// Now returns the moment that the mirror stands at.
func (v *View) Now() (at Moment) {
	v.Read(func(tx *Tx) { at = Moment{tx.mirror.Position().Seq, tx.epoch} })
	return at
}

// Install adds records that were read at a moment. They
// change nothing that was shown: the log has brought whatever happened since.
func (v *View) Install(at Moment, nodes []*volume.Node, listed []volume.ID) error {
	return v.With(func(tx *Tx) error { return tx.install(at, nodes, listed) })
}

func (tx *Tx) install(at Moment, nodes []*volume.Node, listed []volume.ID) error {
	if at.epoch != tx.epoch {
		return nil
	}
	u, seen := mirror.Update{Listed: listed}, make(map[volume.ID]bool, len(nodes))
	for _, n := range nodes {
		old, err := tx.mirror.Node(n.ID)
		if err != nil {
			return err
		}
		if (old == nil || old.Seq == n.Seq && old.SHA1 != n.SHA1 && n.SHA1 != content.SHA1{}) && !seen[n.ID] {
			u.Nodes, seen[n.ID] = append(u.Nodes, n), true
		}
		if old == nil && slices.Contains(n.Links, setListLink) {
			// Its content is to be fetched now.
			tx.moved.Raise()
		}
	}
	if len(u.Nodes)+len(listed) == 0 {
		return nil
	}
	return tx.mirror.Write(u, new(kv.Batch))
}

// ErrGap says that entries do not follow the position that the mirror stands at.
var ErrGap = errors.New("the log does not go on from this cache's position")

// Advance applies consecutive entries of the log as one. It passes over those that have come by another way.
func (v *View) Advance(steps []volume.Step) error {
	return v.Receive(func(tx *Tx) error { return tx.advance(steps) })
}

func (tx *Tx) advance(steps []volume.Step) error {
	if len(steps) == 0 || tx.passed(steps[len(steps)-1].Position()) {
		return nil
	}
	for len(steps) > 0 && steps[0].After.Seq < tx.mirror.Position().Seq {
		steps = steps[1:]
	}
	if len(steps) == 0 || steps[0].After != tx.mirror.Position() {
		return ErrGap
	}
	tx.tail.Add(steps)
	entry := join(steps)
	u := mirror.Update{Nodes: entry.Nodes, Listed: wholeFolders(entry.Nodes), Position: steps[len(steps)-1].Position()}
	var b kv.Batch
	tx.recent.note(&b, entry.Results)
	tx.noteFound(&b, entry.Nodes)
	c := tx.conclude(&b, entry.Results)
	if err := tx.change(&b, u, c, tx.foresee(entry)); err != nil {
		return err
	}
	return tx.DropCommitted()
}

// conclude returns the change that takes out of the outbox what the home has ordered.
func (tx *Tx) conclude(b *kv.Batch, results []volume.Result) (c outbox.Change) {
	var delivered []*volume.Op
	for _, r := range results {
		e := tx.outbox.Find(r.Op)
		if e == nil {
			continue
		}
		c.Gone = append(c.Gone, e)
		if r.Outcome == volume.Refused {
			tx.reject(b, &c, e)
		} else {
			delivered = append(delivered, e.Op())
		}
	}
	tx.delivered.Add(delivered)
	return c
}

// wholeFolders returns the folders among some records that have all their entries there too, as new ones have.
func wholeFolders(nodes []*volume.Node) (dirs []volume.ID) {
	entries := map[volume.ID]int64{}
	for _, n := range nodes {
		for _, l := range n.Names() {
			entries[l.Dir]++
		}
	}
	for _, n := range nodes {
		if n.Kind == volume.Dir && n.Entries > 0 && n.Entries == entries[n.ID] {
			dirs = append(dirs, n.ID)
		}
	}
	return dirs
}

// passed reports whether the mirror is known to have come through a position. A
// number does not show that: a neighbour may have entries that a restored home has lost.
func (tx *Tx) passed(at volume.Position) bool {
	if now := tx.mirror.Position(); at.Seq >= now.Seq {
		return at == now
	}
	next, found := tx.tail.Next(at.Seq)
	return found && next.After == at
}

// join returns one entry with the effect of several.
func join(steps []volume.Step) (all volume.Entry) {
	places := map[volume.ID]int{}
	for _, step := range steps {
		all.Results = append(all.Results, step.Results...)
		for _, n := range step.Nodes {
			if i, seen := places[n.ID]; seen {
				all.Nodes[i] = n
			} else {
				places[n.ID], all.Nodes = len(all.Nodes), append(all.Nodes, n)
			}
		}
	}
	return all
}

// DropCommitted removes the entries that the home ordered before the mirror's
// position without their showing in the log here, as happens across a jump.
func (tx *Tx) DropCommitted() error {
	var results []volume.Result
	for _, e := range tx.outbox.CommittedBy(tx.mirror.Position().Seq) {
		results = append(results, volume.Result{Op: e.Op().ID, Outcome: volume.Adjusted})
	}
	if len(results) == 0 {
		return nil
	}
	var b kv.Batch
	return tx.change(&b, mirror.Update{}, tx.conclude(&b, results), nil)
}

// A Reckoning says how this host's work stands with a home whose log it has not read.
type Reckoning struct {
	// Ordered has the results of the operations that are in that log.
	Ordered []volume.Result
	// Offers give the home again what it has lost, and Lost names what this host cannot give.
	Offers []outbox.Work
	Lost   []Rejection
}

// Jump moves the mirror to a position without the log in between. The offers go before all pending work.
func (v *View) Jump(u mirror.Update, again Reckoning) error {
	return v.Receive(func(tx *Tx) error {
		tx.epoch++
		if err := tx.tail.Clear(); err != nil {
			return err
		}
		var b kv.Batch
		tx.recent.restart(&b, u.Position.Seq)
		c := tx.conclude(&b, again.Ordered)
		c.Offers = again.Offers
		tx.noteLosses(&b, again)
		if err := tx.change(&b, u, c, nil); err != nil {
			return err
		}
		return tx.DropCommitted()
	})
}

// Offer puts offers before all pending work.
func (v *View) Offer(offers []outbox.Work) error {
	return v.Receive(func(tx *Tx) error {
		return tx.change(new(kv.Batch), mirror.Update{}, outbox.Change{Offers: offers}, nil)
	})
}

// Adopt adds other hosts' operations to the pending work, together with records
// that they rest on. Of their content, the home may lack what is pinned now.
func (tx *Tx) Adopt(u mirror.Update, work []outbox.Work) error {
	return tx.change(new(kv.Batch), u, outbox.Change{Adopted: work}, nil)
}

// Abandon removes entries that will never reach the home.
func (tx *Tx) Abandon(entries []*outbox.Entry) error {
	return tx.change(new(kv.Batch), mirror.Update{}, outbox.Change{Gone: entries}, nil)
}

// change writes b, and to the mirror and the outbox, all at once, and tells the feed.
// Unless the result was foreseen, it predicts all pending work again.
func (tx *Tx) change(b *kv.Batch, u mirror.Update, c outbox.Change, foreseen *foresight) error {
	before := map[volume.ID]*volume.Node{}
	ids := slices.Clone(u.Forget)
	for _, n := range u.Nodes {
		ids = append(ids, n.ID)
	}
	if foreseen == nil {
		ids = append(ids, tx.overlay.IDs()...)
	}
	for _, id := range ids {
		before[id], _ = tx.overlay.Node(id)
	}
	if tx.outbox.Len() > 0 && len(c.Adopted) == 0 {
		// Pending work leaves a full disk only by way of the log.
		b.Need = kv.Urgent
	}
	u.Cached, u.Arrived = tx.cache.Has, tx.arrivals(u, before)
	effect, err := tx.outbox.Apply(c, b, func() error { return tx.mirror.Write(u, b) })
	if err != nil {
		return err
	}
	tx.cache.ReleaseAll(effect.Orphans)
	if foreseen == nil {
		err = tx.predictAgain(before)
	} else {
		for _, folder := range foreseen.folders {
			tx.overlay.Set(folder)
		}
		tx.uncover(effect.Untouched)
	}
	changes := make(feed.Event, 0, len(before))
	for id, old := range before {
		if n, _ := tx.overlay.Node(id); n != old {
			changes = append(changes, feed.Change{Old: old, New: n})
		}
	}
	if foreseen == nil {
		err = cmp.Or(err, tx.notePredicted(changes, u.Arrived))
	}
	tx.feed.Publish(changes)
	tx.moved.Raise()
	return err
}
