package volume

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// maxConflicts bounds a record. Past it the oldest goes, and the node is still listed.
const maxConflicts = 16

// A ConflictKind says how an intention gave way.
type ConflictKind uint8

const (
	// Displaced means that the name Wanted was taken, so the node has At instead.
	Displaced ConflictKind = iota + 1
	// Undeleted means that a host deleted the node, which is kept for another host's work.
	Undeleted
	// Diverged means that the node is one of two versions of a file. It is at At, and the other at Wanted.
	Diverged
	// NamedTwice means that one host moved the file to At, and another to Wanted. It has both names.
	NamedTwice
	// Unmoved means that the folder could not be moved to Wanted, because of another host's move.
	Unmoved
	// Overruled means that two hosts set an attribute, and the later value stands.
	Overruled
)

// The names of the attributes, other than extended ones, that can be overruled.
// No extended attribute has a NUL in its name.
const (
	OwnerAttribute = "\x00owner"
	GroupAttribute = "\x00group"
)

// A Side is one party to a conflict. It is zero where the records do not tell.
type Side struct {
	Op ID
	Author
}

// A Conflict notes on a node that an intention gave way.
type Conflict struct {
	// ID is the mark of the operation that met the conflict, or that deleted the node.
	ID   ID
	Kind ConflictKind
	// Loser gave way to Winner.
	Loser, Winner Side
	// Host and Time belong to the operation that arrived later.
	Host string
	Time Time
	// At is the name of the node that the conflict is about, and Wanted the name in dispute.
	At, Wanted Link
	// Known is the name that At stands in for. The loser's further operations use it.
	Known Link
	// Version and Rival wrote what the node, and the one at Wanted, held when the conflict arose.
	Version, Rival ID
	// Attribute is the loser's value, unless Unset says that the loser had removed it.
	Attribute Xattr
	Unset     bool
}

// Beside reports whether the conflict keeps its node away from the name Wanted.
func (c Conflict) Beside() bool { return c.Kind == Displaced || c.Kind == Diverged }

// InConflict reports whether n waits for a decision. It accepts nil.
func (n *Node) InConflict() bool { return n.Live() && len(n.Conflicts) > 0 }

// Disputes finds nodes by the names that their conflicts dispute. The zero value is empty.
type Disputes struct{ byName map[Link]map[ID]bool }

// Add enters a node's conflicts.
func (d *Disputes) Add(n *Node) {
	if !n.InConflict() {
		return
	}
	if d.byName == nil {
		d.byName = map[Link]map[ID]bool{}
	}
	for _, c := range n.Conflicts {
		if c.Wanted == (Link{}) {
			continue
		}
		if d.byName[c.Wanted] == nil {
			d.byName[c.Wanted] = map[ID]bool{}
		}
		d.byName[c.Wanted][n.ID] = true
	}
}

// Remove undoes Add. It accepts nil.
func (d *Disputes) Remove(n *Node) {
	if !n.InConflict() {
		return
	}
	for _, c := range n.Conflicts {
		delete(d.byName[c.Wanted], n.ID)
		if len(d.byName[c.Wanted]) == 0 {
			delete(d.byName, c.Wanted)
		}
	}
}

// Over returns the nodes that dispute a name, in no order.
func (d *Disputes) Over(l Link) []ID { return slices.Collect(maps.Keys(d.byName[l])) }

func (t *txn) side() Side { return Side{t.op.Mark(), t.op.Author()} }

func (n *Node) editor() Side { return Side{n.Writer, n.Editor} }

// lastKeeper returns who last wanted n under its name: its last namer, or else its editor.
func (n *Node) lastKeeper() Side {
	if len(n.Namers) == 0 {
		return n.editor()
	}
	return Side{n.Namers[len(n.Namers)-1], n.Namer}
}

// mark notes a conflict that the operation has met.
func (t *txn) mark(n *Node, c Conflict) *Node {
	t.note(Conflicted)
	c.Host, c.Time = t.op.Host, t.op.Time
	if c.ID.IsZero() {
		c.ID = t.op.Mark()
	}
	ancestor := n.Ancestor
	if ancestor == nil && c.Beside() && n.Kind == File {
		ancestor = t.ancestor()
	}
	return t.amend(n, func(n *Node) {
		c.Version, n.Ancestor = n.Writer, ancestor
		n.addConflict(c)
	})
}

