package volume

import (
	"path"
	"strconv"
	"strings"
)

// Two hosts may put different files of one name in the trash. That needs no decision: the later
// one gets a number, as it would have on one host, and so does the note that says where it came from.

// mostInTrash bounds the search for a number. Past it, the usual rules apply.
const mostInTrash = 100

// inTrash returns the name that an operation gives in place of l, which is l itself outside a trash.
func (t *txn) inTrash(l Link) Link {
	name := t.freeInTrash(l)
	if name != l {
		t.note(Adjusted)
	}
	return name
}

func (t *txn) freeInTrash(l Link) Link {
	dir := t.node(l.Dir)
	if dir == nil || len(dir.Links) == 0 {
		return l
	}
	switch folder := dir.Links[0]; {
	case folder.Name == trashNotes && strings.HasSuffix(l.Name, trashNoteSuffix) && t.op.Kind == OpCreate:
		for try := 1; try < mostInTrash; try++ {
			name := Link{l.Dir, numbered(strings.TrimSuffix(l.Name, trashNoteSuffix), try) + trashNoteSuffix}
			if CheckName(name.Name) == nil && t.child(name) == nil {
				return name
			}
		}
	case folder.Name == trashFiles && t.op.Kind == OpRename && t.op.Other.Node.IsZero():
		if notes := t.child(Link{folder.Dir, trashNotes}); notes != nil {
			return t.besideOwnNote(notes.ID, l)
		}
	}
	return l
}

// besideOwnNote returns the first free name whose note the operation's author has made.
func (t *txn) besideOwnNote(notes ID, l Link) Link {
	for try := 1; try < mostInTrash; try++ {
		name := Link{l.Dir, numbered(l.Name, try)}
		note := t.child(Link{notes, name.Name + trashNoteSuffix})
		if note == nil {
			break
		} else if note.Maker == t.op.Author() && t.child(name) == nil {
			return name
		}
	}
	return l
}

// numbered makes NAME.2.EXT for the second try.
func numbered(name string, try int) string {
	ext := path.Ext(name)
	if try == 1 {
		return name
	} else if ext == name {
		ext = ""
	}
	return strings.TrimSuffix(name, ext) + "." + strconv.Itoa(try) + ext
}
