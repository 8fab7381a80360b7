package volume

import "slices"

// Most programs save a file by putting a new one under its name. To the user it is
// still the same file. So what other hosts did to the old one meanwhile, in either
// order of arrival, counts as done to its successor too.

// noteMissed is for an operation that takes a name from n, since a successor may follow.
func (t *txn) noteMissed(n *Node, s Sighting) *Node {
	var missed uint32
	if s.Seen != nil && n.Kind != Dir {
		missed = s.Seen.Mode ^ n.Mode
	}
	if missed == n.MissedBits {
		return n
	}
	return t.amend(n, func(n *Node) { n.MissedBits = missed })
}

// succeed is for an operation that has given heir a name. Alone says that no other file contested that.
func (t *txn) succeed(heir *Node, alone bool) {
	if t.op.Follows == nil || heir.Kind == Dir {
		return
	}
	old, _ := t.meant(*t.op.Follows)
	if old == nil || old.ID == heir.ID || old.Kind == Dir {
		return
	}
	old = t.amend(old, func(old *Node) { old.Succeeded = true })
	if missed := t.op.Follows.missedBits(old); missed != 0 && heir.Kind == old.Kind {
		t.note(Adjusted)
		heir = t.edit(heir, func(heir *Node) { heir.Mode = blend(heir.Mode, old.Mode, missed) })
	}
	if !alone {
		return
	}
	heir = t.inheritDeletions(heir, old, *t.op.Follows)
	edited := !t.op.Follows.covers(old) && old.Editor != t.op.Author()
	if old.Live() && edited && old.Content != heir.Content {
		t.diverge(old, heir, t.op.To)
	}
}

func (s Sighting) missedBits(n *Node) uint32 {
	if s.Seen == nil {
		return n.MissedBits
	}
	return n.MissedBits & (s.Seen.Mode ^ n.Mode)
}

// inheritDeletions lists on heir the deletions of old that the operation's host had neither made nor seen.
func (t *txn) inheritDeletions(heir, old *Node, s Sighting) *Node {
	all := slices.Clone(old.Deletions)
	if old.Deleted && len(all) == 1 && t.resolved(old.Links[0]) != t.resolved(t.op.To) {
		// That host knew that the file had left this name, and deleted it under another.
		all = nil
	}
	for _, c := range old.Conflicts {
		if c.Kind == Undeleted && !c.Loser.Op.IsZero() {
			all = append(all, c.Loser)
		}
	}
	// Hosts can share a label, but each deletes a file only once.
	shared := len(all) > 1 && !slices.ContainsFunc(all, func(d Side) bool { return d.Author != t.op.Author() })
	undone := slices.DeleteFunc(all, func(d Side) bool {
		return s.saw(d.Op) || d.Author == t.op.Author() && (!shared || d.Op.Origin == t.op.ID.Origin)
	})
	if len(undone) == 0 {
		return heir
	}
	return t.undelete(heir, undone)
}

// successor returns the file that has taken the name l from n, or nil.
func (t *txn) successor(n *Node, s Sighting, l Link) *Node {
	if !n.Succeeded || CheckName(l.Name) != nil {
		return nil
	}
	if _, ok := t.held(n, s, l); ok {
		return nil
	}
	heir := t.child(t.resolved(l))
	if heir == nil || heir.Kind == Dir {
		return nil
	}
	return heir
}

// diverge lists that an edit has gone to a file that was moved aside for heir, as a backup copy is.
func (t *txn) diverge(edited, heir *Node, name Link) {
	name = t.resolved(name)
	t.mark(t.forget(edited, func(c Conflict) bool { return c.Kind == Diverged && c.Wanted == name }), Conflict{
		Kind: Diverged, Loser: edited.editor(), Winner: heir.editor(), At: edited.Links[0], Wanted: name, Rival: heir.Writer,
	})
}

// passModeOn is for an update to n, whose host may not know that n has lost some of its names.
func (t *txn) passModeOn(n *Node) {
	op := t.op
	if op.ModeBits() == 0 || op.Seen == nil || n.Kind == Dir {
		return
	}
	names := op.Seen.Names
	if len(names) == 0 {
		names = []Link{op.To}
	}
	for _, name := range names {
		if _, ok := t.held(n, op.Subject(), name); ok {
			continue
		}
		t.amend(n, func(n *Node) { n.MissedBits |= op.ModeBits() })
		if heir := t.successor(n, op.Subject(), name); heir != nil && heir.Kind == n.Kind {
			t.note(Adjusted)
			t.edit(heir, func(heir *Node) { heir.Mode = blend(heir.Mode, op.New.Mode, op.ModeBits()) })
		}
	}
}
