package volume

import "slices"

// maxStakes bounds each list of them. One grows only while hosts do the same
// thing at once, and a host whose stake has dropped out gets a conflict at worst.
const maxStakes = 32

// Stakes say which operations still want a node. Writing a version, giving a name
// and keeping a side of a conflict each leave a stake, and a deletion withdraws
// those that its host had seen. A node exists while it has a stake, which is why
// that does not depend on the order of arrival.
//
// The lists are shared between records: replace them, and never change them.
type Stakes struct {
	// Cowriters wrote the same content as the node's Writer, without knowing of each other.
	Cowriters []ID
	// Dropped has the writers whose version a host has deleted.
	Dropped []ID
	// Namers gave the node a name, or chose to keep it.
	Namers []ID
	// Deletions have had their way so far. They become conflicts if other hosts' work undoes them.
	Deletions []Side
}

// A Sighting is what an operation's host knew of a node.
type Sighting struct {
	Node ID
	Base Version
	// Seen is nil for a host that keeps no records, such as an import. It
	// counts as having seen whatever has the name and the content that it gives.
	Seen *Seen
	// Linked says that the node had further names.
	Linked bool
}

// Seen is the rest of a node's record, as far as the rules need it. It is shared: change only a copy.
type Seen struct {
	Cowriters, Namers []ID
	// Conflicts has the ids of the node's conflicts and deletions.
	Conflicts      []ID
	Mode, UID, GID uint32
	// Xattrs has the earlier values of those that the operation changes.
	Xattrs []Xattr
	// Names has all of them, if there are several and the operation moves one or sets the mode.
	Names []Link
	// Original is set for a conflict copy that the home has yet to make. If the
	// home orders things otherwise, the version is in that file instead.
	Original ID
}

// Sighting returns what a host that shows n knows of it.
func (n *Node) Sighting() Sighting {
	seen := &Seen{Cowriters: n.Cowriters, Namers: n.Namers, Mode: n.Mode, UID: n.UID, GID: n.GID}
	for _, c := range n.Conflicts {
		seen.Conflicts = with(seen.Conflicts, c.ID)
	}
	for _, d := range n.Deletions {
		seen.Conflicts = with(seen.Conflicts, d.Op)
	}
	return Sighting{Node: n.ID, Base: n.Version, Seen: seen, Linked: len(n.Names()) > 1}
}

// On returns op as made by a host that shows n.
func (op Op) On(n *Node) Op {
	op.SetSubject(n.Sighting())
	if op.Kind == OpUpdate && len(n.Links) > 0 {
		op.To = n.Links[0]
		for _, x := range op.New.Xattrs {
			if i, found := n.Xattr(x.Name); found {
				op.Seen.Xattrs = append(op.Seen.Xattrs, n.Xattrs[i])
			}
		}
	}
	if op.Linked && (op.Kind == OpRename || op.Kind == OpExchange || op.Set&SetMode != 0) {
		op.Seen.Names = n.Links
	}
	return op
}

func (s Sighting) mentions() []ID {
	if s.Seen != nil {
		return []ID{s.Node, s.Base.Writer, s.Seen.Original}
	}
	return []ID{s.Node, s.Base.Writer}
}

// writersSeen returns those of n's writers that the host knew of.
func (s Sighting) writersSeen(n *Node) []ID {
	if s.Seen == nil && s.Base.Content != n.Content {
		return nil
	} else if s.Seen == nil {
		return n.writers()
	}
	return slices.DeleteFunc(n.writers(), func(id ID) bool {
		return id != s.Base.Writer && !slices.Contains(s.Seen.Cowriters, id)
	})
}

// covers reports whether the host had seen all that n holds.
func (s Sighting) covers(n *Node) bool { return len(s.writersSeen(n)) == 1+len(n.Cowriters) }

// namersUnseen returns those of n's namers that the host did not know of.
func (s Sighting) namersUnseen(n *Node) []ID {
	if s.Seen == nil {
		return nil
	}
	return without(n.Namers, s.Seen.Namers)
}

// saw reports whether the host knew of a conflict or a deletion.
func (s Sighting) saw(id ID) bool { return s.Seen != nil && slices.Contains(s.Seen.Conflicts, id) }

// deletionsUnseen returns those of n's deletions that the host did not know of.
func (s Sighting) deletionsUnseen(n *Node) (unseen []Side) {
	for _, d := range n.Deletions {
		if !s.saw(d.Op) {
			unseen = append(unseen, d)
		}
	}
	return unseen
}

// noteDeletion keeps the last few.
func (n *Node) noteDeletion(d Side) {
	const most = 8
	if !slices.Contains(n.Deletions, d) {
		n.Deletions = append(slices.Clone(n.Deletions[max(0, len(n.Deletions)-most+1):]), d)
	}
}

func (n *Node) writers() []ID { return append([]ID{n.Writer}, n.Cowriters...) }

// WrittenBy reports whether an operation wrote n's present version.
func (n *Node) WrittenBy(op ID) bool { return n.Writer == op || slices.Contains(n.Cowriters, op) }

// setWriters takes a list that is not empty.
func (n *Node) setWriters(writers []ID) {
	gone := without(n.Dropped, writers)
	n.Writer, n.Cowriters, n.Dropped = writers[0], with(nil, writers[1:]...), without(n.Dropped, gone)
}

// wanted reports whether any stake is left.
func (n *Node) wanted() bool { return len(n.Namers) > 0 || !n.isDropped() }

// isDropped reports whether hosts have deleted all that was written to n.
func (n *Node) isDropped() bool { return len(n.Dropped) > len(n.Cowriters) }

// with returns a new list that also has more, and only the last maxStakes of all.
func with(ids []ID, more ...ID) []ID {
	ids = slices.Clone(ids)
	for _, id := range more {
		if !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids[max(0, len(ids)-maxStakes):]
}

// without returns a new list, which is nil if it is empty.
func without(ids, others []ID) (left []ID) {
	for _, id := range ids {
		if !slices.Contains(others, id) {
			left = append(left, id)
		}
	}
	return left
}

// With returns what is known to a host that has also had an earlier sight of the node.
func (s *Seen) With(earlier *Seen) *Seen {
	if s == nil || earlier == nil {
		return nil
	}
	both := *s
	both.Namers, both.Conflicts = with(earlier.Namers, s.Namers...), with(earlier.Conflicts, s.Conflicts...)
	return &both
}

// meant returns the node that holds what a host saw, and the node that the host
// named. They differ if the host's own earlier write went to a conflict copy.
func (t *txn) meant(s Sighting) (n, named *Node) {
	named = t.node(s.Node)
	if named == nil && s.Seen != nil && !s.Seen.Original.IsZero() {
		t.note(Adjusted)
		named = t.node(s.Seen.Original)
	}
	if named == nil || named.Kind != File || named.WrittenBy(s.Base.Writer) || s.Base.Writer.IsZero() {
		return named, named
	}
	// A copy has the id of the write that made it, and later writes to it leave aliases.
	if copied := t.node(s.Base.Writer); copied != nil && copied.Kind == File && copied.ID != named.ID {
		t.note(Adjusted)
		return copied, named
	}
	return named, named
}

// stake notes that the operation wants n, in place of the namers that its host had seen.
func (t *txn) stake(n *Node, s Sighting) *Node {
	return t.amend(n, func(n *Node) { n.Namers = with(s.namersUnseen(n), t.op.Mark()) })
}
