package conflicts

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Repair is ordinary changes, so other hosts' work meets it under the usual
// rules: what it drops stays if another host has changed or kept that meanwhile.
type Repair struct {
	// Op is a group.
	Op *volume.Op
	// Dropped has the last names of the files that go.
	Dropped []volume.Link

	// The rest is for sets. Before has what the kept side gains, and After what clears away a dropped folder.
	Before, After []*volume.Op
	Refs          []Refs
	// Spared has the names of the sides that stay although they were not chosen.
	Spared []volume.Link
}

// A planner makes each step on the result of those before. Its first error sticks.
type planner struct {
	Repair
	now  *volume.Overlay
	sign func(volume.Op) *volume.Op
	err  error
	// edited is the request's.
	edited map[volume.ID]bool
	sets   Sets
}

func newPlanner(now *volume.Overlay, sign func(volume.Op) *volume.Op) *planner {
	return &planner{Repair: Repair{Op: sign(volume.Op{Kind: volume.OpGroup})}, now: now, sign: sign}
}

// ErrNone says that a name is in no conflict.
var ErrNone = errors.New("it is not in conflict; see cfs conflicts")

// A Request asks to settle all the conflicts about a name.
type Request struct {
	Name volume.Link
	// Disputing has the nodes whose conflicts dispute the name.
	Disputing []*volume.Node
	Keep      api.Keep
	Me        Self
	// Edited has the files with writes that their records do not show yet.
	Edited map[volume.ID]bool
	// Sign completes an operation as this host's next.
	Sign func(volume.Op) *volume.Op
	// Sets may be nil if no side is a set.
	Sets Sets
}

// Plan returns a repair for each case, or else says why one of them cannot be settled.
func (r Request) Plan(records volume.Records) (repairs []Repair, err error) {
	now := volume.NewOverlay(records)
	for {
		var disputing []*volume.Node
		for _, n := range r.Disputing {
			if n, _ = now.Node(n.ID); n.InConflict() {
				disputing = append(disputing, n)
			}
		}
		c, err := At(now, r.Name, disputing, len(repairs) == 0)
		switch {
		case err != nil:
			return nil, err
		case len(c) == 0 && len(repairs) == 0:
			return nil, ErrNone
		case len(c) == 0:
			return repairs, nil
		}
		repair, err := c.plan(now, r)
		if err != nil {
			return nil, err
		}
		repairs = append(repairs, repair)
	}
}

// plan works out how to settle a case, and leaves the result in now.
func (c Case) plan(now *volume.Overlay, r Request) (Repair, error) {
	p := newPlanner(now, r.Sign)
	p.edited, p.sets = r.Edited, r.Sets
	if r.Keep == api.KeepBoth {
		p.keepBoth(c)
		return p.Repair, p.err
	}
	place, err := c.choose(r.Keep, r.Me)
	if err != nil {
		return Repair{}, err
	}
	switch d := c[0]; {
	case r.Sets == nil && c.ofSets(now):
		return Repair{}, errors.New("it has another conflict, about a set of files; settle the first with --keep both")
	case d.Beside() && c.ofSets(now):
		p.keepOneSet(c, place)
	case d.Beside():
		p.keepOne(c, place)
	case d.Kind == volume.NamedTwice && place == current:
		p.remove(d.Node.ID, d.At)
	case d.Kind == volume.NamedTwice:
		p.remove(d.Node.ID, d.Wanted)
	case place == current:
		p.accept(d)
	case d.Kind == volume.Undeleted:
		p.delete(d)
	case d.Kind == volume.Unmoved:
		p.do(volume.Op{Kind: volume.OpRename, From: d.Node.Links[0], To: d.Wanted}.On(d.Node))
	default:
		p.restoreAttribute(d)
	}
	p.acceptRest(c)
	if len(p.Op.Parts) > volume.MaxGroupSize {
		return Repair{}, errors.New("it has too many names or copies to settle at once; move or delete some by hand")
	}
	return p.Repair, p.err
}

// acceptRest settles those of a case's disputes that the steps so far have not ended.
func (p *planner) acceptRest(c Case) {
	for _, d := range c {
		if n := p.node(d.Node.ID); n.InConflict() && slices.ContainsFunc(n.Conflicts, d.is) {
			p.accept(d)
		}
	}
}

