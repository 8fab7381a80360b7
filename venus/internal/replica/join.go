package replica

import (
	"github.com/caravanfs/caravanfs/internal/home"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/va"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/venus/internal/dock"
	"github.com/caravanfs/caravanfs/venus/internal/pending"
)

var errForked = dock.Refusal("it is a copy that was used apart from the one that this host knows; merge the two by making a new one with cfs va rebuild")

// join checks that this host's log and the VA's are the same as far as both go.
// In a rebuild the longer one wins. They can differ only if a copy of a VA was
// used beside the original, and then this host gives way.
func (r *Replica) join(v *va.VA, root *va.Root, rebuilding bool) error {
	head := r.head()
	agreed, sure, err := r.lastAgreed(v, root)
	switch {
	case err != nil:
		return err
	case !rebuilding && head.Seq > root.Head.Seq:
		return dock.ErrOldCopy
	case sure && !rebuilding:
		return errForked
	case !rebuilding:
		return nil
	}
	if err := r.dropEarly(); err != nil {
		return err
	}
	if sure {
		return r.giveWay(agreed)
	} else if head.Seq > root.Head.Seq {
		root.Head = head
	}
	return nil
}

// lastAgreed reports whether the logs are known to have forked, and if so a
// sequence number up to which they are the same.
func (r *Replica) lastAgreed(v *va.VA, root *va.Root) (agreed uint64, forked bool, err error) {
	local, head := r.volume.Load(), r.head()
	for seq := min(head.Seq, root.Head.Seq); seq > 0; seq-- {
		theirs := root.Head
		if seq < root.Head.Seq {
			step, found, err := stepOn(v, seq+1)
			if !found {
				return 0, forked, err
			}
			theirs = step.After
		}
		if ours, err := local.PositionAt(seq); ours == theirs || err != nil {
			return seq, forked, err
		}
		forked = true
	}
	return 0, forked, nil
}

// giveWay takes back the log after a sequence number. The files and folders
// that it made or changed there become pending work again.
func (r *Replica) giveWay(agreed uint64) error {
	local := r.volume.Load()
	r.Logger.Warn("this host's log has forked from the VA's; offering its changes again", "from", agreed)
	then, err := local.At(agreed)
	if err != nil {
		return err
	}
	changed := map[volume.ID]*volume.Node{}
	for seq := agreed + 1; seq <= r.head().Seq; seq++ {
		entry, err := local.Entry(seq)
		if err != nil {
			return err
		}
		for _, n := range entry.Nodes {
			changed[n.ID] = n
		}
	}
	offers, err := r.offers(changed, then, local.Now())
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

func (r *Replica) offers(changed map[volume.ID]*volume.Node, then, now home.State) (offers []*pending.Entry, err error) {
	for _, n := range changed {
		old, err := then.Node(n.ID)
		if err != nil {
			return nil, err
		}
		// Content that is not here is offered by the host that wrote it.
		if len(n.Names()) == 0 || old != nil && old.Content == n.Content || !r.Cache.HasAll(n.Content) {
			continue
		}
		var base *volume.Version
		if old != nil {
			base = &old.Version
		}
		offers = append(offers, pending.Offer(now, n, base, r.Dock.Host))
	}
	return offers, nil
}
