// Package conflicts turns the notes that the rules leave on nodes into the conflicts
// that people see, and works out the operations that settle them. It only reads records.
package conflicts

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Dispute is one conflict as it is listed.
type Dispute struct {
	Node *volume.Node
	volume.Conflict
}

// Name returns the name in dispute.
func (d Dispute) Name() volume.Link {
	if d.Beside() || d.Kind == volume.NamedTwice {
		return d.Wanted
	} else if d.Node.ID == volume.Root {
		return volume.Link{}
	}
	return d.Node.Links[0]
}

func (d Dispute) is(c volume.Conflict) bool { return c.ID == d.ID && c.Kind == d.Kind }

// Among returns the disputes of some nodes. One event can leave several notes, and is listed once:
// a save that replaced a file also deleted it, and a file that comes back brings its folders.
func Among(records volume.Records, nodes []*volume.Node) (all []Dispute) {
	explained := map[explanation]bool{}
	for _, n := range nodes {
		explain(records, n, explained)
	}
	for _, n := range nodes {
		first := len(all)
		beside := slices.ContainsFunc(n.Conflicts, volume.Conflict.Beside)
		for _, c := range slices.Backward(n.Conflicts) {
			repeats := func(d Dispute) bool {
				return c.Beside() && d.Beside() && d.At == c.At || c.Kind == volume.Undeleted && d.Kind == volume.Undeleted
			}
			hidden := c.Kind == volume.Undeleted && (beside || explained[explanation{n.ID, c.Loser.Author}])
			if dir, _ := records.Node(c.Wanted.Dir); c.Beside() && dir != nil && dir.Deleted {
				// Nobody can type the name in dispute any more.
				c.Wanted = c.At
			}
			if !hidden && !slices.ContainsFunc(all[first:], repeats) {
				all = append(all, Dispute{n, c})
			}
		}
	}
	return all
}

// An explanation says that another conflict accounts for a node's outlasting its deletion by an author.
type explanation struct {
	node    volume.ID
	deleter volume.Author
}

func explain(records volume.Records, n *volume.Node, explained map[explanation]bool) {
	for i, c := range n.Conflicts {
		// Of several conflicts over one conflict name, only the last is listed.
		outdone := slices.ContainsFunc(n.Conflicts[i+1:], func(later volume.Conflict) bool { return later.Beside() && later.At == c.At })
		if c.Beside() && !outdone {
			rival, _ := records.Child(c.Wanted)
			explained[explanation{rival, c.Loser.Author}] = true
		}
		if c.Kind != volume.Undeleted && !c.Beside() {
			continue
		}
		for _, companion := range companionsOf(records, n) {
			explained[explanation{companion.ID, c.Loser.Author}] = true
		}
		if c.Beside() {
			continue
		}
		for _, dir := range keptFolders(records, n, c.Loser.Author) {
			explained[explanation{dir.ID, c.Loser.Author}] = true
		}
	}
}

// keptFolders returns the folders above n, nearest first, for as long as they have outlasted an author's deletion.
func keptFolders(records volume.Records, n *volume.Node, deleter volume.Author) (dirs []*volume.Node) {
	const deepest = 4096
	deleted := func(c volume.Conflict) bool { return c.Kind == volume.Undeleted && c.Loser.Author == deleter }
	for len(dirs) < deepest {
		n, _ = records.Node(n.Parent())
		if !n.InConflict() || !slices.ContainsFunc(n.Conflicts, deleted) {
			break
		}
		dirs = append(dirs, n)
	}
	return dirs
}

// A Case is what one repair settles: a dispute, or all those that keep copies beside one name.
type Case []Dispute

// At returns the next case about a name, or nil. The zero name is the top folder's.
// Disputing has the nodes whose conflicts dispute the name. With asCopy, the
// name may also be that of a conflict copy.
func At(records volume.Records, name volume.Link, disputing []*volume.Node, asCopy bool) (Case, error) {
	id, err := records.Child(name)
	if err != nil {
		return nil, err
	} else if name == (volume.Link{}) {
		id = volume.Root
	}
	holder, err := records.Node(id)
	if err != nil {
		return nil, err
	}
	nodes := slices.DeleteFunc(slices.Clone(disputing), func(n *volume.Node) bool { return n.ID == id })
	// A map gave them in no order.
	slices.SortFunc(nodes, func(a, b *volume.Node) int {
		return cmp.Or(cmp.Compare(a.Links[0].Name, b.Links[0].Name), cmp.Compare(a.ID.Counter, b.ID.Counter))
	})
	if holder.InConflict() {
		nodes = append(nodes, holder)
	}
	var copies, itself, own Case
	for _, d := range Among(records, nodes) {
		switch {
		case d.Beside() && d.Wanted == name:
			copies = append(copies, d)
		case d.Node.ID != id:
		case d.Kind == volume.NamedTwice && d.Wanted == name, d.At == volume.Link{}:
			own = append(own, d)
		case d.At == name && asCopy:
			itself = append(itself, d)
		}
	}
	if others := slices.Concat(itself, own); len(copies) == 0 && len(others) > 0 {
		return others[:1], nil
	}
	return copies, nil
}