func (p *planner) node(id volume.ID) *volume.Node {
	n, err := volume.Resolve(p.now, id)
	p.err = cmp.Or(p.err, err)
	return n
}

func (p *planner) holder(l volume.Link) *volume.Node {
	id, err := p.now.Child(l)
	p.err = cmp.Or(p.err, err)
	return p.node(id)
}

// do adds a step to the group.
func (p *planner) do(step volume.Op) { p.add(&p.Op.Parts, step) }

func (p *planner) add(ops *[]*volume.Op, step volume.Op) {
	if p.err != nil {
		return
	}
	op := p.sign(step)
	switch err := volume.Precheck(p.now, op); {
	case errors.Is(err, syscall.ENOTEMPTY):
		p.err = fmt.Errorf("that would drop the folder %q, which is not empty; move or delete it by hand, or use --keep both", op.From.Name)
	case err != nil:
		p.err = fmt.Errorf("it cannot be named %q (%w); move it by hand, or use --keep current", op.To.Name, err)
	}
	applied := op
	if ops == &p.Op.Parts {
		// A turn in a set goes by the group's id.
		applied = new(*p.Op)
		applied.Parts = []*volume.Op{op}
	}
	nodes, _, err := volume.Apply(p.now, applied)
	for _, n := range nodes {
		p.now.Set(n)
	}
	*ops, p.err = append(*ops, op), cmp.Or(p.err, err)
}

// refuse ends the plan with a reason, unless it has ended already.
func (p *planner) refuse(format string, args ...any) {
	p.err = cmp.Or(p.err, fmt.Errorf(format, args...))
}

// settle keeps a node, and ends those of its conflicts that match.
func (p *planner) settle(id volume.ID, matches func(volume.Conflict) bool) {
	n := p.node(id)
	if !n.Live() {
		return
	}
	op := volume.Op{Kind: volume.OpUpdate, Set: volume.Settle}.On(n)
	op.Seen.Conflicts = nil
	for _, c := range n.Conflicts {
		if matches(c) {
			op.Seen.Conflicts = append(op.Seen.Conflicts, c.ID)
		}
	}
	p.do(op)
}

func isDeletion(c volume.Conflict) bool { return c.Kind == volume.Undeleted }

// accept settles a dispute as it stands, with the deletions that are listed as part of it.
func (p *planner) accept(d Dispute) {
	withDeletions := d.Beside() || d.Kind == volume.Undeleted
	if withDeletions {
		p.keepFolders(d.Node)
		p.keepCompanions(d.Node)
	}
	p.settle(d.Node.ID, func(c volume.Conflict) bool {
		return d.is(c) || withDeletions && isDeletion(c) || d.Beside() && c.Beside() && c.At == d.At
	})
}

func (p *planner) keepFolders(n *volume.Node) {
	for _, c := range n.Conflicts {
		if isDeletion(c) {
			for _, dir := range keptFolders(p.now, n, c.Loser.Author) {
				p.settle(dir.ID, isDeletion)
			}
		}
	}
}

func (p *planner) keepBoth(c Case) {
	if c[0].Beside() {
		p.keepRival(c[0].Wanted)
	}
	for _, d := range c {
		if d.Kind != volume.NamedTwice {
			p.accept(d)
			continue
		}
		// Two names for one file would let an edit to one change the other.
		p.remove(d.Node.ID, d.At)
		p.do(volume.Op{Kind: volume.OpCreate, To: d.At, New: d.Node.Values(), Follows: new(p.node(d.Node.ID).Sighting())})
	}
}

func (p *planner) remove(id volume.ID, name volume.Link) {
	if n := p.node(id); slices.Contains(n.Names(), name) {
		if len(n.Links) == 1 && n.Kind != volume.Dir {
			p.Dropped = append(p.Dropped, name)
		}
		p.do(volume.Op{Kind: volume.OpRemove, From: name}.On(n))
	}
}

// drop is remove for a side of a conflict, unless that has been saved again since.
func (p *planner) drop(n *volume.Node, name volume.Link, inConflict volume.ID, instead string) {
	now := p.node(n.ID)
	if len(now.Names()) == 1 && (!now.WrittenBy(inConflict) || p.edited[n.ID]) && p.err == nil {
		p.err = fmt.Errorf("that would drop %q, which was saved after the conflict arose; %s", name.Name, instead)
	}
	p.remove(n.ID, name)
}

