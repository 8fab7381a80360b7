package volume

import "github.com/caravanfs/caravanfs/internal/core/wire"

// A conflict's mask has a bit for each part that is written out.
const (
	conflictHasLoserOp = 1 << iota
	conflictHasWinner
	conflictHasTime
	conflictHasNames
	conflictHasVersions
	conflictHasAttribute
	conflictIsUnset
	allConflictBits = conflictIsUnset<<1 - 1
)

// A conflictCodec writes or reads the conflicts and deletions of one list of nodes.
type conflictCodec struct {
	authors authors
	last    ID
}

func (c *Conflict) mask() uint64 {
	return bit(c.Loser.Op != c.ID, conflictHasLoserOp) |
		bit(c.Winner != Side{}, conflictHasWinner) |
		bit(c.Host != "" || c.Time != Time{}, conflictHasTime) |
		bit(c.At != Link{} || c.Wanted != Link{} || c.Known != Link{}, conflictHasNames) |
		bit(!c.Version.IsZero() || !c.Rival.IsZero(), conflictHasVersions) |
		bit(c.Attribute != Xattr{}, conflictHasAttribute) |
		bit(c.Unset, conflictIsUnset)
}

func (codec *conflictCodec) write(w *wire.Writer, n *Node) {
	w.Uint(uint64(len(n.Conflicts)))
	for _, c := range n.Conflicts {
		mask := c.mask()
		w.Uint(mask)
		w.Uint(uint64(c.Kind))
		writeID(w, c.ID, codec.last)
		codec.last = c.ID
		codec.authors.write(w, c.Loser.Author)
		if mask&conflictHasLoserOp != 0 {
			writeID(w, c.Loser.Op, c.ID)
		}
		if mask&conflictHasWinner != 0 {
			writeID(w, c.Winner.Op, c.ID)
			codec.authors.write(w, c.Winner.Author)
		}
		if mask&conflictHasTime != 0 {
			w.Text(c.Host)
			writeTime(w, c.Time, n.Ctime)
		}
		if mask&conflictHasNames != 0 {
			writeLink(w, c.At, n.Parent())
			writeLink(w, c.Wanted, n.Parent())
			writeLink(w, c.Known, n.Parent())
		}
		if mask&conflictHasVersions != 0 {
			writeID(w, c.Version, n.Writer)
			writeID(w, c.Rival, c.Winner.Op)
		}
		if mask&conflictHasAttribute != 0 {
			w.Text(c.Attribute.Name)
			w.Text(c.Attribute.Value)
		}
	}
}

func (codec *conflictCodec) read(r *wire.Reader, n *Node) (conflicts []Conflict) {
	for range r.Count(maxConflicts) {
		mask := r.UpTo(allConflictBits)
		c := Conflict{Kind: ConflictKind(r.UpTo(uint64(Overruled))), ID: readID(r, codec.last), Unset: mask&conflictIsUnset != 0}
		codec.last = c.ID
		c.Loser = Side{c.ID, codec.authors.read(r)}
		if mask&conflictHasLoserOp != 0 {
			c.Loser.Op = readID(r, c.ID)
		}
		if mask&conflictHasWinner != 0 {
			c.Winner = Side{readID(r, c.ID), codec.authors.read(r)}
		}
		if mask&conflictHasTime != 0 {
			c.Host, c.Time = r.Text(MaxHost), readTime(r, n.Ctime)
		}
		if mask&conflictHasNames != 0 {
			c.At, c.Wanted, c.Known = readLink(r, n.Parent()), readLink(r, n.Parent()), readLink(r, n.Parent())
		}
		if mask&conflictHasVersions != 0 {
			c.Version, c.Rival = readID(r, n.Writer), readID(r, c.Winner.Op)
		}
		if mask&conflictHasAttribute != 0 {
			c.Attribute = Xattr{r.Text(MaxName), r.Text(MaxXattr)}
		}
		if c.Kind == 0 {
			r.Fail()
		}
		conflicts = append(conflicts, c)
	}
	return conflicts
}

func (codec *conflictCodec) writeDeletions(w *wire.Writer, deletions []Side) {
	w.Uint(uint64(len(deletions)))
	for _, d := range deletions {
		writeID(w, d.Op, codec.last)
		codec.last = d.Op
		codec.authors.write(w, d.Author)
	}
}

func (codec *conflictCodec) readDeletions(r *wire.Reader) (deletions []Side) {
	for range r.Count(maxStakes) {
		codec.last = readID(r, codec.last)
		deletions = append(deletions, Side{codec.last, codec.authors.read(r)})
	}
	return deletions
}

func (c *Conflict) weight() int {
	const fixed = 240
	names := len(c.At.Name) + len(c.Wanted.Name) + len(c.Known.Name)
	return fixed + names + c.Loser.weight() + c.Winner.weight() + len(c.Host) + len(c.Attribute.Name) + len(c.Attribute.Value)
}
