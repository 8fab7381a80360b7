package volume

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// maxForks bounds a record; a host whose copy has dropped out gets another.
const maxForks = 64

// meant returns the node that a host meant, which saw version base under id:
// the node itself, or the conflict copy that took the host's earlier edit.
func (t *txn) meant(id ID, base Version) *Node {
	n := t.node(id)
	if n == nil || base.Covers(n.Version) {
		return n
	}
	for _, id := range n.Forks {
		if fork := t.node(id); fork.Live() && base.Covers(fork.Version) {
			t.note(Adjusted)
			return fork
		}
	}
	return n
}

// held returns the link of n that its host knew as l.
func (t *txn) held(n *Node, l Link) (Link, bool) {
	if dir := t.node(l.Dir); dir != nil {
		l.Dir = dir.ID
	}
	for _, held := range n.Names() {
		if held == l {
			return held, true
		}
	}
	if n.Live() && n.Conflict != nil && n.Conflict.Name == l.Name {
		if i := slices.IndexFunc(n.Links, func(held Link) bool { return held.Dir == l.Dir }); i >= 0 {
			t.note(Adjusted)
			return n.Links[i], true
		}
	}
	return Link{}, false
}

// destination returns where l leads now. It brings deleted folders back, and
// falls back on the root for one that the volume does not know.
func (t *txn) destination(l Link) Link {
	var deleted []*Node
	dir := t.node(l.Dir)
	for dir != nil && dir.Kind == Dir && dir.Deleted && len(deleted) < maxDepth {
		deleted = append(deleted, dir)
		dir = t.node(dir.Parent())
	}
	l.Dir = Root
	if dir.Live() && dir.Kind == Dir {
		l.Dir = dir.ID
	} else {
		t.note(Adjusted)
	}
	for _, dir := range slices.Backward(deleted) {
		t.note(Adjusted)
		home := Link{l.Dir, dir.Links[0].Name}
		if there := t.child(home); there != nil && there.Kind == Dir {
			l.Dir = there.ID
		} else if l.Dir = dir.ID; !t.node(dir.ID).Live() {
			t.place(dir, home)
		}
	}
	return l
}

// place gives n the name l, or a conflict name beside it if l is taken.
func (t *txn) place(n *Node, l Link) *Node {
	there := t.child(l)
	if there == nil {
		return t.link(n, l)
	}
	if c := there.Conflict; c != nil && c.Kind == Undeleted && c.Rival.Origin == t.op.ID.Origin {
		// The deletion was the first half of a save: one conflict, not two.
		t.edit(there, func(n *Node) { n.Conflict = nil })
	}
	beside := l
	for try := 1; t.child(beside) != nil; try++ {
		beside.Name = conflictName(l.Name, n.Kind, t.op, try)
	}
	return t.mark(t.link(n, beside), Conflict{Kind: Displaced, Name: l.Name, Op: t.op.ID, Rival: there.Writer})
}

func (t *txn) mark(n *Node, c Conflict) *Node {
	t.note(Conflicted)
	c.Host, c.Time = t.op.Host, t.op.Time
	return t.edit(n, func(n *Node) { n.Conflict = &c })
}

// fork keeps a late version of the file n beside it.
func (t *txn) fork(n *Node, v Values) {
	if len(n.Links) == 0 || t.node(t.op.ID) != nil {
		t.note(Refused)
		return
	}
	t.note(Conflicted)
	fork := t.place(t.newNode(t.op.ID, v), t.destination(n.Links[0]))
	t.edit(n, func(edited *Node) {
		forks := slices.DeleteFunc(edited.Forks, func(id ID) bool { return !t.node(id).Live() })
		edited.Forks, edited.Ctime = append(forks[max(0, len(forks)-maxForks+1):], fork.ID), n.Ctime
	})
}

// undelete applies an edit to a file that another host has deleted or replaced.
func (t *txn) undelete(n *Node) {
	deleter, home := n.Writer, t.destination(n.Links[0])
	there := t.child(home)
	if there != nil && there.Kind == File && there.Content == t.op.New.Content {
		t.note(Adjusted)
		return
	}
	n = t.place(t.edit(n, func(n *Node) { n.Absorb(t.op) }), home)
	if there == nil {
		t.mark(n, Conflict{Kind: Undeleted, Name: home.Name, Op: t.op.ID, Rival: deleter})
	}
}

// rescue keeps an edit to a file that the volume does not know, as after a
// restore to a time before the file was made. The op's To says where it was.
func (t *txn) rescue() {
	op, id := t.op, t.op.Node
	if t.node(id) != nil {
		id = op.ID
	}
	if t.node(id) != nil || id.Origin == 0 {
		t.note(Refused)
		return
	}
	v := Values{Kind: File, Attrs: Attrs{Mode: 0o600, UID: op.New.UID, GID: op.New.GID}}
	v.Absorb(op)
	to := op.To
	if CheckName(to.Name) != nil {
		to.Name = "recovered-" + id.String()
	}
	if n := t.place(t.newNode(id, v), t.destination(to)); n.Conflict == nil {
		t.mark(n, Conflict{Kind: Undeleted, Name: to.Name, Op: op.ID})
	}
}

// conflictName makes NAME.conflict-HOST-TIME.EXT, cutting NAME short if need be.
func conflictName(name string, kind Kind, op *Op, try int) string {
	host := strings.Map(func(r rune) rune {
		if r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r) || r == '-') || r >= utf8.RuneSelf && unicode.IsLetter(r) {
			return r
		}
		return '_'
	}, op.Host)
	tail := ".conflict-" + host + "-" + time.Unix(op.Time.Sec, 0).UTC().Format("20060102T150405")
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