// rival returns what has the name in dispute, which may be nil unless it is the side to keep.
func (p *planner) rival(c Case, place int) *volume.Node {
	rival := p.holder(c[0].Wanted)
	if rival == nil && place == current {
		p.refuse("that side has since been moved or deleted, and %q may be the last version; "+
			"use --keep other to give it the name, or delete it by hand", c[0].At.Name)
	}
	return rival
}

// keepOne leaves one side under the name in dispute.
func (p *planner) keepOne(c Case, place int) {
	rival := p.rival(c, place)
	for i, d := range c {
		if i != place {
			p.drop(d.Node, d.At, d.Version, "if it has the merged text, use --keep other; or use --keep both, or delete it by hand")
		}
	}
	if place != current {
		p.promote(c[place], rival)
	} else {
		p.keepRival(c[0].Wanted)
	}
}

func (p *planner) keepRival(name volume.Link) {
	if rival := p.holder(name); rival != nil {
		p.keepFolders(rival)
		p.keepCompanions(rival)
		p.settle(rival.ID, isDeletion)
	}
}

// promote puts a conflict copy in its rival's place.
func (p *planner) promote(d Dispute, rival *volume.Node) {
	const advice = "if it has the merged text, use --keep current; or use --keep both"
	var further []volume.Link
	if rival != nil && rival.ID != d.Node.ID {
		if d.Kind == volume.Diverged && d.Node.Original == rival.ID {
			// The two are versions of one file, so its other names go with the choice.
			further = slices.DeleteFunc(slices.Clone(rival.Links), func(l volume.Link) bool { return l == d.Wanted })
		}
		for _, l := range append(further, d.Wanted) {
			p.drop(rival, l, d.Rival, advice)
		}
	}
	p.accept(d)
	// A copy that its own host has renamed has the name that the host wanted.
	renamed := d.Known == volume.Link{} && !d.Node.Original.IsZero()
	if n := p.node(d.Node.ID); !renamed && p.node(d.Wanted.Dir).Live() && !slices.Contains(n.Names(), d.Wanted) {
		rename := volume.Op{Kind: volume.OpRename, From: d.At, To: d.Wanted}.On(n)
		if rival != nil {
			// As with a save, what other hosts do to the rival meanwhile counts as done to the copy.
			rename.Follows = new(p.node(rival.ID).Sighting())
		}
		p.do(rename)
	}
	for _, l := range further {
		p.do(volume.Op{Kind: volume.OpLink, To: l}.On(p.node(d.Node.ID)))
	}
}

// delete lets a deletion have its way, also with the folders that were kept only for the node.
func (p *planner) delete(d Dispute) {
	folders := keptFolders(p.now, d.Node, d.Loser.Author)
	for _, l := range d.Node.Links {
		switch {
		case kindOf(d.Node) != 0:
			p.dropSet(side{d.Node, l, d.Winner, d.Version, d.Time}, nil)
		case d.Node.Kind == volume.Dir:
			p.remove(d.Node.ID, l)
		default:
			p.drop(d.Node, l, d.Version, "use --keep current, or delete it by hand")
		}
	}
	last := &p.Op.Parts
	if len(p.After) > 0 {
		last = &p.After
	}
	for _, dir := range folders {
		if dir = p.node(dir.ID); dir.Entries == 0 {
			p.add(last, volume.Op{Kind: volume.OpRemove, From: dir.Links[0]}.On(dir))
		}
	}
}

func (p *planner) restoreAttribute(d Dispute) {
	op := volume.Op{Kind: volume.OpUpdate, Set: volume.SetXattrs}
	number, _ := strconv.ParseUint(d.Attribute.Value, 10, 32)
	switch d.Attribute.Name {
	case volume.OwnerAttribute:
		op.Set, op.New.UID = volume.SetUID, uint32(number)
	case volume.GroupAttribute:
		op.Set, op.New.GID = volume.SetGID, uint32(number)
	default:
		op.New.Xattrs = []volume.Xattr{d.Attribute}
	}
	if d.Unset {
		op.Set = volume.RemoveXattrs
	}
	p.do(op.On(d.Node))
	p.accept(d)
}
