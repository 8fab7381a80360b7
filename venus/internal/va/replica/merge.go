package replica

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// giveWay takes back the log after a sequence number. Its operations become
// pending work again, and so meet the other log's under the usual rules.
func (r *Replica) giveWay(agreed uint64) error {
	local := r.volume.Load()
	if err := r.checkSnapshots(local.Now(), agreed); err != nil {
		return err
	}
	r.Logger.Warn("this host's log has forked from the VA's; offering its changes again", "from", agreed)
	offers, err := r.offersSince(local, agreed)
	if err == nil {
		err = r.View.Offer(offers)
	}
	if err == nil {
		err = r.Dock.Ledger.Write(new(kv.Batch), func(h *dock.Holdings) { h.Has = h.Has.Packs().With(va.Entries(0, agreed)) })
	}
	if err != nil {
		return err
	}
	defer r.changed.Raise()
	return local.Rewind(agreed)
}

// checkSnapshots refuses to give up a state that has a name. The merged log never passes through it.
func (r *Replica) checkSnapshots(now home.State, agreed uint64) error {
	return now.List(volume.Snapshots, false, func(top *volume.Node) error {
		if top.ID.Era().Seq() <= agreed || r.DropSnapshots.Load() {
			return nil
		}
		return dock.Refusal("this host used another copy of the VA, and merging the two may lose its snapshot %q; "+
			"begin the rebuild again on this host with an empty device, or copy what you need from the snapshot and add --force", top.Links[0].Name)
	})
}

func (r *Replica) offersSince(local *home.Volume, agreed uint64) (offers []outbox.Work, err error) {
	// The first release kept no operations, so its entries are made up from the records that they changed.
	first, firstEnd := map[volume.ID]*volume.Node{}, agreed
	for seq := agreed + 1; seq <= r.head().Seq; seq++ {
		step, err := local.Step(seq)
		if err != nil {
			return nil, err
		}
		if len(step.Ops) == 0 {
			firstEnd = seq
			for _, n := range step.Nodes {
				first[n.ID] = n
			}
		}
		for i, op := range step.Ops {
			if step.Results[i].Outcome != volume.Refused && op.Node.Era().Seq() <= agreed && r.hasContent(op) {
				offers = append(offers, outbox.Replay(local.Now(), op))
			}
		}
	}
	then, errThen := local.At(agreed)
	end, errEnd := local.At(firstEnd)
	if err := cmp.Or(errThen, errEnd); err != nil {
		return nil, err
	}
	guessed, err := r.guessOffers(slices.Collect(maps.Values(first)), then, end)
	return append(guessed, offers...), err
}

// hasContent is false for what another host wrote and has not passed on yet. That host offers it.
func (r *Replica) hasContent(op *volume.Op) bool {
	return !slices.ContainsFunc(op.Steps(), func(step *volume.Op) bool { return !r.Cache.HasAll(step.New.Content) })
}

// guessOffers returns operations that lead from one state to another, given the records that differ.
func (r *Replica) guessOffers(changed []*volume.Node, then, end home.State) ([]outbox.Work, error) {
	var deletions, changes, emptied []outbox.Work
	by, origin := volume.Author{Host: r.Dock.Host}, volume.NewOrigin()
	named := func(records volume.Records, n *volume.Node, op volume.Op) outbox.Work {
		op.ID, op.Host, op.Time = origin.Next(), by.Host, volume.TimeOf(time.Now())
		op.Node, op.Base, op.Linked = n.ID, n.Version, len(n.Names()) > 1
		return outbox.Replay(records, &op)
	}
	for _, n := range changed {
		old, err := then.Node(n.ID)
		if err != nil {
			return nil, err
		} else if n.ID.ReadOnly() {
			continue
		}
		lost := slices.DeleteFunc(slices.Clone(old.Names()), func(l volume.Link) bool { return slices.Contains(n.Names(), l) })
		gained := slices.DeleteFunc(slices.Clone(n.Names()), func(l volume.Link) bool { return slices.Contains(old.Names(), l) })
		switch {
		case len(n.Names()) == 0 || old != nil && old.Content == n.Content || !r.Cache.HasAll(n.Content):
		case old == nil:
			changes, gained = append(changes, outbox.Offer(end, n, nil, by)), gained[1:]
		default:
			changes = append(changes, outbox.Offer(end, n, &old.Version, by))
		}
		for _, to := range gained {
			op := volume.Op{Kind: volume.OpLink, To: to}
			if len(lost) > 0 {
				op.Kind, op.From, lost = volume.OpRename, lost[0], lost[1:]
			}
			changes = append(changes, named(end, n, op))
		}
		for _, from := range lost {
			if e := named(then, old, volume.Op{Kind: volume.OpRemove, From: from}); n.Kind == volume.Dir {
				emptied = append(emptied, e)
			} else if n.Deleted {
				deletions = append(deletions, e)
			} else {
				changes = append(changes, e)
			}
		}
	}
	// A folder's path sorts before those inside it, and all of a node's changes have one path.
	byPath := func(a, b outbox.Work) int { return cmp.Compare(a.Path, b.Path) }
	slices.SortStableFunc(changes, byPath)
	slices.SortFunc(emptied, byPath)
	slices.Reverse(emptied)
	return slices.Concat(deletions, changes, emptied), nil
}
