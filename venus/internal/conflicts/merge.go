package conflicts

import (
	"cmp"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Pair is a dispute between two versions of a file. Its own Node is the conflict copy.
type Pair struct {
	Dispute
	Current *volume.Node
}

// PairAt returns the pair of which a name is either side, or says why there is none.
func PairAt(records volume.Records, name volume.Link, disputing []*volume.Node) (Pair, error) {
	c, err := At(records, name, disputing, true)
	switch {
	case err != nil || len(c) == 0:
		return Pair{}, cmp.Or(err, ErrNone)
	case len(c) > 1:
		return Pair{}, errors.New("it has several conflict copies; name one of them, as cfs conflicts lists it")
	}
	noPair := errors.New("the conflict is not between two versions of a file; settle it with cfs repair --keep")
	if c.ofSets(records) || !c[0].Beside() || c[0].Node.Kind != volume.File {
		return Pair{}, noPair
	}
	id, err := records.Child(c[0].Wanted)
	if err != nil {
		return Pair{}, err
	}
	current, err := records.Node(id)
	if !current.Live() || current.Kind != volume.File || current.ID == c[0].Node.ID {
		return Pair{}, cmp.Or(err, noPair)
	}
	return Pair{c[0], current}, nil
}

// Merge plans to give the current file new content and to drop the copy, as one change.
func (pair Pair) Merge(
	records volume.Records, merged content.Ref, now volume.Time, sign func(volume.Op) *volume.Op,
) (Repair, error) {
	p := newPlanner(volume.NewOverlay(records), sign)
	write := volume.Op{Kind: volume.OpUpdate, To: pair.Wanted, Set: volume.SetContent | volume.SetMtime}
	write.New.Content, write.New.Mtime = merged, now
	p.do(write.On(pair.Current))
	p.remove(pair.Node.ID, pair.At)
	p.keepRival(pair.Wanted)
	p.acceptRest(Case{pair.Dispute})
	return p.Repair, p.err
}