// ancestor returns the content that a write or a save started from, or nil if that was empty. A host that
// has not heard of a conflict saves over its own conflict copy, which the other side never had.
func (t *txn) ancestor() *content.Ref {
	replaced := t.op.Other
	if t.op.Follows != nil {
		replaced = *t.op.Follows
	}
	if t.op.Kind == OpUpdate {
		replaced = t.op.Subject()
	} else if !replaced.Node.IsZero() {
		if old, _ := t.meant(replaced); old != nil && old.Ancestor != nil {
			return old.Ancestor
		}
	}
	if replaced.Base.Content.Size == 0 {
		return nil
	}
	return new(replaced.Base.Content)
}

func (n *Node) addConflict(c Conflict) {
	n.forget(func(old Conflict) bool {
		return old.Kind == c.Kind && old.At == c.At && old.Attribute.Name == c.Attribute.Name &&
			(c.Kind == Overruled || old.ID == c.ID)
	})
	n.Conflicts = append(n.Conflicts[max(0, len(n.Conflicts)-maxConflicts+1):], c)
}

// forget drops the conflicts that match.
func (n *Node) forget(matches func(Conflict) bool) {
	n.Conflicts = slices.DeleteFunc(n.Conflicts, matches)
	if len(n.Conflicts) == 0 {
		n.Conflicts = nil
	}
}

// forget is the same for a record that may need no change.
func (t *txn) forget(n *Node, matches func(Conflict) bool) *Node {
	if !slices.ContainsFunc(n.Conflicts, matches) {
		return n
	}
	return t.amend(n, func(n *Node) { n.forget(matches) })
}

// deletionBy matches the conflicts over one author's deletions.
func deletionBy(author Author) func(Conflict) bool {
	return func(c Conflict) bool { return c.Kind == Undeleted && c.Loser.Author == author }
}

// settle ends the conflicts that a host had seen, and that are about the name at
// or about the whole node. With no name it ends all that the host had seen.
func (t *txn) settle(n *Node, s Sighting, at Link) *Node {
	settled := func(c Conflict) bool {
		// The first release did not say which conflicts its host had seen.
		seen := s.saw(c.ID) || s.Seen == nil && (t.op.Set&Settle != 0 || t.op.Kind == OpRename && t.op.From == c.At)
		return seen && (at == Link{} || c.At == Link{} || c.At == at || c.Kind == NamedTwice && c.Wanted == at)
	}
	for _, c := range n.Conflicts {
		if !settled(c) || !c.Beside() {
			continue
		}
		if n.Ancestor != nil {
			t.amend(t.node(n.ID), func(n *Node) { n.Ancestor = nil })
		}
		// A save that replaces a file is a deletion and a new name, but only one conflict.
		if rival := t.child(c.Wanted); rival != nil {
			t.forget(rival, func(other Conflict) bool {
				deletion, save := other.Loser.Op, c.Loser.Op
				return other.Kind == Undeleted && deletion.Origin == save.Origin && deletion.Counter <= save.Counter
			})
		}
	}
	n = t.forget(t.node(n.ID), settled)
	if unseen := s.deletionsUnseen(n); len(unseen) < len(n.Deletions) {
		n = t.amend(n, func(n *Node) { n.Deletions = unseen })
	}
	return n
}

// undelete lists on n that the operation has undone some deletions, or with none a deletion by someone unknown.
func (t *txn) undelete(n *Node, deletions []Side) *Node {
	if len(deletions) == 0 {
		deletions = []Side{{}}
	}
	for _, d := range deletions {
		n = t.mark(n, Conflict{ID: d.Op, Kind: Undeleted, Loser: d, Winner: t.side()})
	}
	return t.amend(n, func(n *Node) { n.Deletions = nil })
}

// ConflictTag makes the HOST-TIME that tells one side's names from another's.
func ConflictTag(host string, at Time) string {
	host = strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || r < utf8.RuneSelf && (unicode.IsDigit(r) || r == '-') {
			return r
		}
		return '_'
	}, host)
	return host + "-" + time.Unix(at.Sec, 0).UTC().Format("20060102T150405")
}

// ConflictName makes NAME.conflict-TAG.EXT, cutting NAME short if need be. Each try after the first has its number.
func ConflictName(name string, kind Kind, tag string, try int) string {
	tail := ".conflict-" + tag
	if try > 1 {
		tail += fmt.Sprintf("-%d", try)
	}
	const longestExtension = 32
	if ext := path.Ext(name); kind != Dir && ext != name && len(ext) <= longestExtension {
		name, tail = strings.TrimSuffix(name, ext), tail+ext
	}
	if cut := MaxName - len(tail); len(name) > cut {
		for cut > 1 && !utf8.RuneStart(name[cut]) {
			cut--
		}
		name = name[:cut]
	}
	return name + tail
}
