package volume

import (
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// These read what the first release stored. Its operations say only which content
// their host had, so they are applied as those of a host that keeps no records.

func readFirstOps(r *wire.Reader, prev *Op, most int, lastKind OpKind) []*Op {
	var ops []*Op
	for n := r.Count(most); n > 0 && r.Err() == nil; n-- {
		op := &Op{
			ID: readID(r, prev.ID), Kind: OpKind(r.UpTo(uint64(lastKind))),
			Host: r.Text(MaxHost), Time: readTime(r, prev.Time),
		}
		if op.Kind == OpGroup {
			op.Strict = r.Bool()
			op.Parts = readFirstOps(r, op, MaxGroupSize, OpGroup-1)
			// Its repairs were strict, as claims are. They now meet other work under the usual rules.
			op.Strict = op.Strict && !slices.ContainsFunc(op.Parts, func(part *Op) bool {
				return part.Kind == OpRename || part.Set&Settle != 0
			})
		} else {
			readFirstStep(r, op, prev)
		}
		ops, prev = append(ops, op), op
	}
	return ops
}

func readFirstStep(r *wire.Reader, op, prev *Op) {
	if r.Bool() {
		op.Changed = readTime(r, op.Time)
	}
	op.Node, op.Other.Node = readID(r, op.ID), readID(r, ID{})
	op.From = Link{readID(r, prev.From.Dir), r.Text(MaxName)}
	op.To = Link{readID(r, prev.To.Dir), r.Text(MaxName)}
	op.Linked, op.Base = r.Bool(), Version{readID(r, ID{}), ReadRef(r)}
	op.Set = Fields(r.UpTo(uint64(allFields)))
	op.New = Values{
		Kind: Kind(r.UpTo(uint64(BlockDevice))),
		Attrs: Attrs{
			Mode: uint32(r.UpTo(0o7777)), UID: readUint32(r), GID: readUint32(r),
			Mtime: readTime(r, prev.New.Mtime), Atime: readTime(r, op.Time),
		},
		Content: ReadRef(r), Target: r.Text(MaxTarget), Rdev: readUint32(r), Xattrs: readXattrs(r),
	}
	if op.Kind == OpRename {
		op.Base, op.Other.Base = Version{}, op.Base
	}
}

// readFirstConflict needs the rest of n's first-release fields.
func readFirstConflict(r *wire.Reader, n *Node) []Conflict {
	kind, name := ConflictKind(r.UpTo(uint64(Undeleted))), r.Text(MaxName)
	c := Conflict{Kind: kind, Host: r.Text(MaxHost), Time: readTime(r, n.Ctime), Version: n.Writer}
	own, rival := Side{Op: readID(r, n.ID)}, Side{Op: readID(r, n.ID)}
	if kind == 0 || len(n.Links) == 0 {
		r.Fail()
		return nil
	}
	// The record does not say which version was in conflict, but a later one has a later time.
	if n.Mtime.Sec > c.Time.Sec {
		c.Version = own.Op
	}
	c.ID = own.Op
	if kind == Undeleted {
		c.Loser, c.Winner = rival, own
		return []Conflict{c}
	}
	own.Host = c.Host
	c.Loser, c.Winner, c.Rival = own, rival, rival.Op
	c.At = n.Links[len(n.Links)-1]
	for _, l := range n.Links {
		if strings.Contains(l.Name, ".conflict-") {
			c.At = l
		}
	}
	c.Wanted = Link{c.At.Dir, name}
	c.Known = c.Wanted
	return []Conflict{c}
}

// skipFirstForks passes over a file's list of its conflict copies, which are found by their own ids.
func skipFirstForks(r *wire.Reader) {
	const most = 64
	for range r.Count(most) {
		readID(r, ID{})
	}
}
