package volume

import (
	"slices"
	"strconv"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

func xattrsFit(held []Xattr, op *Op) bool {
	size, all := 0, withXattrs(slices.Clone(held), op)
	for _, x := range all {
		size += len(x.Name) + len(x.Value) + 1
	}
	return size <= MaxXattrs && len(all) <= MaxXattrCount
}

// withXattrs applies op's changes to a sorted list of attributes.
func withXattrs(held []Xattr, op *Op) []Xattr {
	n := Node{Xattrs: held}
	for _, x := range op.New.Xattrs {
		i, found := n.Xattr(x.Name)
		if found {
			n.Xattrs = slices.Delete(n.Xattrs, i, i+1)
		}
		if op.Set&RemoveXattrs == 0 {
			n.Xattrs = slices.Insert(n.Xattrs, i, x)
		}
	}
	return n.Xattrs
}

// ModeBits returns the bits of the mode that the OpUpdate op changes.
func (op *Op) ModeBits() uint32 {
	switch {
	case op.Set&SetMode == 0:
		return 0
	case op.Seen == nil:
		return 0o7777
	}
	return op.Seen.Mode ^ op.New.Mode
}

// blend returns mode with some bits taken from another.
func blend(mode, other, bits uint32) uint32 { return mode&^bits | other&bits }

// Absorb gives v the values that the OpUpdate op sets.
func (v *Values) Absorb(op *Op) {
	v.Mode = blend(v.Mode, op.New.Mode, op.ModeBits())
	if op.Set&SetContent != 0 {
		v.Content = op.New.Content
	}
	if op.Set&SetUID != 0 {
		v.UID = op.New.UID
	}
	if op.Set&SetGID != 0 {
		v.GID = op.New.GID
	}
	if op.Set&SetAtime != 0 {
		v.Atime = op.New.Atime
	}
	if op.Set&SetMtime != 0 {
		v.Mtime = op.New.Mtime
	}
	if op.Set&(SetXattrs|RemoveXattrs) != 0 && xattrsFit(v.Xattrs, op) {
		v.Xattrs = withXattrs(slices.Clone(v.Xattrs), op)
	}
}

// Values returns what an OpCreate needs to make a node like n.
func (n *Node) Values() Values {
	return Values{Kind: n.Kind, Attrs: n.Attrs, Born: n.Born, Content: n.Content, Target: n.Target, Rdev: n.Rdev, Xattrs: n.Xattrs}
}

// Absorb gives n the values that the OpUpdate op sets.
func (n *Node) Absorb(op *Op) {
	v := n.Values()
	v.Absorb(op)
	n.Attrs, n.Xattrs, n.Ctime = v.Attrs, v.Xattrs, op.Time
	if op.Set&SetContent != 0 {
		n.Version, n.Editor, n.SHA1 = Version{op.Mark(), v.Content}, op.Author(), content.SHA1{}
		n.Cowriters, n.Dropped = nil, nil
	}
}

// A setting is the value of one attribute, or its absence.
type setting struct {
	value string
	set   bool
}

func number(n uint32) setting { return setting{strconv.FormatUint(uint64(n), 10), true} }

func settingIn(xattrs []Xattr, name string) setting {
	if i := slices.IndexFunc(xattrs, func(x Xattr) bool { return x.Name == name }); i >= 0 {
		return setting{xattrs[i].Value, true}
	}
	return setting{}
}

// setAttrs makes an update's changes to n, other than to its content. Where another
// host has set the same attribute meanwhile, this value stands and the other is listed.
func (t *txn) setAttrs(n *Node, update Op) *Node {
	update.Set &^= SetContent
	if seen := update.Seen; seen != nil {
		// Two hosts that change one bit agree on it.
		if (seen.Mode^n.Mode)&update.ModeBits() != 0 {
			t.note(Adjusted)
		}
		if seen.UID == update.New.UID {
			update.Set &^= SetUID
		}
		if seen.GID == update.New.GID {
			update.Set &^= SetGID
		}
		t.contestAll(n, &update)
	}
	if update.Set&SetXattrs != 0 && !xattrsFit(n.Xattrs, &update) {
		for _, x := range update.New.Xattrs {
			t.mark(n, Conflict{Kind: Overruled, Loser: t.side(), Attribute: x})
		}
	}
	return t.edit(n, func(n *Node) { n.Absorb(&update) })
}

func (t *txn) contestAll(n *Node, update *Op) {
	seen := update.Seen
	if update.Set&SetUID != 0 {
		t.contest(n, OwnerAttribute, number(seen.UID), number(n.UID), number(update.New.UID))
	}
	if update.Set&SetGID != 0 {
		t.contest(n, GroupAttribute, number(seen.GID), number(n.GID), number(update.New.GID))
	}
	if update.Set&(SetXattrs|RemoveXattrs) == 0 {
		return
	}
	for _, x := range update.New.Xattrs {
		wanted := setting{x.Value, true}
		if update.Set&RemoveXattrs != 0 {
			wanted = setting{}
		}
		t.contest(n, x.Name, settingIn(seen.Xattrs, x.Name), settingIn(n.Xattrs, x.Name), wanted)
	}
}

func (t *txn) contest(n *Node, name string, seen, held, wanted setting) {
	if held == seen {
		return
	}
	t.note(Adjusted)
	if held != wanted && n.Live() {
		t.mark(n, Conflict{Kind: Overruled, Winner: t.side(), Attribute: Xattr{name, held.value}, Unset: !held.set})
	}
}

// mergedMode suits two hosts that have made the same thing: it opens it to no
// one whom either had shut out, and leaves its owner all that either had allowed.
func mergedMode(a, b uint32) uint32 {
	const stickyAndOwner = 0o1700
	return a&b | (a|b)&stickyAndOwner
}
