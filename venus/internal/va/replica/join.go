package replica

import (
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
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
