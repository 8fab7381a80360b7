package conflicts

import (
	"cmp"
	"maps"
	"path"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// Sets is what it takes, besides the records, to compare and settle sets of files.
type Sets interface {
	// Names lists a folder as it was before the plan. It fails unless all the names are known.
	Names(dir volume.ID) ([]string, error)
	// Read returns the text of a file that NeedsText accepts, or of one that Store has made.
	Read(*volume.Node) (string, error)
	// Store makes the content of a new file.
	Store(text string) (content.Ref, error)
	// Mark returns the mark for this host's change to a set.
	Mark(volume.Member) *volume.SetMark
}

// kindOf returns the kind of set whose anchor n is, or zero. It accepts nil.
func kindOf(n *volume.Node) volume.SetKind {
	if n == nil || n.Turn.Swept() {
		return 0
	}
	return n.Turn.Kind
}

// Set returns the kind of set that the dispute is about as a whole, or zero.
func (d Dispute) Set(records volume.Records) volume.SetKind {
	if d.Beside() {
		return cmp.Or(kindOf(d.Node), kindOf(holderOf(records, d.Wanted)))
	} else if d.Kind == volume.Undeleted {
		return kindOf(d.Node)
	}
	return 0
}

func (c Case) ofSets(records volume.Records) bool {
	return slices.ContainsFunc(c, func(d Dispute) bool { return d.Set(records) != 0 })
}

// Sides returns the nodes that settling a case may touch, or nil if none of them is a set.
func (c Case) Sides(records volume.Records) (sides []*volume.Node) {
	if !c.ofSets(records) {
		return nil
	}
	if rival := holderOf(records, c[0].Wanted); rival != nil {
		sides = append(sides, rival)
	}
	for _, d := range c {
		sides = append(sides, d.Node)
	}
	return sides
}

func holderOf(records volume.Records, name volume.Link) *volume.Node {
	id, _ := records.Child(name)
	n, _ := volume.Resolve(records, id)
	return n
}

// companionsOf returns the log and the journal that n has, if it is a database.
func companionsOf(records volume.Records, n *volume.Node) (found []*volume.Node) {
	if kindOf(n) != volume.SQLite {
		return nil
	}
	for _, l := range volume.Companions(n.Links[0]) {
		if companion := holderOf(records, l); companion != nil {
			found = append(found, companion)
		}
	}
	return found
}

// keepCompanions settles the deletions that are listed as part of their database's conflict.
func (p *planner) keepCompanions(n *volume.Node) {
	for _, companion := range companionsOf(p.now, p.node(n.ID)) {
		if slices.ContainsFunc(companion.Conflicts, isDeletion) {
			p.settle(companion.ID, isDeletion)
		}
	}
}

// A side is one of a conflict's sets, as it was when the conflict arose.
type side struct {
	*volume.Node
	name volume.Link
	by   volume.Side
	// version wrote the node. It counts only for one that no host has taken for a set.
	version volume.ID
	time    volume.Time
}

func (s side) changed() bool {
	if kindOf(s.Node) == 0 {
		return !s.WrittenBy(s.version)
	}
	return s.Turn.Last != s.by.Op
}

func (s side) tag() string { return volume.ConflictTag(s.by.Host, s.time) }

// keepOneSet is keepOne for sets.
func (p *planner) keepOneSet(c Case, place int) {
	rival := p.holder(c[0].Wanted)
	// A side that has never had a rival was made after the set's deletion, which is then the current side.
	if c[0].Winner != (volume.Side{}) {
		rival = p.rival(c, place)
	}
	kept := rival
	if place != current {
		kept = c[place].Node
	}
	for i, d := range c {
		if i != place {
			p.dropSet(side{d.Node, d.At, d.Loser, d.Version, d.Time}, kept)
		}
	}
	if place == current {
		p.keepRival(c[0].Wanted)
		return
	}
	d := c[place]
	if rival != nil && rival.ID != kept.ID {
		p.dropSet(side{rival, d.Wanted, d.Winner, d.Rival, d.Time}, kept)
	}
	p.accept(d)
	if d.At != d.Wanted {
		p.moveSet(kept.ID, d.At, d.Wanted)
	}
}

// mark returns this host's mark for the set of an anchor, or nil if it is none.
func (p *planner) mark(anchor volume.ID) *volume.SetMark {
	if n := p.node(anchor); kindOf(n) != 0 {
		return p.sets.Mark(volume.Member{Anchor: n, Kind: n.Turn.Kind})
	}
	return nil
}

// moveSet takes a database's companions along. Moving a folder changes nothing in it, and so needs no turn.
func (p *planner) moveSet(id volume.ID, from, to volume.Link) {
	n := p.node(id)
	if n.Kind != volume.File {
		p.do(volume.Op{Kind: volume.OpRename, From: from, To: to}.On(n))
		return
	}
	mark, wanted := p.mark(id), volume.Companions(to)
	p.do(volume.Op{Kind: volume.OpRename, From: from, To: to, In: mark}.On(n))
	for i, l := range volume.Companions(from) {
		if p.holder(wanted[i]) != nil {
			p.refuse("%q is left from another database, and would damage this one; move or delete it first", wanted[i].Name)
		} else if companion := p.holder(l); companion != nil {
			p.do(volume.Op{Kind: volume.OpRename, From: l, To: wanted[i], In: mark}.On(companion))
		}
	}
}

// dropSet drops a side in favour of another, or with nil of a deletion.
func (p *planner) dropSet(s side, kept *volume.Node) {
	instead := "use --keep both, or delete it by hand"
	if kept == nil {
		instead = "use --keep current, or delete it by hand"
	}
	files := p.list(s.Node)
	switch {
	case p.err != nil:
	case len(files.foldersOf(p.now, volume.Mercurial)) > 0 && kept != nil:
		p.spare(s)
	case len(files.foldersOf(p.now, volume.Mercurial)) > 0:
		p.refuse("that would drop the Mercurial commits in %q; %s", s.name.Name, instead)
	case kindOf(s.Node) != volume.Git && s.changed():
		p.refuse("that would drop %q, which was changed after the conflict arose; %s", s.name.Name, instead)
	case s.Kind != volume.Dir:
		p.dropDatabase(s)
	case kindOf(s.Node) == 0:
		p.remove(s.ID, s.name)
	default:
		if err := p.carryCommits(s, files, kept); err != nil {
			p.refuse("that would drop %q, but %w; %s", s.name.Name, err, instead)
		}
		p.sweep(s, files)
	}
}

// spare keeps a side whose commits cannot be carried over, under a conflict name.
func (p *planner) spare(s side) {
	at := s.name
	if !slices.ContainsFunc(s.Conflicts, volume.Conflict.Beside) {
		for try := 1; p.holder(at) != nil; try++ {
			at.Name = volume.ConflictName(s.name.Name, s.Kind, s.tag(), try)
		}
		p.keepRival(s.name)
		p.moveSet(s.ID, s.name, at)
	}
	p.Spared = append(p.Spared, at)
}

func (p *planner) dropDatabase(s side) {
	mark := p.mark(s.ID)
	for _, l := range append(volume.Companions(s.name), s.name) {
		if n := p.holder(l); n != nil {
			p.do(volume.Op{Kind: volume.OpRemove, From: l, In: mark}.On(n))
		}
	}
	p.Dropped = append(p.Dropped, s.name)
}

// sweep has the group move a folder out of the way, and empties it afterwards.
func (p *planner) sweep(s side, files listing) {
	p.do(volume.Op{Kind: volume.OpUpdate, Set: volume.Settle, In: p.mark(s.ID)}.On(p.node(s.ID)))
	mark := volume.Sweeping(p.node(s.ID))
	away := volume.Link{Dir: s.name.Dir, Name: ".dropped-" + s.ID.String()}
	p.do(volume.Op{Kind: volume.OpRename, From: s.name, To: away, In: mark}.On(p.node(s.ID)))
	// A folder's path sorts before those in it.
	for _, at := range slices.Backward(slices.Sorted(maps.Keys(files))) {
		if at != top {
			name := volume.Link{Dir: files[path.Dir(at)].ID, Name: path.Base(at)}
			p.add(&p.After, volume.Op{Kind: volume.OpRemove, From: name, In: mark}.On(p.node(files[at].ID)))
		}
	}
	p.add(&p.After, volume.Op{Kind: volume.OpRemove, From: away, In: mark}.On(p.node(s.ID)))
	p.Dropped = append(p.Dropped, s.name)
}
